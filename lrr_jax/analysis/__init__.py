"""Metrics, the quantities of the theory, sweeps over trials, and tuning."""
