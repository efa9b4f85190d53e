"""Pickles made by version 0.1.0 look for `Side` here. Nothing else may use it."""

from collections import namedtuple

Side = namedtuple("Side", ["mean", "covariance", "prior_mean", "prior_covariance"])
