"""Runs the compiled sweeps from the host: padding, programs, processes and the rank search."""
