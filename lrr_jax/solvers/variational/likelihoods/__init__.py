"""Likelihoods, one for each kind of column. likelihood.py has the interface."""
