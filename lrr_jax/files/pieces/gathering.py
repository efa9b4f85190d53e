"""The entries of a file's pieces, gathered in arrays that are allocated once."""

import ctypes
import sys
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ...data.entries import Entries
from ...data.limits import HUGE, check_bytes, check_shape

# Merging hashes the known labels again, so new ones wait until they take this many times the bytes.
_WAITING_RATIO = 4
_MIN_WAITING = 1 << 25
_CHECKED = 1 << 20  # values at a time
_EXACT_SINGLES = 2**24  # float32 holds every whole number up to this


class Coded(NamedTuple):
    codes: np.ndarray
    words: pa.Array


class Batch(NamedTuple):
    """The entries of one piece."""

    rows: Coded
    cols: Coded
    values: np.ndarray


class _Side:
    """The row or the column of each entry, numbered in the order in which the labels appear."""

    def __init__(self, capacity: int) -> None:
        self.codes = np.empty(capacity, np.int32)
        self.words = pa.array([], pa.large_string())
        self.waiting: list[tuple[slice, pa.Array]] = []  # pieces that still have their own codes
        self.waiting_bytes = 0

    def add(self, place: slice, piece: Coded) -> None:
        self.codes[place] = piece.codes
        self.waiting.append((place, piece.words.cast(pa.large_string())))
        self.waiting_bytes += piece.words.nbytes
        if self.waiting_bytes > max(_WAITING_RATIO * self.words.nbytes, _MIN_WAITING):
            self.merge()

    def merge(self) -> None:
        merged = pa.concat_arrays([self.words, *(x for _, x in self.waiting)]).dictionary_encode()
        new, start = merged.indices.to_numpy(), len(self.words)
        for place, words in self.waiting:
            self.codes[place] = new[start : start + len(words)][self.codes[place]]
            start += len(words)
        self.words, self.waiting, self.waiting_bytes = merged.dictionary, [], 0
        check_bytes(self.words.nbytes)

    def first(self, count: int, name: Hashable) -> tuple[np.ndarray, pd.Index]:
        self.merge()
        codes = self.codes[:count]
        return codes, pd.Index(self.words[: codes.max() + 1].to_pandas(), name=name)


class Gathered:
    """Room for `capacity` entries, which takes memory only as it is filled."""

    def __init__(self, capacity: int) -> None:
        self.rows, self.cols = _Side(capacity), _Side(capacity)
        self.values: np.ndarray = np.empty(capacity, np.float32)  # until one needs more
        self.count = 0

    def add(self, batch: Batch) -> None:
        place = slice(self.count, self.count + len(batch.values))
        if place.stop > len(self.values):
            raise ValueError("the file grew while it was read")
        self.rows.add(place, batch.rows)
        self.cols.add(place, batch.cols)
        if self.values.dtype == np.float32 and len(_inexact(batch.values)):
            narrow, self.values = self.values, np.empty(len(self.values))
            self.values[: self.count] = narrow[: self.count]
        self.values[place] = batch.values
        self.count = place.stop

    def entries(self, count: int, row_name: Hashable, col_name: Hashable) -> Entries:
        """The first `count` entries; any after them are totals."""
        rows, row_labels = self.rows.first(count, row_name)
        cols, col_labels = self.cols.first(count, col_name)
        check_shape(len(row_labels), len(col_labels), dense=False)
        values = self.values[:count]
        is_single = count >= HUGE and (values.dtype == np.float32 or _keep_their_digits(values))
        release_memory()
        values = values.astype(np.float32 if is_single else np.float64, copy=False)
        return Entries(rows, cols, values, row_labels, col_labels)


def release_memory() -> None:
    """Give back what the pieces took. Arrow and the GNU C library each keep hundreds of MB."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _inexact(values: np.ndarray) -> np.ndarray:
    """The values that float32 rounds."""
    with np.errstate(over="ignore"):
        return values[(values.astype(np.float32) != values) & ~np.isnan(values)]


def _keep_their_digits(values: np.ndarray) -> bool:
    """Whether each value is a float32, or is what its nearest float32 is printed as, like 3.7."""
    for start in range(0, len(values), _CHECKED):
        rounded = pd.unique(_inexact(values[start : start + _CHECKED]))
        if np.any(np.abs(rounded) > _EXACT_SINGLES):
            return False
        printed = pa.array(rounded.astype(np.float32)).cast(pa.string())
        if not np.array_equal(printed.cast(pa.float64()).to_numpy(), rounded):
            return False
    return True
