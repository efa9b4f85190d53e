"""Host arrays in the form that the kernels run fastest on: sorted, and shared with JAX."""

import contextlib
import ctypes
import mmap

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import coo_array

from .dispatch import library


def shareable(size: int, dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a page, which JAX on a CPU takes without a copy."""
    pages = mmap.mmap(-1, max(1, size * np.dtype(dtype).itemsize), access=mmap.ACCESS_COPY)
    with contextlib.suppress(AttributeError, OSError):  # only Linux has them, and not always
        pages.madvise(mmap.MADV_HUGEPAGE)  # as NumPy does: first touches take a fraction as long
    return np.frombuffer(pages, dtype, size)


def sort_entries(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, ...]:
    """Copies, by row and then by column. Repeats keep their order."""
    rows, cols = (np.ascontiguousarray(x, np.int32) for x in (rows, cols))
    native, size = library(), len(values)
    if native and values.dtype in (np.float32, np.float64) and len(rows) == len(cols) == size:
        given = rows, cols, np.ascontiguousarray(values)
        result = tuple(shareable(size, x.dtype) for x in given)
        arrays = (ctypes.c_void_p * 6)(*(x.ctypes.data for x in given + result))
        native.lrr_sort.restype = ctypes.c_bool
        if native.lrr_sort(*map(ctypes.c_int64, (size, *shape, values.itemsize)), arrays):
            return result
    cells = coo_array((values, (rows, cols)), shape)
    cells.has_canonical_format = True  # or SciPy would sum the repeats
    matrix = cells.tocsc().tocsr()  # two counting sorts: a third of the time of NumPy's sorts
    rows = np.arange(shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.int32, copy=False), matrix.data
