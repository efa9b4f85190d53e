"""The fitted Gaussians in NumPy, in standardised units, so that predicting compiles nothing."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..kernels import outer, pack, unpack
from ..solvers.variational_updates import COLS, ROWS, Side, trace_weights

_CHUNK = 1 << 18  # numbers gathered at a time


def slots(counts: np.ndarray) -> np.ndarray:
    """Where each position's Gaussian is kept. Empty rows, and -1 for an unknown one, come last."""
    seen = np.append(counts > 0, False)
    return np.where(seen, np.cumsum(seen) - 1, seen.sum()).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A Gaussian for each observed row and column; the last, the prior, serves all others."""

    rows: Any  # a Side of NumPy arrays
    cols: Any
    noise: np.ndarray  # a variance for each of `cols`
    row_slots: np.ndarray
    col_slots: np.ndarray

    @property
    def room(self) -> int:
        """The number of components, supported or not."""
        return int(self.rows.mean.shape[1] - 2)

    def at(self, i: np.ndarray, j: np.ndarray, variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean at each `(i, j)` and, if asked for, the variance without the noise."""
        means, variances = np.empty(len(i)), np.zeros(len(i))
        step = max(1, _CHUNK // (self.rows.covariance if variance else self.rows.mean).shape[1])
        for first in range(0, len(i), step):
            part = slice(first, first + step)
            rows, cols = self.row_slots[i[part]], self.col_slots[j[part]]
            means[part] = np.einsum("nk,nk->n", self.rows.mean[rows], self.cols.mean[cols])
            if variance:
                terms = zip(self._row_terms(rows), self._col_terms, strict=True)
                variances[part] = sum(np.einsum("nk,nk->n", a, b[cols]) for a, b in terms)
        return means, np.maximum(variances, 0)

    def grid(self, i: np.ndarray, variance: bool) -> tuple[np.ndarray, np.ndarray]:
        """The same for whole rows."""
        rows, cols = self.row_slots[i], self.col_slots[:-1]
        means = self.rows.mean[rows] @ self.cols.mean[cols].T
        if not variance:
            return means, np.zeros(())
        a, b = map(np.matmul, self._row_terms(rows), (x.T for x in self._col_terms))
        return means, np.maximum(a + b, 0).take(cols, axis=1)

    # Var(u . v) = <Cov u, E vv'> + <Eu Eu', Cov v>, in which nothing cancels.
    def _row_terms(self, rows: np.ndarray) -> tuple[Any, Any]:
        doubled = trace_weights(self.room + 2, self.noise.dtype)
        return self.rows.covariance[rows] * doubled, outer(self.rows.mean[rows]) * doubled

    @cached_property
    def _col_terms(self) -> tuple[Any, Any]:
        return outer(self.cols.mean) + self.cols.covariance, self.cols.covariance

    def principal(self, rank: int) -> "Estimate":
        """The strongest `rank` components, centred, balanced and in order; biases take the rest."""
        left, right = (_root(side, 1) for side in (self.rows, self.cols))
        a, values, b = np.linalg.svd(left @ right.T)
        scale = np.maximum(values[:rank], np.finfo(self.noise.dtype).tiny)[:, None] ** -0.5
        axes = scale * b[:rank] @ right, scale * a.T[:rank] @ left
        maps = []
        for axis, side, other in (ROWS, self.rows, self.cols), (COLS, self.cols, self.rows):
            # Each vector holds a 1, so centring is linear too. The offset goes to the columns.
            one, matrix = np.eye(self.room + 2)[axis], np.zeros((rank + 2, self.room + 2))
            matrix[1 - axis], matrix[2:, 2:] = other.prior_mean, axes[axis]
            centred = slice(1 if axis == ROWS else 2, None)
            matrix[centred] -= np.outer(matrix[centred] @ side.prior_mean, one)
            matrix[axis] = one
            maps.append(_mapped(side, matrix))
        return dataclasses.replace(self, rows=maps[ROWS], cols=maps[COLS])

    def supported(self, counts: tuple[np.ndarray, np.ndarray], noise: np.ndarray) -> int:
        """How many components explain more of the observed cells than one fitted to noise would."""
        rows, cols = (np.append(x[x > 0], 0) for x in counts)
        product = _root(self.rows, rows) @ _root(self.cols, cols / noise).T
        energies = np.linalg.svd(product, compute_uv=False) ** 2 / rows.sum()
        # Variational Bayes leaves a component at the edge of the noise's spectrum with an energy
        # of 1 / (d1^-1/2 + d2^-1/2)^2. Uneven counts make a side act as a shorter one.
        edge = sum(np.linalg.norm(x) / x.sum() for x in (rows, cols)) ** -2
        return int((energies > 4 * edge).sum())


def _root(side: Any, weights: Any) -> np.ndarray:
    """A square `r` such that `r.T @ r` is the weighted Gram matrix of the centred factors."""
    x = (side.mean[:, 2:] - side.prior_mean[2:]).astype(np.float64)
    values, vectors = np.linalg.eigh((x.T * weights) @ x)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def _mapped(side: Any, matrix: Any) -> Side:
    """The Gaussians of `matrix @ x`."""
    basis: Any = np.eye(side.covariance.shape[1], dtype=bool)
    packed_map = pack(matrix @ unpack(basis) @ matrix.T).astype(side.mean.dtype)
    prior = matrix @ side.prior_mean, matrix @ side.prior_covariance @ matrix.T
    parts = side.mean @ matrix.T, side.covariance @ packed_map, *prior
    return Side(*(x.astype(side.mean.dtype, copy=False) for x in parts))
