"""Priors, one for each kind of side. prior.py has the interface."""
