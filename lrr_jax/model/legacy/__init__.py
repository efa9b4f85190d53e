"""Models that were saved or pickled by versions 0.1 and 0.2."""
