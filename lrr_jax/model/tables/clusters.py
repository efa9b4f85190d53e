"""Rows as a mixture of Gaussians with full covariances, of which one Gaussian is a special case."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...kernels import pack
from ...kernels.compiling import Effort, jit_with
from ...kernels.dispatch import backend
from ...kernels.runtime import computing_in, widest_float
from ...solvers.variational.gaussians import Readings
from ...solvers.variational.priors.mixture import Mixture
from ...solvers.variational.refinement import Refined, refine
from ..layout import pad
from .likelihoods import Moments

_MOST_SWEEPS, _TOLERANCE = 100, 1e-4  # for one Gaussian, which is fitted to the end
_SWEEPS = 3  # for a mixture: more would make its fits alike, and their average no better
_STRENGTH = 4.0  # rows' worth of the pooled covariance in that of each component
_KMEANS_STEPS = 5
_LEAST_VARIANCE = 0.2  # along any axis of the start, as EM is slow to widen a thin one
_LEAST_HEIGHT = 1024  # rows in a compiled program; the kernel passes over the padding

# The kernel does nearly all of the work, so the rest is not worth optimising.
_refine = jit_with(lambda *_: Effort.NONE if backend() == "native" else Effort.FULL, refine)


@dataclass(frozen=True, eq=False)
class Clusters:
    """The fields of a `Mixture`, in NumPy."""

    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    target: np.ndarray
    strength: np.ndarray

    @classmethod
    def guessed(cls, rows: np.ndarray, strength: float) -> Self:
        """One Gaussian, drawn to independent columns with the weight of `strength` rows.

        It starts from the correlations of pairs: from none, EM may settle on the wrong sign.
        """
        variances, axes = np.linalg.eigh(_pairwise_correlations(rows))
        covariance: Any = axes * np.maximum(variances, _LEAST_VARIANCE) @ axes.T
        identity: Any = np.eye(len(axes))
        start, target = (np.asarray(pack(x)) for x in (covariance, identity))
        return cls(np.ones(1), np.zeros((1, len(axes))), start[None], target, np.array(strength))

    def refitted(self, rows: np.ndarray, weights: np.ndarray, sweeps: int | None = None) -> Self:
        sweeps = sweeps or (_MOST_SWEEPS if len(self.shares) == 1 else _SWEEPS)
        rows = np.where(weights[:, None] > 0, rows, np.nan)
        prior = self._refined(rows, weights, sweeps, _height(len(rows))).prior
        return type(self)(**{name: np.array(x, float) for name, x in vars(prior).items()})

    def split(
        self,
        rows: np.ndarray,
        weights: np.ndarray,
        emphasis: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> Self:
        """`count` components in place of this one, from k-means on the emphasised coordinates."""
        filled = self.predict(rows[weights > 0]).mean
        labels = _kmeans(filled * emphasis, count, rng)
        sizes, means, scatters = np.zeros(count), np.zeros((count, rows.shape[1])), []
        for k in range(count):
            own = filled[labels == k]
            sizes[k], means[k] = len(own), own.sum(0) / max(len(own), 1)
            scatters.append(pack((own - means[k]).T @ (own - means[k])))
        (pooled,) = self.covariances
        covariances = (np.array(scatters) + _STRENGTH * pooled) / (sizes[:, None] + _STRENGTH)
        shares = np.maximum(sizes, 1) / np.maximum(sizes, 1).sum()
        start = type(self)(shares, means, covariances, pooled, np.array(_STRENGTH))
        return start.refitted(rows, weights)

    def predict(self, rows: np.ndarray) -> Moments:
        mean, variance = np.empty((2, *rows.shape))
        for first in range(0, len(rows), _LEAST_HEIGHT):
            part = slice(first, first + _LEAST_HEIGHT)
            some = rows[part]
            found = self._refined(some, np.zeros(len(some)), 1, _LEAST_HEIGHT).gaussians
            mean[part], variance[part] = (np.asarray(x)[: len(some)] for x in found)
        return Moments(mean, variance)

    def redrawn(self, rows: np.ndarray, rng: np.random.Generator) -> Self:
        """By the Bayesian bootstrap (Rubin, 1981)."""
        return self.refitted(rows, rng.exponential(size=len(rows)))

    def _refined(self, rows: np.ndarray, weights: np.ndarray, sweeps: int, height: int) -> Refined:
        dtype = widest_float()
        seen = ~np.isnan(rows)
        parts = np.where(seen, rows, 0), seen, weights
        readings = Readings(*(pad(x.astype(dtype), height, "constant") for x in parts))
        prior = Mixture(*(x.astype(dtype) for x in vars(self).values()))
        with computing_in(dtype):
            return _refine(prior, readings, sweeps, _TOLERANCE)


def _height(rows: int) -> int:
    return max(_LEAST_HEIGHT, 1 << (rows - 1).bit_length())


def _pairwise_correlations(rows: np.ndarray) -> np.ndarray:
    """Each over the rows that have both coordinates; 0 where one of them is constant there."""
    seen, values = 1.0 * ~np.isnan(rows), np.nan_to_num(rows)
    counts = np.maximum(seen.T @ seen, 1)
    means = values.T @ seen / counts
    variances = np.maximum((values**2).T @ seen / counts - means**2, np.finfo(np.float32).eps)
    return (values.T @ values / counts - means * means.T) / np.sqrt(variances * variances.T)


def _kmeans(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each point's cluster, after a few of Lloyd's steps. A cluster may be left empty."""
    centres = points[rng.choice(len(points), count, replace=len(points) < count)]
    for _ in range(_KMEANS_STEPS):
        labels = ((centres**2).sum(1) - 2 * points @ centres.T).argmin(1)
        members = labels == np.arange(count)[:, None]
        sizes = members.sum(1, keepdims=True)
        centres = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centres)
    return labels
