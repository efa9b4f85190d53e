"""A problem is a linear measurement operator with a loss per observation."""
