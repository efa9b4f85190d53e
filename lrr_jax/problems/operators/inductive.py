"""Inductive completion (Jain and Dhillon, 2013): entries of A X B', for known features A and B."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from ...kernels import lapack
from ...kernels.compiling import Effort, effort_for, jit_with, largest_size
from ..arithmetic import dagger, square
from ..checks import numeric, private_copies, require
from ..factors import Factors, gram, transformed
from ..interface import Whitening
from ..losses import Loss
from ..observations import check_lengths, checked_indices, checked_weights, finite_in, working_dtype
from ..problem import Problem
from .entries import Sampling
from .posing import posed
from .transformed import TransformedEntries

_DEPENDENT = (
    30  # epsilons of the largest eigenvalue, below which features are taken to be collinear
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inductive(TransformedEntries):
    """The transformed matrix is the whole one, with a row for each row of A."""

    features: Factors  # A and B

    volume = 1.0

    def transform(self, factors: Factors) -> Factors:
        return transformed(self.features, factors)

    def whitening(self, weights: Array) -> Whitening:
        return _whitening(self, weights)


def inductive(
    rows: ArrayLike,
    cols: ArrayLike,
    values: ArrayLike,
    row_features: ArrayLike,
    col_features: ArrayLike,
    *,
    loss: Loss | None = None,
    weights: ArrayLike | None = None,
) -> Problem:
    """Entries of `row_features @ X @ col_features.T`, for an X of features by features.

    Args:
        rows, cols, values, loss, weights: as for `completion`.
        row_features, col_features: a row of features for each row, and for each column. Complex
            `col_features` are conjugated.

    Returns:
        The problem. The whole matrix, unobserved rows included, has the factors
        `row_features @ u` and `col_features @ v`.

    >>> inductive([0, 1, 4], [0, 5, 2], [1.0, 2.0, 3.0], np.ones((5, 3)), np.ones((6, 2)))
    Problem(Inductive, shape=(3, 2), size=3, dtype=float32)
    """
    rows, cols, values, weights = private_copies(rows, cols, values, weights)
    y = numeric("values", values, 1, or_complex=True)
    given = zip(
        ("row_features", "col_features"), private_copies(row_features, col_features), strict=True
    )
    named = {name: numeric(name, x, 2, or_complex=True) for name, x in given}
    dtype = working_dtype(y, *named.values())
    (a, a_finite), (b, b_finite) = (finite_in(dtype, *pair, None) for pair in named.items())
    if not a.size or not b.size:
        raise ValueError(f"the features must not be empty, but have shapes {a.shape} and {b.shape}")
    i, j = numeric("rows", rows, 1), numeric("cols", cols, 1)
    check_lengths(rows=i, cols=j, values=y)
    weights, valid = checked_weights(np.ones(len(y)) if weights is None else weights, y, dtype)
    i, rows_valid = checked_indices("rows", i, len(a), weights)
    j, cols_valid = checked_indices("cols", j, len(b), weights)
    cells, shape = Sampling(i, j, shape=(len(a), len(b))), (a.shape[1], b.shape[1])
    operator = _with_gains(Inductive(cells, Factors(a, b), shape=shape), weights)
    message = f"the features are zero, or their squares are out of the range of {dtype}"
    valid &= require((operator.gain > 0) & (operator.gain < np.inf), message)
    valid &= a_finite & b_finite & rows_valid & cols_valid
    return posed(operator, y, dtype, loss=loss, weights=weights, valid=valid)


def _effort(*args: Any) -> Effort:
    return effort_for(largest_size(args))


def _as_observed(operator: Inductive, weights: Array) -> Factors:
    """The features, each row times the root of its share of the observations."""
    seen = (weights > 0).astype(weights.dtype)
    ones = Factors(*(jnp.ones((len(x), 1), weights.dtype) for x in operator.features))
    shares = operator.cells.row_grams(seen / seen.sum(), ones)
    return lax.stop_gradient(jax.tree.map(lambda x, p: x * jnp.sqrt(p), operator.features, shares))


@partial(jit_with, _effort)
def _with_gains(operator: Inductive, weights: Array) -> Inductive:
    rows, cols = (square(x).sum(0)[:, None] for x in _as_observed(operator, weights))
    return dataclasses.replace(operator, row_gains=Factors(rows * cols.mean(), cols * rows.mean()))


@partial(jit_with, _effort)
def _whitening(operator: Inductive, weights: Array) -> Whitening:
    """By the symmetric root of the features' correlations, so that each keeps its place."""

    def roots(features: Array) -> tuple[Array, Array]:
        norms = jnp.sqrt(square(features).sum(0, keepdims=True))
        norms = jnp.where(norms > 0, norms, 1)
        values, axes = lapack.eigh(gram(features / norms))
        is_seen = values > _DEPENDENT * jnp.finfo(values.dtype).eps * values[-1]
        root = jnp.sqrt(jnp.where(is_seen, values, 1))[None]
        return (axes * root) @ dagger(axes) * norms, (axes / root) @ dagger(axes) / norms.T

    into, back = (
        Factors(*x) for x in zip(*map(roots, _as_observed(operator, weights)), strict=True)
    )
    white = dataclasses.replace(operator, features=transformed(operator.features, back))
    return Whitening(_with_gains(white, weights), into, back)
