"""Several models of a table's rows, averaged with weights that each column has for itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .likelihoods import ColumnLikelihood, Indicators, Moments
from .row_models import RowModel
from .scales import Scale

_LEAST_CHANCE = 0.002  # of a level's overall share: no level that was seen is impossible


class Member(NamedTuple):
    scale: int  # a position among the blend's scales
    models: Sequence[RowModel]  # fits of one kind, which are averaged


@dataclass(frozen=True, eq=False)
class Blend:
    """Cells are in units that keep their squares in range; see `predictions.units`."""

    scales: Sequence[Scale]
    members: Sequence[Member]
    weights: np.ndarray  # for each column and member
    calibration: np.ndarray  # multiplies a number's deviation, or is the power of probabilities

    def predict(self, cells: np.ndarray, wanted: np.ndarray) -> dict[int, Moments]:
        """For each column that varies, the moments of its `wanted` gaps from top to bottom."""
        needed = wanted.any(1)
        cells, wanted = cells[needed], np.asfortranarray(wanted[needed])
        coordinates = [scale.coordinates(cells) for scale in self.scales]
        total = {j: Average() for j in self.scales[0].spans}
        for member, weights in zip(self.members, self.weights.T, strict=True):
            scale, rows = self.scales[member.scale], coordinates[member.scale]
            for model in member.models if weights.any() else ():
                for j, moments in scale.moments(model.predict(rows), wanted).items():
                    total[j].add(moments, weights[j] / len(member.models))
        return {j: self.calibrated(j, average.moments) for j, average in total.items()}

    def calibrated(self, j: int, moments: Moments) -> Moments:
        return calibrated(self.scales[0].likelihoods[j], self.calibration[j], moments)

    def redrawn(self, cells: np.ndarray, rng: np.random.Generator) -> Self:
        """One fit of each member, with parameters that these cells could as well have given."""
        coordinates = [scale.coordinates(cells) for scale in self.scales]
        members = []
        for member, weights in zip(self.members, self.weights.T, strict=True):
            model = member.models[int(rng.integers(len(member.models)))]
            model = model.redrawn(coordinates[member.scale], rng) if weights.any() else model
            members.append(Member(member.scale, [model]))
        return replace(self, members=members)


class Average:
    """The moments of a mixture of distributions, one at a time (West, 1979)."""

    def __init__(self) -> None:
        self.weight, self.moments = 0.0, Moments(np.zeros(()), np.zeros(()))

    def add(self, new: Moments, weight: float) -> None:
        if not weight:
            return
        self.weight += weight
        self.moments = mixed(self.moments, new, weight / self.weight)


def mixed(first: Moments, second: Moments, share: np.ndarray | float) -> Moments:
    """The moments of a mixture that has this `share` of the second."""
    step = second.mean - first.mean
    variance = (1 - share) * (first.variance + share * step**2) + share * second.variance
    return Moments(first.mean + share * step, variance)


def calibrated(likelihood: ColumnLikelihood, calibration: float, moments: Moments) -> Moments:
    if isinstance(likelihood, Indicators):
        chances = sharpened(moments.mean, likelihood.shares, calibration)
        return Moments(chances, chances * (1 - chances))
    return Moments(moments.mean, moments.variance * calibration**2)


def sharpened(chances: np.ndarray, shares: np.ndarray, power: float) -> np.ndarray:
    """Means of indicators are too timid: they grow in a line where probabilities grow in an S."""
    raised = (chances + _LEAST_CHANCE * shares) ** power
    return raised / raised.sum(1, keepdims=True)
