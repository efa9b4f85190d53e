"""What a model keeps of a regression prior, to place rows and columns that come later."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from ....data.entries import Entries
from ...records import record
from .encoding import Design, Encoder


@record("switches")
class Switches(NamedTuple):
    """What held-out entries have switched on."""

    row_noise: bool = False
    pattern: bool = False  # with the counts


@record("feature map")
@dataclass(frozen=True, eq=False)
class FeatureMap:
    """From the user's features to how far a vector lies from that of an unknown label."""

    encoder: Encoder
    intercept: Float[np.ndarray, " width"]
    weights: Float[np.ndarray, "coded width"]
    covariance: Float[np.ndarray, " packed"]  # of what the features leave

    def check(self) -> None:
        if len(self.weights) != sum(x.width for x in self.encoder.coders.values()):
            raise ValueError("its features do not fit their weights")

    @classmethod
    def of(cls, design: Design, weights: np.ndarray, covariance: Any) -> Self:
        """The map that has these weights on the design's regressors."""
        weights = design.projection @ weights
        return cls(design.encoder, -design.centre @ weights, weights, covariance)

    def offsets(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        return self.encoder.encode(frame, name) @ self.weights + self.intercept


@record("pattern map")
@dataclass(frozen=True, eq=False)
class PatternMap:
    """The same from how many columns a row has rated, and which."""

    # A row for each column, by position, and a last for the log of the count.
    weights: Float[np.ndarray, "_ width"]
    mean_count: float

    def offsets(self, entries: Entries) -> np.ndarray:
        counts = entries.counts[0][:, None]
        known = entries.select(entries.cols < len(self.weights) - 1)
        sums = np.zeros((len(counts), self.weights.shape[1]))
        np.add.at(sums, known.rows, self.weights[known.cols])
        return sums * pattern_scale(counts, self.mean_count) + np.log1p(counts) * self.weights[-1]


@record("priors")
@dataclass(frozen=True, eq=False)
class FittedPriors:
    features: tuple[FeatureMap | None, FeatureMap | None]  # of the rows, and of the columns
    pattern: PatternMap | None
    switches: Switches


def pattern_scale(counts: np.ndarray, mean_count: float) -> np.ndarray:
    """Each row's or column's weight in the pattern, so that neither busy nor rare ones rule."""
    return (counts + mean_count) ** -0.5
