"""Errors between two matrices. If both are factored, neither is formed."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..kernels.compiling import Jitted, effort_for, jit, jit_with, largest_size
from ..kernels.precision import full_precision
from ..problems.arithmetic import complex_dtype, dagger, ratio, square
from ..problems.decompositions import safe_sqrt, svd, triangle
from ..problems.factors import (
    Factors,
    as_factors,
    balanced,
    check_dense,
    check_pair,
    is_pair,
)

Matrix = Factors | ArrayLike


def frobenius(matrix: Factors | Array) -> Float[Array, ""]:
    """|U V'|. Orthogonalising first keeps digits that a trace of Gram matrices would cancel."""
    core = (
        triangle(matrix.u) @ dagger(triangle(matrix.v)) if isinstance(matrix, Factors) else matrix
    )
    largest = jax.lax.stop_gradient(abs(core).max())
    return largest * safe_sqrt(square(core / jnp.where(largest > 0, largest, 1)).sum())


def _shape(matrix: Factors | Array) -> tuple[int, ...]:
    return (len(matrix.u), len(matrix.v)) if isinstance(matrix, Factors) else matrix.shape


def _paired(estimate: Matrix, truth: Matrix) -> tuple[Any, Any]:
    """Both in one dtype, each as `Factors` or as a dense array."""
    estimate, truth = (
        check_pair(name, x) if is_pair(x) else check_dense(name, x)
        for name, x in (("estimate", estimate), ("truth", truth))
    )
    arrays = jax.tree.leaves((estimate, truth))
    if any(x.ndim != 2 for x in arrays) or _shape(estimate) != _shape(truth):
        shapes = [x.shape for x in arrays]
        raise ValueError(f"estimate and truth need one matrix shape (vmap over trials): {shapes}")
    dtypes = {x.dtype for x in arrays}
    dtype = dtypes.pop() if len(dtypes) == 1 else float
    dtype = dtype if jnp.issubdtype(dtype, jnp.inexact) else float
    dtype = (
        complex_dtype(jax.dtypes.canonicalize_dtype(dtype))
        if any(map(jnp.iscomplexobj, arrays))
        else dtype
    )
    return jax.tree.map(lambda x: x.astype(dtype), (estimate, truth))


def _error(estimate: Any, truth: Any) -> Array:
    if isinstance(estimate, Factors) and isinstance(truth, Factors):
        u, v = jnp.hstack([estimate.u, -truth.u]), jnp.hstack([estimate.v, truth.v])
        return frobenius(Factors(u, v))
    estimate, truth = (x.matrix() if isinstance(x, Factors) else x for x in (estimate, truth))
    return frobenius(estimate - truth)


class _CompiledInside(Jitted):
    """For a function that chooses its compiler's effort, and can still be lowered like the rest."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)


@_CompiledInside
def relative_error(estimate: Matrix, truth: Matrix) -> Float[Array, ""]:
    """The error's Frobenius norm over the truth's.

    Args:
        estimate, truth: `Factors` of any ranks, or dense matrices.

    Returns:
        |X - X*| / |X*|.

    >>> float(relative_error(jnp.full((2, 2), 3.0), jnp.full((2, 2), 2.0)))
    0.5
    """
    return _relative_error(estimate, truth)


@partial(jit_with, lambda *matrices: effort_for(largest_size(matrices)))
def _relative_error(estimate: Matrix, truth: Matrix) -> Float[Array, ""]:
    estimate, truth = _paired(estimate, truth)
    return ratio(_error(estimate, truth), frobenius(truth))


@jit
@full_precision
def mean_squared_error(estimate: Matrix, truth: Matrix) -> Float[Array, ""]:
    """The squared error of an entry, on average.

    Args:
        estimate, truth: as for `relative_error`.

    Returns:
        |X - X*|^2 / (d1 d2).

    >>> float(mean_squared_error(jnp.full((2, 2), 4.0), jnp.full((2, 2), 2.0)))
    4.0
    """
    estimate, truth = _paired(estimate, truth)
    return (_error(estimate, truth) / math.sqrt(math.prod(_shape(truth)))) ** 2


@jit
@full_precision
def distance(estimate: Factors, truth: Matrix) -> Float[Array, ""]:
    """d(Z, Z*) of Definition 4.1, where Z = [U; V].

    Args:
        estimate: `Factors`.
        truth: the paper's Z* is balanced, as the generators' truths are. A dense truth is factored
            so, at the estimate's rank.

    Returns:
        The least |Z - Z* R| over orthogonal R, or unitary R if complex.

    >>> z = Factors(jnp.ones((2, 1)), jnp.ones((2, 1)))
    >>> float(distance(-z, z))
    0.0
    """
    found, true = _paired(check_pair("estimate", estimate), truth)
    if not isinstance(true, Factors):
        true = Factors(*(x[:, : found.u.shape[1]] for x in balanced(as_factors("truth", true))))
    z, true_z = jnp.vstack(found), jnp.vstack(true)
    if z.shape != true_z.shape:
        raise ValueError(f"distance needs equal ranks, not {z.shape[1]} and {true_z.shape[1]}")
    a, _, b = svd(dagger(true_z) @ z)
    return frobenius(z - true_z @ (a @ dagger(b)))
