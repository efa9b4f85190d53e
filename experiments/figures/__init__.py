"""The figures of the paper's Section 6, and one that it lacks."""
