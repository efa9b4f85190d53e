"""Algorithms 1 and 2, other gradient estimators, and the rules for the size of a step."""
