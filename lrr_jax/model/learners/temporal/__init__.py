"""Rows in time: dynamic factor models, averaged with the model of independent rows."""
