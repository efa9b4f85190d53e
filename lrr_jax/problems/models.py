"""The paper's three models, built from checked input."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..kernels.compiling import jit
from .arithmetic import square
from .checks import check_shape, numeric, private_copies, require
from .factors import Factors
from .interface import even_gains
from .link_check import checked_link
from .losses import Link, Loss, logistic, sign_loss
from .observations import (
    assembled,
    check_lengths,
    checked_indices,
    checked_weights,
    finite_in,
    wherever_counted,
    working_dtype,
)
from .operators.entries import Sampling
from .operators.sensing import Sensing
from .problem import Problem


def sensing(
    matrices: ArrayLike,
    values: ArrayLike,
    *,
    loss: Loss | None = None,
    weights: ArrayLike | None = None,
) -> Problem:
    """Matrix sensing: `values[n]` measures the inner product `vdot(matrices[n], X)`.

    Args:
        matrices: of shape (N, d1, d2). In float32 they stay so beside values in float64: the
            arithmetic is in float64, and there is half the memory to read.
        values: N numbers. X is complex if they or the matrices are.
        loss, weights: as for `completion`.

    Returns:
        The problem, for any solver.

    >>> sensing(np.ones((5, 3, 2)), np.arange(5.0)).shape
    (3, 2)
    """
    matrices, values, weights = private_copies(matrices, values, weights)
    a = numeric("matrices", matrices, 3, or_complex=True)
    y = numeric("values", values, 1, or_complex=True)
    check_lengths(matrices=a, values=y)
    shape, dtype = check_shape(a.shape[1:]), working_dtype(a, y)
    real_dtype = np.finfo(dtype).dtype
    weights, valid = checked_weights(weights, y, dtype)
    is_narrow = a.dtype.itemsize < 4 or a.dtype == np.float32
    stored = dtype if jnp.iscomplexobj(a) else np.dtype(np.float32) if is_narrow else real_dtype
    flat = jax.device_put(finite_in(stored, "matrices", a, weights)[0].reshape(len(a), -1))
    gains, finite = _gains(flat, weights, shape, dtype)
    valid &= require(finite, f"the squares of matrices must be finite in {dtype}")
    operator = Sensing(flat, jnp.arange(len(y), dtype=jnp.int32), shape=shape, row_gains=gains)
    return assembled(operator, y, weights, dtype, loss, valid, is_complex=dtype.kind == "c")


def completion(
    rows: ArrayLike,
    cols: ArrayLike,
    values: ArrayLike,
    shape: tuple[int, int],
    *,
    loss: Loss | None = None,
    weights: ArrayLike | None = None,
) -> Problem:
    """Matrix completion: `values[n]` measures `X[rows[n], cols[n]]`.

    Args:
        rows, cols: N integers each, counted from 0.
        values: N numbers. X is complex if they are.
        shape: (d1, d2).
        loss: maps a prediction and a value, both scalars, to a real number, and JAX differentiates
            it. The default is half the squared difference; `huber` and `poisson` make others.
        weights: N relative weights. Zero leaves an observation out.

    Returns:
        The problem, for any solver.

    >>> completion([0, 1, 2], [0, 1, 0], [1.0, 2.0, 3.0], (3, 2)).size
    3
    """
    rows, cols, values, weights = private_copies(rows, cols, values, weights)
    return completion_of(rows, cols, values, shape, weights, loss)


def completion_of(
    rows: Any, cols: Any, values: Any, shape: Any, weights: Any = None, loss: Loss | None = None
) -> Problem:
    """`completion` of arrays that nobody will write to, so that it may share their memory."""
    i, j = numeric("rows", rows, 1), numeric("cols", cols, 1)
    y = numeric("values", values, 1, or_complex=True)
    check_lengths(rows=i, cols=j, values=y)
    shape, dtype = check_shape(shape), working_dtype(y)
    weights, valid = checked_weights(weights, y, dtype)
    i, rows_valid = checked_indices("rows", i, shape[0], weights)
    j, cols_valid = checked_indices("cols", j, shape[1], weights)
    valid &= rows_valid & cols_valid
    operator = Sampling(i, j, shape=shape)
    return assembled(operator, y, weights, dtype, loss, valid, is_complex=dtype.kind == "c")


def one_bit(
    rows: ArrayLike,
    cols: ArrayLike,
    signs: ArrayLike,
    shape: tuple[int, int],
    link: Link | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Problem:
    """One-bit completion: `signs[n]` is +1 with probability `f(X[rows[n], cols[n]])`, else -1.

    Args:
        rows, cols, shape, weights: as for `completion`.
        signs: N numbers, each +1 or -1.
        link: gives log f. It is `logistic()` by default; `probit(sigma)` is the paper's.

    Returns:
        The problem, for any solver.

    >>> one_bit([0, 1, 2], [0, 1, 0], [1, -1, 1], (3, 2)).size
    3
    """
    y = numeric("signs", signs, 1)
    if y.dtype == bool:
        raise ValueError("signs must be +1 or -1, not booleans; pass 2 * signs - 1")
    counted, _ = checked_weights(weights, y, working_dtype(y))
    y, valid = wherever_counted(y, abs(y) == 1, counted, 1, "signs must be +1 or -1")
    link, link_valid = checked_link(logistic() if link is None else link)
    problem = completion(rows, cols, y, shape, loss=Partial(sign_loss, link), weights=weights)
    valid &= link_valid & jnp.isfinite(link(jnp.zeros((), problem.dtype)))  # a traced sigma
    return dataclasses.replace(problem, valid=problem.valid & valid)


@partial(jit, static_argnums=(2, 3))
def _gains(
    rows: jax.Array, weights: Any, shape: tuple[int, int], dtype: np.dtype
) -> tuple[Factors, jax.Array]:
    """The mean square, and whether it is finite. A row at a time makes no copy of all."""
    squares = jax.lax.map(lambda row: jnp.mean(square(row.astype(dtype))), rows)
    gains = even_gains(shape, squares.mean(where=None if weights is None else weights > 0))
    return gains, jnp.isfinite(gains.u.mean())
