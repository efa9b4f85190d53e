"""Expectation-maximisation for the rows of a table: mixtures and state-space models."""
