"""Turns the `Posterior` in a pickle made by version 0.1.0 into the present one."""

from collections import namedtuple
from typing import Any

import numpy as np

from . import posterior
from .gaussians import COLS, ROWS, Gaussians
from .likelihoods.normal import Normal, noise_floor
from .likelihoods.quadrature import Quadrature
from .priors.prior import Side
from .priors.shared_gaussian import SharedGaussian

Totals = namedtuple("Totals", ["row_counts", "col_counts", "col_squares"])


class Posterior:
    def __new__(cls, *fields: Any) -> Any:
        rows, cols, noise, status, sweeps, evidence, divergence, calm, totals = fields

        def side(old: Any, axis: int, counts: Any) -> Side:
            prior = SharedGaussian(old.prior_mean, old.prior_covariance, axis)
            return Side(Gaussians(old.mean, old.covariance), prior, counts, divergence[..., axis])

        floor = noise_floor(totals.col_squares, totals.col_counts)
        is_normal = (noise != 1).any()  # every other loss left the noise at 1
        likelihood = Normal(noise, totals.col_squares, floor) if is_normal else Quadrature(noise)
        sides = side(rows, ROWS, totals.row_counts), side(cols, COLS, totals.col_counts)
        unit: Any = np.ones_like(evidence)
        progress = status, sweeps, evidence, calm
        return posterior.Posterior(*sides, likelihood, unit, posterior.RELAXATION * unit, *progress)
