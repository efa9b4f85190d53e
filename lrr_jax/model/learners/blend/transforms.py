"""Transforms of a column. Each says how a value follows from coordinates that are Gaussian."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ....data.kinds import indicated_levels, log_shift
from ...records import record
from ..predictions import Moments, level_probabilities

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)  # for a mean under a standard normal
_WEIGHTS /= _WEIGHTS.sum()
_EXPONENTS = 1.0, 0.5, 0.25  # that are tried for a series
_MIN_GAIN = 0.02  # in nats a step, for a root to be taken
_MAX_KNOTS = 256  # of normal scores: more would lengthen the file and change nothing


class Transform(Protocol):
    @property
    def width(self) -> int:
        """The number of coordinates."""

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """A row of coordinates for each value, of mean 0 and variance about 1. NaN stays NaN."""

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        """The moments of a value whose coordinates have this mean and variance."""


@record("linear")
@dataclass(frozen=True)
class Linear:
    """The value is normal."""

    centre: float
    spread: float
    width = 1

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        return cls(float(values.mean()), float(values.std(ddof=1)))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return (values[:, None] - self.centre) / self.spread

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        return Moments(self.centre + self.spread * mean, self.spread**2 * variance)


@record("logarithmic")
@dataclass(frozen=True)
class Logarithmic:
    """log(value + shift) is normal, and cut off at the observed range to tame its long tail."""

    shift: float
    centre: float
    spread: float
    low: float
    high: float
    width = 1

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        shift = log_shift(values)
        logs = np.log(values + shift)
        return cls(shift, *map(float, (logs.mean(), logs.std(), logs.min(), logs.max())))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        least = np.exp(self.low - self.spread)  # a new row may hold a zero, or less
        return (np.log(np.maximum(values[:, None] + self.shift, least)) - self.centre) / self.spread

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        logs = self.centre + self.spread * _nodes(mean, variance)
        return _quadrature_moments(np.exp(np.clip(logs, self.low, self.high)) - self.shift)


@record("power")
@dataclass(frozen=True)
class Power:
    """A root of the value is normal (Box and Cox, 1964). It has no top, as a series may grow."""

    exponent: float
    centre: float
    spread: float
    width = 1

    @classmethod
    def of(cls, values: np.ndarray, exponent: float) -> Self:
        return cls(exponent, float(np.mean(values**exponent)), float(np.std(values**exponent)))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return (np.maximum(values[:, None], 0) ** self.exponent - self.centre) / self.spread

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        roots = self.centre + self.spread * _nodes(mean, variance)
        return _quadrature_moments(np.maximum(roots, 0) ** (1 / self.exponent))


def steadiest_power(series: np.ndarray) -> float:
    """The exponent under which the steps of a series with no sign are likeliest, as normal ones."""
    middles, steps = (series[1:] + series[:-1]) / 2, np.diff(series)
    middles, steps = middles[steps != 0], steps[steps != 0]
    if not len(steps):
        return 1.0
    slopes = {x: middles ** (x - 1) for x in _EXPONENTS}
    losses = {
        x: np.log(np.mean((y * steps) ** 2)) / 2 - np.log(y).mean() for x, y in slopes.items()
    }
    best = min(losses, key=losses.__getitem__)
    return best if losses[best] < losses[1.0] - _MIN_GAIN else 1.0


@record("normal scores")
@dataclass(frozen=True, eq=False)
class NormalScores:
    """The value is the column's own quantile at a normal score, as in a Gaussian copula."""

    values: Float[np.ndarray, " knots"]
    scores: Float[np.ndarray, " knots"]
    width = 1

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        levels, counts = np.unique(values, return_counts=True)
        scores = ndtri((counts.cumsum() - counts / 2) / len(values))
        scores -= np.average(scores, weights=counts)
        scores /= np.average(scores**2, weights=counts) ** 0.5
        evenly = np.linspace(scores[0], scores[-1], _MAX_KNOTS)
        knots = np.unique(np.searchsorted(scores, evenly))
        return cls(levels[knots], scores[knots])

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values[:, None], self.values, self.scores)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        return _quadrature_moments(np.interp(_nodes(mean, variance), self.scores, self.values))


@record("indicators")
@dataclass(frozen=True, eq=False)
class Indicators:
    """Each level has a coordinate that is 1 or 0, so that its mean is the level's probability.

    Two levels need only one. Very many rare levels have none, and split what the others leave.
    """

    codes: Float[np.ndarray, " levels"]
    shares: Float[np.ndarray, " levels"]

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        codes, counts = np.unique(values, return_counts=True)
        return cls(codes, counts / len(values))

    @property
    def width(self) -> int:
        return len(self.own)

    @property
    def own(self) -> np.ndarray:
        """The levels that have a coordinate."""
        return indicated_levels(self.shares)

    @property
    def _spread(self) -> float:
        shares = self.shares[self.own]
        return float(shares @ (1 - shares)) ** 0.5

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        centred = (values[:, None] == self.codes[self.own]) - self.shares[self.own]
        return np.where(np.isin(values, self.codes)[:, None], centred / self._spread, np.nan)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        indicators = self.shares[self.own] + self._spread * mean
        return Moments.of_levels(level_probabilities(indicators, self.own, self.shares))


def _nodes(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return mean + np.sqrt(variance) * _NODES


def _quadrature_moments(at_nodes: np.ndarray) -> Moments:
    mean = at_nodes @ _WEIGHTS[:, None]
    return Moments(mean, (at_nodes - mean) ** 2 @ _WEIGHTS[:, None])
