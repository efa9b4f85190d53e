"""The paper's three models, built from checked input."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .checks import check_shape, numeric, private_copies, require
from .link_check import checked_link
from .losses import Link, Loss, as_pytree, logistic, sign_loss, squared
from .operators import Operator, Sampling, Sensing
from .problem import Problem

_LEFT_OUT = 1.0  # for a missing value of no weight: unlike 0, a loss may take its logarithm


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
    matrices, values, weights = private_copies(matrices, values, weights)
    a, y = numeric("matrices", matrices, 3), numeric("values", values, 1)
    _check_lengths(matrices=a, values=y)
    shape = check_shape(a.shape[1:])
    dtype = _float_dtype(a, y)
    weights, valid = _weights(weights, y, dtype)
    stored = np.dtype(np.float32) if a.dtype.itemsize < 4 or a.dtype == np.float32 else dtype
    flat = jax.device_put(_finite("matrices", a, stored, weights)[0].reshape(len(a), -1))
    gain = _mean_square(flat, weights, dtype)
    valid &= require(jnp.isfinite(gain), f"the squares of matrices must be finite in {dtype}")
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
    rows, cols, values, weights = private_copies(rows, cols, values, weights)
    return completion_of(rows, cols, values, shape, weights, loss)


def completion_of(
    rows: Any, cols: Any, values: Any, shape: Any, weights: Any = None, loss: Loss | None = None
) -> Problem:
    """`completion` of arrays that nobody will write to, so that it may share their memory."""
    i, j, y = numeric("rows", rows, 1), numeric("cols", cols, 1), numeric("values", values, 1)
    _check_lengths(rows=i, cols=j, values=y)
    shape, dtype = check_shape(shape), _float_dtype(y)
    weights, valid = _weights(weights, y, dtype)
    i, rows_valid = _indices("rows", i, shape[0], weights)
    j, cols_valid = _indices("cols", j, shape[1], weights)
    return _problem(Sampling(i, j, shape), y, weights, dtype, loss, valid & rows_valid & cols_valid)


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
    counted, _ = _weights(weights, y, _float_dtype(y))
    y, valid = _wherever_counted(y, abs(y) == 1, counted, 1, "signs must be +1 or -1")
    link, link_valid = checked_link(logistic() if link is None else link)
    problem = completion(rows, cols, y, shape, loss=Partial(sign_loss, link), weights=weights)
    valid &= link_valid & jnp.isfinite(link(jnp.zeros((), problem.dtype)))  # a traced sigma
    return dataclasses.replace(problem, valid=problem.valid & valid)


def _weights(weights: Any, values: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """The checked weights, or None for equal ones."""
    if weights is None:
        return None, True
    weights = numeric("weights", weights, 1)
    _check_lengths(values=values, weights=weights)
    weights, valid = _finite("weights", weights, dtype, None)
    valid &= require(weights >= 0, "weights must not be negative", weights)
    valid &= require((weights > 0).any(), "there are no observations: every weight is zero")
    return weights, valid


def _wherever_counted(
    array: Any, good: Any, weights: Any, filler: Any, message: str, shown: Any = None
) -> tuple[Any, Any]:
    """`require` that `array` is `good`, except at a weight of zero, where `filler` stands in."""
    if weights is not None:
        xp = np if isinstance(good, np.ndarray) and isinstance(weights, np.ndarray) else jnp
        excused = ~good & xp.expand_dims(weights == 0, tuple(range(1, array.ndim)))
        if xp is jnp or excused.any():
            array, good = xp.where(excused, xp.asarray(filler, array.dtype), array), good | excused
    return array, require(good, message, array if shown is None else shown)


def _problem(
    operator: Operator, values: Any, weights: Any, dtype: np.dtype, loss: Loss | None, valid: Any
) -> Problem:
    values, finite = _finite("values", values, dtype, weights, _LEFT_OUT)
    if weights is None:
        weights = (np if isinstance(values, np.ndarray) else jnp).ones(len(values), dtype)
    with np.errstate(over="ignore"):
        scale = (operator.volume / weights.sum()).astype(dtype)
    in_range = (scale >= np.finfo(dtype).tiny) & (scale < np.inf)
    valid &= require(in_range, f"the weights' sum is out of the range of {dtype}; rescale them")
    values, weights, scale, valid = jax.device_put((values, weights, scale, valid & finite))
    return Problem(operator, values, weights, scale, _checked_loss(loss, dtype), valid)


def _checked_loss(loss: Loss | None, dtype: np.dtype) -> Loss:
    loss, scalar = as_pytree(loss or squared, "loss"), jax.ShapeDtypeStruct((), dtype)
    try:
        returned = jax.eval_shape(loss, scalar, scalar)
    except jax.errors.JAXTypeError as error:
        message = "loss must be written with jax.numpy, and with jnp.where in place of if"
        raise TypeError(message) from error
    except TypeError as error:
        raise TypeError(f"loss(prediction, value) failed on two scalars: {error}") from error
    if getattr(returned, "shape", None) != ():
        raise ValueError(f"loss(prediction, value) must return a scalar, not {returned}")
    return loss


@partial(jax.jit, static_argnums=2)
def _mean_square(rows: jax.Array, weights: Any, dtype: np.dtype) -> jax.Array:
    """A row at a time, which makes no copy of all."""
    squares = jax.lax.map(lambda row: jnp.mean(row.astype(dtype) ** 2), rows)
    return squares.mean(where=None if weights is None else weights > 0)


def _float_dtype(*arrays: Any) -> np.dtype:
    """The widest float among the inputs, at least float32; JAX's default for integers."""
    sizes = [x.dtype.itemsize for x in arrays if jnp.issubdtype(x.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) < 8 else np.float64)


def _finite(
    name: str, array: Any, dtype: np.dtype, weights: Any, filler: float = 0.0
) -> tuple[Any, Any]:
    with np.errstate(over="ignore"):
        cast = array.astype(dtype, copy=False)
    finite = cast.__array_namespace__().isfinite(cast)
    message = f"{name} must be finite in {dtype}"
    return _wherever_counted(cast, finite, weights, filler, message, array)


def _indices(name: str, index: Any, size: int, weights: Any) -> tuple[jax.Array, Any]:
    if index.dtype.kind not in "iu":
        raise ValueError(f"{name} must be integers, not {index.dtype}")
    last = min(size - 1, jnp.iinfo(index.dtype).max)
    message = f"{name} has an index out of range 0..{size - 1}"
    index, valid = _wherever_counted(index, (index >= 0) & (index <= last), weights, 0, message)
    return jax.device_put(index.astype(np.int32, copy=False)), valid


def _check_lengths(**arrays: Any) -> None:
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"unequal lengths: {lengths}")
    if 0 in lengths.values():
        raise ValueError("there are no observations")
