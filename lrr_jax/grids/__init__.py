"""Trials on a grid of settings: the run, its result and its picture."""
