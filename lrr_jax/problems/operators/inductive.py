"""Inductive completion (Jain and Dhillon, 2013): entries of A X B', for known features A and B."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from ...kernels import lapack
from ...kernels.compiling import effort_for, jit_with, largest_size
from ..arithmetic import dagger, square
from ..checks import check_shape, numeric, private_copies, require
from ..factors import Factors, gram
from ..interface import Basis
from ..losses import Loss
from ..models import completion
from ..observations import finite_in, working_dtype
from ..problem import Problem
from .entries import Sampling
from .posing import posed
from .transformed import TransformedEntries


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inductive(TransformedEntries):
    """Each pair of `Factors` here has one matrix for the rows, and one for the columns."""

    features: Factors
    axes: Factors  # their principal axes, as columns
    energies: Factors  # the squares of the features along those

    volume = 1.0

    def transform(self, factors: Factors) -> Factors:
        return _products(self.features, factors)

    def basis(self) -> Basis:
        """The principal axes, so that neither the features' units nor their correlations matter."""
        return Basis(
            lambda *at: _products(Factors(*(x.T for x in self.energies)), self.cell_blocks(*at)),
            into=lambda x: _products(Factors(*map(dagger, self.axes)), x),
            back=lambda x: _products(self.axes, x),
        )


def _products(matrices: Factors, factors: Factors) -> Factors:
    return Factors(matrices.u @ factors.u, matrices.v @ factors.v)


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
    names, given = ("row_features", "col_features"), private_copies(row_features, col_features)
    a, b = (numeric(name, x, 2, or_complex=True) for name, x in zip(names, given, strict=True))
    if not a.size or not b.size:
        raise ValueError(f"the features must not be empty, but have shapes {a.shape} and {b.shape}")
    y = numeric("values", values, 1, or_complex=True)
    dtype = working_dtype(y, a, b)
    entries = completion(rows, cols, y.astype(dtype), (len(a), len(b)), loss=loss, weights=weights)
    (a, a_finite), (b, b_finite) = (
        finite_in(dtype, *x, None) for x in zip(names, (a, b), strict=True)
    )
    axes, energies, gains = _summaries(*lax.stop_gradient((entries, Factors(a, b))))
    in_range = (gains.u.mean() > 0) & (gains.u.mean() < np.inf)
    valid = a_finite & b_finite & entries.valid
    valid &= require(
        in_range, f"the features are zero, or their squares are out of the range of {dtype}"
    )
    assert isinstance(entries.operator, Sampling)
    shape = check_shape((a.shape[1], b.shape[1]))
    operator = Inductive(
        entries.operator, Factors(a, b), axes, energies, shape=shape, row_gains=gains
    )
    return posed(operator, entries.values, dtype, loss=loss, weights=entries.weights, valid=valid)


@partial(jit_with, lambda *args: effort_for(largest_size(args)))
def _summaries(entries: Problem, features: Factors) -> tuple[Factors, Factors, Factors]:
    """The features' principal axes, their squares along those, and the gains."""
    axes = Factors(*(lapack.eigh(gram(x))[1] for x in features))
    counts = entries.line_sums((entries.weights > 0).astype(entries.real_dtype))
    on_rows, on_cols = (square(x).T @ n / n.sum() for x, n in zip(features, counts, strict=True))
    gains = Factors(on_rows * on_cols.mean(), on_cols * on_rows.mean())
    return axes, Factors(*map(square, _products(features, axes))), gains
