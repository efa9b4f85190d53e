"""Arrays, frames, sparse matrices and triples as `Entries`."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ..kernels.sort import sort_entries
from .entries import Entries, count, counted
from .matrices import sparse_entries
from .notices import warn

_TRIPLES = "for a long table, pass the tuple (rows, cols, values)"


def to_entries(data: Any) -> Entries:
    """The observed cells of `data`: finite, each pair once, sorted by row and then by column."""
    return in_order(gather(data))


def gather(data: Any) -> Entries:
    """The observed cells of `data`, as they come."""
    if isinstance(data, str | os.PathLike):
        raise TypeError("expected data, not a path: pass read_entries(path) or read_table(path)")
    if isinstance(data, Entries):
        entries = _checked(data)
    elif isinstance(data, tuple):
        entries = _from_triples(data)
    elif scipy.sparse.issparse(data):
        entries = _from_sparse(data)
    else:
        entries = _from_table(data)
    return _observed(entries)


def has_labels(data: Any) -> bool:
    """Whether `data` names its rows and columns, so that results should be frames."""
    return isinstance(data, tuple | Entries) or hasattr(data, "columns")


def _numbers(values: Any, name: str) -> np.ndarray:
    """Floats with NaN for every kind of gap; single precision only if it came that way."""
    array = np.asarray(values)
    if np.ma.isMaskedArray(values):
        gap: Any = np.nan if array.dtype.kind in "biuf" else None
        array = np.where(np.ma.getmaskarray(values), gap, array)
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
        text = next((x for x in array.flat if isinstance(x, str | bytes)), None)
        if text is not None:
            raise ValueError(f"{name} must hold numbers, not text such as {text!r}; {_TRIPLES}")
    elif array.dtype.kind in "cmMSUT":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    try:
        return array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def _from_table(table: Any) -> Entries:
    if hasattr(table, "to_pandas"):  # Arrow, Polars and xarray
        table = table.to_pandas()
    if isinstance(table, pd.DataFrame):
        columns = [_numbers(column, f"column {name!r}") for name, column in table.items()]
        cells = np.column_stack(columns) if columns else np.empty(table.shape)
        labels = table.index, table.columns
        kinds = [dtype.kind for dtype in table.dtypes]
        if len(kinds) == 3 and set(kinds[:2]) <= set("iu") and not np.isnan(cells).any():
            warn(f"this frame of three columns has no gaps and is read as a matrix; {_TRIPLES}")
    else:
        cells = _numbers(table, "the data")
        if cells.ndim != 2:
            raise ValueError(f"the data must have 2 dimensions, not shape {cells.shape}")
        labels = pd.RangeIndex(cells.shape[0]), pd.RangeIndex(cells.shape[1])
    rows, cols = np.nonzero(~np.isnan(cells))
    return Entries(rows, cols, cells[rows, cols], *labels)


def _from_sparse(matrix: Any) -> Entries:
    if matrix.ndim != 2:
        raise ValueError(f"the data must have 2 dimensions, not shape {matrix.shape}")
    entries = sparse_entries(matrix)
    return dataclasses.replace(entries, values=_numbers(entries.values, "the matrix"))


def _from_triples(triples: tuple[Any, ...]) -> Entries:
    if len(triples) != 3 or not all(map(pd.api.types.is_list_like, triples)):
        raise ValueError("a tuple must be three sequences: (rows, cols, values)")
    values = _numbers(triples[2], "values")
    if values.ndim != 1 or not len(triples[0]) == len(triples[1]) == len(values):
        lengths = [len(triples[0]), len(triples[1]), *values.shape]
        raise ValueError(f"rows, cols and values must be flat and equally long, not {lengths}")
    rows, row_labels, row_counts = _encode(triples[0], "rows")
    cols, col_labels, col_counts = _encode(triples[1], "cols")
    return counted(Entries(rows, cols, values, row_labels, col_labels), row_counts, col_counts)


def as_index(labels: Any) -> pd.Index:
    """A flat sequence of labels as an index, each label keeping its type."""
    if np.ma.isMaskedArray(labels):
        labels = labels.tolist()
    elif hasattr(labels, "__array__") and not isinstance(labels, pd.Index | pd.Series):
        labels = np.asarray(labels)
    return labels if isinstance(labels, pd.Index) else pd.Index(labels, copy=False)


def _encode(labels: Any, name: str) -> tuple[np.ndarray, pd.Index, np.ndarray]:
    """Each label's position among the distinct labels, those in order, and their counts."""
    index = as_index(labels)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind == "i" and len(index):
        ids = index.to_numpy()
        if ids.min() >= 0 and (top := int(ids.max())) <= 4 * len(ids):  # a table beats hashing
            counts = count(ids, top + 1)
            used = counts > 0
            codes = ids if used.all() else (np.cumsum(used, dtype=np.int32) - 1)[ids]
            return codes, pd.Index(np.flatnonzero(used), name=index.name), counts[used]
    try:
        codes, distinct = index.factorize(sort=True)
    except TypeError:  # labels of kinds that have no order
        codes, distinct = index.factorize()
    if (codes < 0).any():
        raise ValueError(f"{name} has a missing label at position {np.argmin(codes)}")
    return codes, distinct.set_names(index.names), count(codes, len(distinct))


def _checked(entries: Entries) -> Entries:
    for codes, size in zip((entries.rows, entries.cols), entries.shape, strict=True):
        if len(codes) != len(entries.values) or ((codes < 0) | (codes >= size)).any():
            raise ValueError("the entries' positions do not match their values and labels")
    return dataclasses.replace(entries, values=_numbers(entries.values, "values"))


def _cell(entries: Entries, n: Any) -> str:
    (row,), (col,) = entries.row_labels[[entries.rows[n]]], entries.col_labels[[entries.cols[n]]]
    return f"row {row!r}, column {col!r}"


def _observed(entries: Entries) -> Entries:
    keep = np.isfinite(entries.values)
    if keep.all():
        return entries
    if (infinite := np.isinf(entries.values)).any():
        where = _cell(entries, infinite.argmax())
        raise ValueError(f"the value at {where} is infinite; mark a missing value with NaN")
    rows, cols, values = entries.rows[keep], entries.cols[keep], entries.values[keep]
    return dataclasses.replace(entries, rows=rows, cols=cols, values=values)


def in_order(entries: Entries) -> Entries:
    """Sorted, which the kernels run fastest on, with the repeats of a pair averaged."""
    counts = entries.counts
    rows, cols, values = sort_entries(entries.rows, entries.cols, entries.values, entries.shape)
    entries = dataclasses.replace(entries, rows=rows, cols=cols, values=values)
    repeated = (cols[1:] == cols[:-1]) & (rows[1:] == rows[:-1])
    if not repeated.any():
        return counted(entries, *counts)
    first = np.flatnonzero(np.append(True, ~repeated))
    copies = np.diff(first, append=len(values))
    warn(
        f"{(copies > 1).sum():,} pair(s) given more than once were averaged, "
        f"such as {_cell(entries, repeated.argmax())}"
    )
    means = (np.add.reduceat(values, first, dtype=np.float64) / copies).astype(values.dtype)
    return dataclasses.replace(entries, rows=rows[first], cols=cols[first], values=means)
