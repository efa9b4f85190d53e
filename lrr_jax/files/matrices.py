"""Matrices with no labels, dense or sparse, as entries."""

from collections.abc import Sequence

import numpy as np

from ..data.limits import check_shape
from .grid import Options
from .values import read_markers


def check_matrix(shape: Sequence[int], *, dense: bool) -> None:
    if len(shape) != 2:
        raise ValueError(f"the array has shape {tuple(shape)}, and a matrix has two axes")
    check_shape(*shape, dense=dense)
    if 0 in shape:
        raise ValueError(f"the matrix is empty: its shape is {shape[0]:,} x {shape[1]:,}")


def without_markers(values: np.ndarray, options: Options) -> np.ndarray:
    """The values in double precision, with NaN for those that mark a gap."""
    _, markers = read_markers(options)
    with np.errstate(over="ignore"):
        if values.dtype.kind == "f":  # -999.9 in single precision is another number
            rounded = markers.astype(values.dtype)
            markers = np.where(np.isfinite(rounded) & (rounded != 0), rounded, markers)
        numbers = values.astype(np.float64)
    numbers[np.isin(values, markers)] = np.nan
    if np.isinf(numbers).any():
        raise ValueError("a value is not finite; correct it, or name it with `missing`")
    return numbers
