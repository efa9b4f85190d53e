"""The weighted average of predictive distributions, and its calibration."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ..predictions import Moments
from .scales import Scale
from .transforms import Indicators, Transform

_MIN_PROBABILITY = 0.002  # of a level's overall share: no level that was seen is impossible


class Average:
    """The moments of a mixture of distributions, one at a time (West, 1979)."""

    def __init__(self) -> None:
        self.weight, self.moments = 0.0, Moments(np.zeros(()), np.zeros(()))

    def add(self, new: Moments, weight: float) -> None:
        if not weight:
            return
        self.weight += weight
        self.moments = mix(self.moments, new, weight / self.weight)


def mix(first: Moments, second: Moments, share: np.ndarray | float) -> Moments:
    """The moments of a mixture that has this `share` of the second."""
    step = second.mean - first.mean
    variance = (1 - share) * (first.variance + share * step**2) + share * second.variance
    return Moments(first.mean + share * step, variance)


def calibrate(transform: Transform, calibration: float, moments: Moments) -> Moments:
    if isinstance(transform, Indicators):
        return Moments.of_levels(sharpen(moments.mean, transform.shares, calibration))
    return Moments(moments.mean, moments.variance * calibration**2)


def sharpen(probabilities: np.ndarray, shares: np.ndarray, power: float) -> np.ndarray:
    """Raise probabilities to a power, as means of indicators grow in a line and not in an S."""
    raised = (probabilities + _MIN_PROBABILITY * shares) ** power
    return raised / raised.sum(1, keepdims=True)


def average_by_column(
    members: Iterable[tuple[Scale, Moments, np.ndarray]], wanted: np.ndarray
) -> dict[int, Moments]:
    """The moments of each column's `wanted` cells, from top to bottom, under a mixture.

    Each member is a scale, the moments of all coordinates on it, and a weight for each column.
    """
    total = defaultdict[int, Average](Average)
    for scale, coordinates, weights in members:
        for j, moments in scale.moments(coordinates, wanted).items():
            total[j].add(moments, weights[j])
    return {j: average.moments for j, average in total.items()}
