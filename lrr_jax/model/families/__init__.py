"""What one value of `fit` is like: a number, a yes or a no, or a click."""
