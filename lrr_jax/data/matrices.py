"""Matrices with no labels, dense or sparse, as entries."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .entries import Entries
from .grid import Options
from .limits import check_shape
from .notices import warn
from .values import read_markers


def check_matrix(shape: Sequence[int], *, dense: bool) -> None:
    if len(shape) != 2:
        raise ValueError(f"the array has shape {tuple(shape)}, and a matrix has two axes")
    check_shape(*shape, dense=dense)
    if 0 in shape:
        raise ValueError(f"the matrix is empty: its shape is {shape[0]:,} x {shape[1]:,}")


def listed_entries(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, shape: Sequence[int], first: int = 0
) -> Entries:
    row_labels, col_labels = (pd.RangeIndex(first, first + side) for side in shape)
    return Entries(rows, cols, values, row_labels, col_labels)


def dense_entries(matrix: np.ndarray, first: int = 0) -> Entries:
    rows, cols = np.nonzero(~np.isnan(matrix))
    return listed_entries(rows, cols, matrix[rows, cols], matrix.shape, first)


def sparse_entries(matrix: Any) -> Entries:
    """What a SciPy matrix stores, zeros and repeated pairs included, but not its padding."""
    stored = matrix.tocoo()
    rows, cols, values = stored.row, stored.col, stored.data
    # These layouts pad each diagonal or block with zeros, which nobody observed.
    if matrix.format == "dia" or (matrix.format == "bsr" and matrix.blocksize != (1, 1)):
        kept = values != 0
        rows, cols, values = rows[kept], cols[kept], values[kept]
        if len(values) < matrix.nnz:
            warn(
                f"the zeros in a {matrix.format.upper()} matrix cannot be told from its padding, "
                "and count as gaps; to observe a 0, store the matrix as COO, CSR or CSC"
            )
    return listed_entries(rows, cols, values, matrix.shape)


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
