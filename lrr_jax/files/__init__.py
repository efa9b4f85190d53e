"""Host layer: every reader and writer."""
