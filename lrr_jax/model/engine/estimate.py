"""The fitted Gaussians in NumPy, in standardised units, so that predicting compiles nothing."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ...kernels import outer, pack, unpack
from ...solvers.variational.gaussians import BIASES, COLS, ROWS, trace_weights
from ..records import record

_CHUNK = 1 << 18  # numbers gathered at a time: few enough to stay in cache
_ABOVE_THE_EDGE = 4  # times the energy of a component that is fitted to noise, to count as real
_EXACT = 1000  # rounding errors: below this noise variance no component is left to find


def slots(counts: np.ndarray) -> np.ndarray:
    """Where each position's Gaussian is kept. Empty rows, and -1 for an unknown one, come last."""
    seen = np.append(counts > 0, False)
    return np.where(seen, np.cumsum(seen) - 1, seen.sum()).astype(np.int32)


@record("side")
class FittedSide(NamedTuple):
    """A Gaussian for each slot, and the prior, which the last slot repeats."""

    mean: Float[np.ndarray, "slots width"]
    covariance: Float[np.ndarray, "slots packed"]  # with no columns if the Gaussians are points
    prior_mean: Float[np.ndarray, " width"]
    prior_covariance: Float[np.ndarray, "width width"]


def fitted_side(
    mean: Any, covariance: Any, prior_mean: Any, prior_covariance: Any, observed: int
) -> FittedSide:
    """The first `observed` Gaussians, from arrays on any device, with the prior after them."""
    prior_mean, prior_covariance = np.asarray(prior_mean), np.asarray(prior_covariance)
    return FittedSide(
        np.vstack([np.asarray(mean)[:observed], prior_mean]),
        np.vstack([np.asarray(covariance)[:observed], pack(prior_covariance)]),
        prior_mean,
        prior_covariance,
    )


