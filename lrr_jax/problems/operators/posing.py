"""From an operator and its values to a `Problem`."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ..arithmetic import complex_dtype
from ..factors import Factors
from ..interface import Operator
from ..losses import Loss
from ..observations import assembled, checked_weights
from ..problem import Problem
from .probing import estimated_gains

FFT_AXES = 3  # the most that XLA transforms at once


def posed(
    operator: Operator,
    values: Any,
    dtype: np.dtype,
    *,
    loss: Loss | None = None,
    weights: Any = None,
    valid: Any = True,
) -> Problem:
    """The problem for an X of this `dtype`. The operator's gains are estimated if it has none."""
    predictions = jax.eval_shape(type(operator).measure, operator, like(operator.shape, dtype))
    if predictions.shape != values.shape:
        raise ValueError(f"the values must have shape {predictions.shape}, not {values.shape}")
    weights, weights_valid = checked_weights(weights, values, dtype)
    gains = operator.row_gains
    if gains is None:
        gains = estimated_gains(operator, True if weights is None else weights > 0, dtype)
    gains = jax.tree.map(lambda x: x.astype(np.finfo(dtype).dtype), gains)
    operator = jax.device_put(dataclasses.replace(operator, row_gains=lax.stop_gradient(gains)))
    kind = {"is_complex": dtype.kind == "c", "psd": operator.psd}
    valid &= weights_valid
    return assembled(operator, values, weights, predictions.dtype, loss, valid, **kind)


def matrix_dtype(asked: DTypeLike | None, found: np.dtype, is_complex: bool = False) -> np.dtype:
    """That of X: the one `asked` for, or else the one `found` in the input."""
    if asked is None:
        return complex_dtype(found) if is_complex else found
    if np.dtype(asked).name not in ("float32", "float64", "complex64", "complex128"):
        raise ValueError(f"dtype must be float or complex, of 32 or 64 bits, not {np.dtype(asked)}")
    return jax.dtypes.canonicalize_dtype(asked)


def like(shape: tuple[int, int], dtype: np.dtype, rank: int = 1) -> Factors:
    """Stands in for factors where only their shapes matter."""
    return Factors(*(jax.ShapeDtypeStruct((d, rank), dtype) for d in shape))  # type: ignore[arg-type]
