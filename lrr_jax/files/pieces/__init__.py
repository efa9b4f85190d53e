"""Long files that are too large to hold, read a piece at a time."""
