"""Likelihoods of columns. Each says how a value follows from coordinates that are Gaussian.

All are frozen dataclasses of numbers and arrays, which is how the model file stores them.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.special import ndtri

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)  # for a mean under a standard normal
_WEIGHTS /= _WEIGHTS.sum()
_LEAST_SHIFT = 0.05  # of the mean positive value, so that zeros do not lie far from the rest
_EXPONENTS, _LEAST_GAIN = (
    (1.0, 0.5, 0.25),
    0.02,
)  # of a series; a root must gain so many nats a step
_MOST_KNOTS = 256  # of normal scores: more would lengthen the file and change nothing
_MOST_INDICATORS = 24  # a category's commonest levels; time grows with the square of them all


class Moments(NamedTuple):
    """Of a number, in one column; or of the indicator of each level, in one column each."""

    mean: np.ndarray
    variance: np.ndarray


class ColumnLikelihood(Protocol):
    @property
    def width(self) -> int:
        """The number of coordinates."""

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """A row of them for each value, of mean 0 and variance about 1. NaN stays NaN."""

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        """Those of a value whose coordinates have these."""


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
        shift = _shift(values)
        logs = np.log(values + shift)
        return cls(shift, *map(float, (logs.mean(), logs.std(), logs.min(), logs.max())))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        least = np.exp(self.low - self.spread)  # a new row may hold a zero, or less
        return (np.log(np.maximum(values[:, None] + self.shift, least)) - self.centre) / self.spread

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        logs = self.centre + self.spread * _nodes(mean, variance)
        return _averaged(np.exp(np.clip(logs, self.low, self.high)) - self.shift)


def gains_from_logs(values: np.ndarray) -> bool:
    """Whether a log-normal is likelier than a normal; the mean of the logs is the Jacobian."""
    if values.min() < 0:
        return False
    logs = np.log(values + _shift(values))
    return bool(logs.std() * np.exp(logs.mean()) < values.std())


def _shift(values: np.ndarray) -> float:
    positive = values[values > 0]
    if len(positive) == len(values):
        return 0.0
    return float(max(positive.min(), _LEAST_SHIFT * positive.mean()))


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
        return _averaged(np.maximum(roots, 0) ** (1 / self.exponent))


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
    return best if losses[best] < losses[1.0] - _LEAST_GAIN else 1.0


@dataclass(frozen=True, eq=False)
class NormalScores:
    """The value is the column's own quantile at a normal score, as in a Gaussian copula."""

    values: np.ndarray
    scores: np.ndarray
    width = 1

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        levels, counts = np.unique(values, return_counts=True)
        scores = ndtri((counts.cumsum() - counts / 2) / len(values))
        scores -= np.average(scores, weights=counts)
        scores /= np.average(scores**2, weights=counts) ** 0.5
        evenly = np.linspace(scores[0], scores[-1], _MOST_KNOTS)
        knots = np.unique(np.searchsorted(scores, evenly))
        return cls(levels[knots], scores[knots])

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values[:, None], self.values, self.scores)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        return _averaged(np.interp(_nodes(mean, variance), self.scores, self.values))


@dataclass(frozen=True, eq=False)
class Indicators:
    """Each level has a coordinate that is 1 or 0, so that its mean is the level's probability.

    Two levels need only one. Very many rare levels have none, and split what the others leave.
    """

    codes: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        codes, counts = np.unique(values, return_counts=True)
        return cls(codes, counts / len(values))

    @property
    def width(self) -> int:
        return 1 if len(self.codes) == 2 else min(len(self.codes), _MOST_INDICATORS)

    @property
    def own(self) -> np.ndarray:
        return np.argsort(-self.shares, kind="stable")[: self.width]

    @property
    def _spread(self) -> float:
        shares = self.shares[self.own]
        return float(shares @ (1 - shares)) ** 0.5

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        centred = (values[:, None] == self.codes[self.own]) - self.shares[self.own]
        return np.where(np.isin(values, self.codes)[:, None], centred / self._spread, np.nan)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        chances = self.completed(self.shares[self.own] + self._spread * mean)
        return Moments(chances, chances * (1 - chances))

    def completed(self, indicators: np.ndarray) -> np.ndarray:
        """The probability of every level, from the means of those that have an indicator."""
        own, others = self.own, np.delete(np.arange(len(self.codes)), self.own)
        chances = np.empty((len(indicators), len(self.codes)))
        chances[:, own] = indicators
        if len(others):
            left = 1 - chances[:, own].sum(1, keepdims=True)
            chances[:, others] = left * self.shares[others] / self.shares[others].sum()
        chances = np.maximum(chances, np.finfo(float).tiny)
        return chances / chances.sum(1, keepdims=True)


def _nodes(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return mean + np.sqrt(variance) * _NODES


def _averaged(at_nodes: np.ndarray) -> Moments:
    mean = at_nodes @ _WEIGHTS[:, None]
    return Moments(mean, (at_nodes - mean) ** 2 @ _WEIGHTS[:, None])
