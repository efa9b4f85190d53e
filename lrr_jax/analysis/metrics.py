"""Errors between two factored matrices, which are never formed."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..kernels import lapack
from ..kernels.precision import full_precision
from ..problems.factors import Factors, ratio


def frobenius(factors: Factors) -> Float[Array, ""]:
    """|U V'|. Orthogonalising first keeps digits that a trace of Gram matrices would cancel."""
    core = lapack.triangle(factors.u) @ lapack.triangle(factors.v).T
    largest = jax.lax.stop_gradient(abs(core).max())
    return largest * jnp.linalg.norm(ratio(core, largest))


def _paired(estimate: Factors, truth: Factors) -> tuple[Factors, Factors]:
    arrays = [jnp.asarray(x) for x in (*estimate, *truth)]
    u, v, true_u, true_v = arrays
    if any(x.ndim != 2 for x in arrays) or (len(u), len(v)) != (len(true_u), len(true_v)):
        shapes = [x.shape for x in arrays]
        raise ValueError(f"need two pairs (u, v) of one matrix shape (vmap over trials): {shapes}")
    dtype = jnp.result_type(float) if any(x.dtype != u.dtype for x in arrays) else u.dtype
    u, v, true_u, true_v = (x.astype(dtype) for x in arrays)
    return Factors(u, v), Factors(true_u, true_v)


def _error(estimate: Factors, truth: Factors) -> Array:
    return frobenius(Factors(jnp.hstack([estimate.u, -truth.u]), jnp.hstack([estimate.v, truth.v])))


@jax.jit
@full_precision
def relative_error(estimate: Factors, truth: Factors) -> Float[Array, ""]:
    """|X - X*| / |X*| in the Frobenius norm. The ranks may differ."""
    estimate, truth = _paired(estimate, truth)
    return ratio(_error(estimate, truth), frobenius(truth))


@jax.jit
@full_precision
def mean_squared_error(estimate: Factors, truth: Factors) -> Float[Array, ""]:
    """|X - X*|^2 / (d1 d2)."""
    estimate, truth = _paired(estimate, truth)
    return _error(estimate, truth) ** 2 / float(len(truth.u) * len(truth.v))


@jax.jit
@full_precision
def distance(estimate: Factors, truth: Factors) -> Float[Array, ""]:
    """d(Z, Z*) of Definition 4.1: the least |Z - Z* R| over orthogonal R, where Z = [U; V].

    The paper's Z* is balanced, as the generators' truths are.
    """
    z, true_z = (jnp.vstack(pair) for pair in _paired(estimate, truth))
    if z.shape != true_z.shape:
        raise ValueError(f"distance needs equal ranks, not {z.shape[1]} and {true_z.shape[1]}")
    a, _, b = lapack.svd(true_z.T @ z)
    return jnp.linalg.norm(z - true_z @ (a @ b))