@record("estimate")
@dataclass(frozen=True, eq=False)
class Estimate:
    """A Gaussian for each observed row and column; the last, the prior, serves all others."""

    rows: FittedSide
    cols: FittedSide
    noise: Float[np.ndarray, " cols"]  # a variance for each of `cols`
    row_slots: Int[np.ndarray, " _"]
    col_slots: Int[np.ndarray, " _"]
    # A factor on the noise for each of `rows`, if they differ.
    row_noise: Float[np.ndarray, " rows"] | None = None

    def check(self) -> None:
        width = self.capacity + BIASES
        fits = self.capacity >= 0 and self.noise.shape == self.cols.mean.shape[:1]
        for side, slot in (self.rows, self.row_slots), (self.cols, self.col_slots):
            fits &= (
                side.mean.shape == (slot[-1] + 1, width)
                and 0 <= slot.min() <= slot.max() == slot[-1]
            )
            fits &= side.covariance.shape[1] in (0, width * (width + 1) // 2)
        if self.row_noise is not None:
            fits &= len(self.row_noise) == len(self.rows.mean) and bool((self.row_noise > 0).all())
        if not fits:
            raise ValueError("its arrays do not fit together")
        if (self.noise < 0).any():
            raise ValueError("a variance is negative")

    def is_known(self, axis: int) -> np.ndarray:
        """Whether each row, or each column, has a Gaussian of its own; and last, an unseen one."""
        slot = (self.row_slots, self.col_slots)[axis]
        return slot < slot[-1]

    def cell_noise(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The noise variance of these cells."""
        noise = self.noise[self.col_slots[cols]]
        return noise if self.row_noise is None else noise * self.row_noise[self.row_slots[rows]]

    @property
    def capacity(self) -> int:
        """The number of components, supported or not."""
        return int(self.rows.mean.shape[1] - BIASES)

    @property
    def is_exact(self) -> bool:
        """Whether nothing but rounding is left unexplained."""
        return bool(np.median(self.noise) < _EXACT * np.finfo(self.noise.dtype).eps)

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
        row_covariance, row_outer = self._row_terms(rows)
        col_moments, col_covariance = self._col_terms
        variances = row_covariance @ col_moments.T + row_outer @ col_covariance.T
        return means, np.maximum(variances, 0).take(cols, axis=1)

    # Var(u'v) = <Cov u, E[v v']> + <E[u] E[u]', Cov v>, in which nothing cancels.
    def _row_terms(self, rows: np.ndarray) -> tuple[Any, Any]:
        doubled = trace_weights(self.capacity + BIASES, self.noise.dtype)
        return self.rows.covariance[rows] * doubled, outer(self.rows.mean[rows]) * doubled

    @cached_property
    def _col_terms(self) -> tuple[Any, Any]:
        mean: Any = self.cols.mean
        return outer(mean) + self.cols.covariance, self.cols.covariance

    def principal(self, rank: int) -> Self:
        """The strongest `rank` components, centred, balanced and in order; biases take the rest."""
        # With U = Q1 R1, V = Q2 R2 and R1 R2' = A S B', the balanced factors are
        # Q1 A S^1/2 = U R2' B S^-1/2 and Q2 B S^1/2 = V R1' A S^-1/2.
        row_root, col_root = _root(self.rows, 1), _root(self.cols, 1)
        a, values, b_transposed = np.linalg.svd(row_root @ col_root.T)
        # A spare component may have shrunk to nothing.
        is_there = values > np.finfo(float).eps * values.max(initial=1)
        scale = np.where(is_there, values, np.inf)[:rank, None] ** -0.5
        row_axes, col_axes = scale * b_transposed[:rank] @ col_root, scale * a.T[:rank] @ row_root
        return dataclasses.replace(
            self,
            rows=_on_axes(self.rows, ROWS, row_axes, self.cols.prior_mean),
            cols=_on_axes(self.cols, COLS, col_axes, self.rows.prior_mean),
        )

    def with_gaussians(self, axis: int, positions: np.ndarray, mean: Any, covariance: Any) -> Self:
        """Give these rows or columns a Gaussian each. Positions past the last are new ones."""
        side, old = (self.rows, self.row_slots) if axis == ROWS else (self.cols, self.col_slots)
        last, count = int(old[-1]), len(positions)
        slot = np.full(max(len(old), positions.max(initial=0) + 2), last + count, np.int32)
        slot[np.flatnonzero(old < last)] = old[old < last]
        slot[positions] = last + np.arange(count)

        def insert(array: Any, new: Any) -> Any:
            new = np.broadcast_to(new, (count, *array.shape[1:]))
            return np.concatenate([array[:last], new, array[last:]], dtype=array.dtype)

        side = side._replace(
            mean=insert(side.mean, mean), covariance=insert(side.covariance, covariance)
        )
        if axis == COLS:
            noise = insert(self.noise, self.noise[-1])
            return dataclasses.replace(self, cols=side, col_slots=slot, noise=noise)
        levels = None if self.row_noise is None else insert(self.row_noise, 1)
        return dataclasses.replace(self, rows=side, row_slots=slot, row_noise=levels)

    def supported_rank(self, counts: tuple[np.ndarray, np.ndarray], noise: np.ndarray) -> int:
        """How many components explain more of the observed cells than one fitted to noise would."""
        rows, cols = (np.append(x[x > 0], 0) for x in counts)
        product = _root(self.rows, rows) @ _root(self.cols, cols / noise).T
        energies = np.linalg.svd(product, compute_uv=False) ** 2 / rows.sum()
        # Variational Bayes leaves a component at the edge of the noise's spectrum with an energy
        # of 1 / (d1^-1/2 + d2^-1/2)^2. Uneven counts make a side act as a shorter one.
        edge = sum(np.linalg.norm(x) / x.sum() for x in (rows, cols)) ** -2
        return int((energies > _ABOVE_THE_EDGE * edge).sum())


def draw_gaussians(means: np.ndarray, covariances: Any, rng: np.random.Generator) -> np.ndarray:
    """A draw from each of these Gaussians, whose packed covariances may be singular."""
    draws, step = np.empty(means.shape), max(1, _CHUNK // covariances.shape[1])
    for first in range(0, len(means), step):
        part = slice(first, first + step)
        variances, axes = np.linalg.eigh(unpack(covariances[part]))
        steps = np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(variances.shape)
        draws[part] = means[part] + np.einsum("nij,nj->ni", axes, steps)
    return draws


def _root(side: FittedSide, weights: np.ndarray | float) -> np.ndarray:
    """A square `r` such that `r.T @ r` is the weighted Gram matrix of the centred factors."""
    x = (side.mean[:, BIASES:] - side.prior_mean[BIASES:]).astype(np.float64)
    values, vectors = np.linalg.eigh((x.T * weights) @ x)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def _on_axes(side: FittedSide, axis: int, axes: np.ndarray, other_mean: np.ndarray) -> FittedSide:
    """`side` with centred factors along `axes`, and its mean over the other side as the bias."""
    rank, width = len(axes), len(other_mean)
    one, matrix = np.eye(width)[axis], np.zeros((BIASES + rank, width))
    matrix[1 - axis], matrix[BIASES:, BIASES:] = other_mean, axes
    # Each vector holds a 1, so centring is linear too. The columns' biases keep the offset.
    centred = slice(1 if axis == ROWS else BIASES, None)
    matrix[centred] -= np.outer(matrix[centred] @ side.prior_mean, one)
    matrix[axis] = one
    return _transform_side(side, matrix)


def _transform_side(side: FittedSide, matrix: np.ndarray) -> FittedSide:
    """The Gaussians of `matrix @ x`."""
    basis: Any = np.eye(side.covariance.shape[1], dtype=bool)
    packed_map = pack(matrix @ unpack(basis) @ matrix.T).astype(side.mean.dtype)
    prior = matrix @ side.prior_mean, matrix @ side.prior_covariance @ matrix.T
    parts = side.mean @ matrix.T, side.covariance @ packed_map, *prior
    return FittedSide(*(x.astype(side.mean.dtype, copy=False) for x in parts))
