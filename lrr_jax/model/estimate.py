"""The fitted Gaussians in NumPy, in standardised units, so that predicting compiles nothing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..solvers.variational_updates import Side, trace_weights

_CHUNK = 1 << 18  # numbers gathered at a time


@dataclass(frozen=True, eq=False)
class Estimate:
    """A Gaussian for each observed row and column; the last of each, the prior, serves all others.

    Methods take slots, which are positions in these arrays: see `slots`.
    """

    rows: Side
    cols: Side
    noise: np.ndarray  # each column's variance

    def at(self, i: np.ndarray, j: np.ndarray, variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean at each `(i, j)` and, if asked for, the variance without the noise."""
        means, variances = np.empty(len(i)), np.zeros(len(i))
        step = max(1, _CHUNK // (self.rows.covariance if variance else self.rows.mean).shape[1])
        for first in range(0, len(i), step):
            part = slice(first, first + step)
            rows, cols = i[part], j[part]
            means[part] = np.einsum("nk,nk->n", self.rows.mean[rows], self.cols.mean[cols])
            if variance:
                terms = zip(self._row_terms(rows), self._col_terms, strict=True)
                variances[part] = sum(np.einsum("nk,nk->n", a, b[cols]) for a, b in terms)
        return means, np.maximum(variances, 0)

    def grid(self, i: np.ndarray, variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """The same for whole rows."""
        means = self.rows.mean[i] @ self.cols.mean.T
        if not variance:
            return means, np.zeros((1, means.shape[1]))
        terms = zip(self._row_terms(i), self._col_terms, strict=True)
        return means, np.maximum(sum(a @ b.T for a, b in terms), 0)

    # Var(u . v) = <Cov u, E vv'> + <Eu Eu', Cov v>, in which nothing cancels.
    def _row_terms(self, i: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        doubled = trace_weights(self.rows.mean.shape[1])
        return self.rows.covariance[i] * doubled, _outer(self.rows.mean[i]) * doubled

    @cached_property
    def _col_terms(self) -> tuple[np.ndarray, np.ndarray]:
        return _outer(self.cols.mean) + self.cols.covariance, self.cols.covariance

    def principal(self) -> tuple[np.ndarray, np.ndarray]:
        """Balanced factors of what the biases leave, strongest component first."""
        u, v = (side.mean[:, 2:] - side.prior_mean[2:] for side in (self.rows, self.cols))
        left, right = (_root(x, np.ones(len(x))) for x in (u, v))
        a, values, b = np.linalg.svd(left @ right.T)
        scale = np.where(values > 1e-12 * values[0], values, np.inf) ** -0.5
        return u @ (right.T @ b.T * scale), v @ (left.T @ a * scale)

    def supported(self, row_counts: np.ndarray, col_counts: np.ndarray, noise: np.ndarray) -> int:
        """How many components explain more of the observed cells than one fitted to noise would."""
        left, right = (
            _root(side.mean[:-1, 2:] - side.prior_mean[2:], weights)
            for side, weights in ((self.rows, row_counts), (self.cols, col_counts / noise))
        )
        energies = np.linalg.svd(left @ right.T, compute_uv=False) ** 2 / row_counts.sum()
        # Variational Bayes shrinks a component at the edge of the noise's spectrum to this energy.
        edge = (len(row_counts) ** -0.5 + len(col_counts) ** -0.5) ** -2
        return int((energies > 4 * edge).sum())


def slots(counts: np.ndarray) -> np.ndarray:
    """Each position's slot; empty ones share the last with position -1, an unknown label."""
    seen = np.append(counts > 0, False)
    return np.where(seen, np.cumsum(seen) - 1, seen.sum()).astype(np.int32)


def _outer(x: np.ndarray) -> np.ndarray:
    i, j = np.tril_indices(x.shape[1])
    return x[:, i] * x[:, j]


def _root(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A square `r` with `r.T @ r` the weighted Gram matrix of `x`."""
    values, vectors = np.linalg.eigh((x.T * weights) @ x.astype(np.float64))
    return (vectors * np.sqrt(np.maximum(values, 0))).T
