"""The paper's three models, built from checked input."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .checks import numeric, positive_integer, require
from .losses import Link, Loss, as_pytree, logistic, sign_loss, squared
from .operators import Operator, Sampling, Sensing
from .problem import Problem


def sensing(
    matrices: ArrayLike,
    values: ArrayLike,
    *,
    loss: Loss | None = None,
    weights: ArrayLike | None = None,
) -> Problem:
    """Matrix sensing: `values[n]` measures the inner product of X with `matrices[n]`.

    `loss` and `weights` are as for `completion`. Matrices in float32 stay so beside values in
    float64: the arithmetic is in float64, and there is half the memory to read.
    """
    a, y = numeric("matrices", matrices, 3), numeric("values", values, 1)
    _check_lengths(matrices=a, values=y)
    shape = _check_shape(a.shape[1:])
    dtype = _float_dtype(a, y)
    stored = np.dtype(np.float32) if a.dtype.itemsize < 4 or a.dtype == np.float32 else dtype
    flat = jax.device_put(_finite("matrices", a, stored)[0].reshape(len(a), -1))
    gain = _mean_square(flat, dtype)
    valid = require(jnp.isfinite(gain), f"the squares of matrices must be finite in {dtype}")
    operator = Sensing(flat, jnp.arange(len(y), dtype=jnp.int32), gain, shape)
    return _problem(operator, y, weights, dtype, loss, valid)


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

    `loss(prediction, value)` maps two scalars to one, and JAX differentiates it; the default is
    half the squared difference. `weights` are relative, and zero leaves an observation out.

    >>> completion([0, 1, 2], [0, 1, 0], [1.0, 2.0, 3.0], (3, 2)).size
    3
    """
    i, j, y = numeric("rows", rows, 1), numeric("cols", cols, 1), numeric("values", values, 1)
    _check_lengths(rows=i, cols=j, values=y)
    shape = _check_shape(shape)
    (i, rows_valid), (j, cols_valid) = _indices("rows", i, shape[0]), _indices("cols", j, shape[1])
    operator = Sampling(i, j, shape)
    return _problem(operator, y, weights, _float_dtype(y), loss, rows_valid & cols_valid)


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

    `link` gives f: `logistic()`, the default, or `probit(sigma)`.
    """
    y = numeric("signs", signs, 1)
    if y.dtype == bool:
        raise ValueError("signs must be +1 or -1, not booleans; pass 2 * signs - 1")
    valid = require(abs(y) == 1, "signs must be +1 or -1", y)
    loss = Partial(sign_loss, as_pytree(link or logistic()))
    problem = completion(rows, cols, y, shape, loss=loss, weights=weights)
    valid &= jnp.isfinite(loss(problem.values[0], problem.values[0]))  # a traced sigma may be bad
    return dataclasses.replace(problem, valid=problem.valid & valid)


def _problem(
    operator: Operator, values: Any, weights: Any, dtype: np.dtype, loss: Loss | None, valid: Any
) -> Problem:
    values, finite = _finite("values", values, dtype)
    if weights is None:
        weights = (
            np.ones(len(values), dtype) if isinstance(values, np.ndarray) else jnp.ones_like(values)
        )
    else:
        weights = numeric("weights", weights, 1)
        _check_lengths(values=values, weights=weights)
        weights, usable = _finite("weights", weights, dtype)
        valid &= usable & require(weights >= 0, "weights must not be negative", weights)
        valid &= require((weights > 0).any(), "there are no observations: every weight is zero")
    loss = as_pytree(loss or squared)
    scalar = jax.ShapeDtypeStruct((), dtype)
    returned = jax.eval_shape(loss, scalar, scalar)
    if getattr(returned, "shape", None) != ():
        raise ValueError(f"loss(prediction, value) must return a scalar, not {returned}")
    scale = (operator.volume / weights.sum()).astype(dtype)
    values, weights, scale, valid = jax.device_put((values, weights, scale, valid & finite))
    return Problem(operator, values, weights, scale, loss, valid)


@partial(jax.jit, static_argnums=1)
def _mean_square(rows: jax.Array, dtype: np.dtype) -> jax.Array:
    """A row at a time, which makes no copy of all."""
    return jax.lax.map(lambda row: jnp.mean(row.astype(dtype) ** 2), rows).mean()


def _float_dtype(*arrays: Any) -> np.dtype:
    """The widest float among the inputs, at least float32; JAX's default for integers."""
    sizes = [x.dtype.itemsize for x in arrays if jnp.issubdtype(x.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) < 8 else np.float64)


def _finite(name: str, array: Any, dtype: np.dtype) -> tuple[Any, Any]:
    with np.errstate(over="ignore"):
        cast = array.astype(dtype, copy=False)
    finite = cast.__array_namespace__().isfinite(cast)
    return cast, require(finite, f"{name} must be finite in {dtype}", array)


def _indices(name: str, index: Any, size: int) -> tuple[jax.Array, Any]:
    if index.dtype.kind not in "iu":
        raise ValueError(f"{name} must be integers, not {index.dtype}")
    last = min(size - 1, jnp.iinfo(index.dtype).max)
    message = f"{name} has an index out of range 0..{size - 1}"
    valid = require((index >= 0) & (index <= last), message, index)
    return jax.device_put(index.astype(np.int32, copy=False)), valid


def _check_lengths(**arrays: Any) -> None:
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"unequal lengths: {lengths}")
    if 0 in lengths.values():
        raise ValueError("there are no observations")


def _check_shape(shape: Any) -> tuple[int, int]:
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise ValueError(f"shape must be (d1, d2), not {shape!r}")
    d1, d2 = (positive_integer("each side of shape", d) for d in shape)
    if max(d1, d2) >= 2**31:
        raise ValueError(f"each side of shape must be below 2**31, not {shape}")
    return d1, d2
