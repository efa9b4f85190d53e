"""Host layer: the user's data in memory, with their labels, kinds and times."""
