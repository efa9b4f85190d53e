"""Variational Bayes for sampled entries: one sweep, over any likelihood and any two priors."""

# Only for pickles made by version 0.1.0. The `Posterior` in use is that of posterior.py.
from .old_pickles import Posterior as Posterior
from .old_pickles import Totals as Totals
