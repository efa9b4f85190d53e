"""Numbers with normal noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...data.dataset import Dataset
from ...data.entries import Entries
from ...solvers.variational.gaussians import COLS
from ...solvers.variational.likelihoods.normal import Normal
from ..engine.processes import Processes
from ..records import record
from .family import Family, Latent, Prediction
from .scaling import Scaling, choose_scaling


@record("numbers")
@dataclass(frozen=True, eq=False)
class Numbers(Family):
    """value = centre + spread (latent + noise), with a noise level for each column."""

    units: Scaling

    likelihood = Normal
    description = "numbers"
    has_noise = True
    is_linear = True

    @classmethod
    def of(cls, dataset: Dataset, units: str, processes: Processes) -> Self:
        """Standardise the columns: together, each on its own, or as they look."""
        entries, described = (
            processes.with_total_counts(dataset.clean_entries),
            dataset.features[COLS],
        )
        observed = entries.col_labels[entries.counts[COLS] > 0]
        # A column that is known only by its features has no unit of its own.
        has_unrated = described is not None and not described.index.isin(observed).all()
        largest = max(processes.gather(np.abs(dataset.landmarks).max()))
        return cls(
            choose_scaling(entries, float(largest), units, processes, prefer_shared=has_unrated)
        )

    @property
    def scaling(self) -> Scaling:
        return self.units

    def encode(self, entries: Entries, dtype: type) -> np.ndarray:
        return self.units.standardise(entries, dtype)

    def predictive(self, latent: Latent, cols: np.ndarray) -> Prediction:
        deviation = np.sqrt(latent.variance + latent.noise) * self.units.at(cols).spread
        return Prediction(self.guess(latent.mean, cols), deviation)

    def loss(self, latent: Latent, held_out: Entries) -> np.ndarray:
        return (latent.mean - self.encode(held_out, np.float64)) ** 2

    def draw(self, latent: Latent, cols: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = np.sqrt(latent.noise) * rng.standard_normal(latent.mean.shape)
        return self.guess(latent.mean + noise, cols)

    def guess(self, latent_mean: np.ndarray, cols: np.ndarray) -> np.ndarray:
        centre, spread = self.units.at(cols)
        return centre + spread * latent_mean
