"""Clicks, whose latent values are scores to rank by."""

from dataclasses import dataclass

import numpy as np

from ...data.entries import Entries
from ...solvers.variational.likelihoods.normal import Normal
from ..records import record
from .family import Family, Latent, Prediction
from .scaling import UNSCALED

_NO_NOISE = "a model of clicks gives scores to rank by, which have no deviation and no draws"


@record("clicks")
@dataclass(frozen=True)
class Clicks(Family):
    """Least squares on a 1 for each listed cell and a 0 for every other one."""

    likelihood = Normal
    description = "clicks"
    is_linear = True

    def encode(self, entries: Entries, dtype: type) -> np.ndarray:
        return UNSCALED.standardise(entries, dtype)

    def predictive(self, latent: Latent, cols: np.ndarray) -> Prediction:
        raise ValueError(_NO_NOISE)

    def loss(self, latent: Latent, held_out: Entries) -> np.ndarray:
        return (latent.mean - 1) ** 2

    def draw(self, latent: Latent, cols: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        raise ValueError(_NO_NOISE)

    def guess(self, latent_mean: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return latent_mean.astype(float)
