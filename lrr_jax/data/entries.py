"""Observed cells with the user's own labels."""

from dataclasses import InitVar, dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

_PIECE = 1 << 18  # codes counted at a time, since bincount first copies them to 64 bits
_PIECE_PER_COUNT = 4  # or this many for each count, so that adding up the pieces costs little


@dataclass(frozen=True, eq=False)
class Entries:
    """Cell `(row_labels[rows[n]], col_labels[cols[n]])` holds `values[n]`; NaN is missing."""

    rows: Int[np.ndarray, " n"]
    cols: Int[np.ndarray, " n"]
    values: Float[np.ndarray, " n"]
    row_labels: pd.Index
    col_labels: pd.Index
    # The `counts`, if they came free with making the entries. `replace` does not carry them over.
    known_counts: InitVar[tuple[np.ndarray, np.ndarray] | None] = None

    def __post_init__(self, known_counts: tuple[np.ndarray, np.ndarray] | None) -> None:
        if known_counts is not None:
            object.__setattr__(self, "counts", known_counts)  # as the class is frozen

    def check(self) -> None:
        """Refuse stored entries that lie outside their labels, or that are not sorted."""
        rows, cols = self.rows, self.cols
        for codes, size in zip((rows, cols), self.shape, strict=True):
            if codes.min(initial=0) < 0 or codes.max(initial=-1) >= size:
                raise ValueError("its entries do not fit its labels")
        if not np.all((rows[1:] > rows[:-1]) | ((rows[1:] == rows[:-1]) & (cols[1:] > cols[:-1]))):
            raise ValueError("its entries are out of order")  # `spans` bisects them

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_labels), len(self.col_labels)

    @cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of entries in each row, and in each column."""
        return count(self.rows, self.shape[0]), count(self.cols, self.shape[1])

    @property
    def size(self) -> int:
        """The number of entries, with those of any other processes that the `counts` include."""
        return int(self.counts[1].sum())

    def with_counts(self, rows: np.ndarray, cols: np.ndarray) -> "Entries":
        labels = self.row_labels, self.col_labels
        return Entries(self.rows, self.cols, self.values, *labels, (rows, cols))

    def spans(self, rows: np.ndarray) -> np.ndarray:
        """Where each of these rows starts and ends among sorted entries; -1 has none."""
        return np.searchsorted(self.rows, np.add.outer(rows, [0, 1]).astype(self.rows.dtype))

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """The positions of the entries in these rows, among sorted entries."""
        first, last = self.spans(rows).T
        lengths = last - first
        return np.arange(lengths.sum()) + (last - lengths.cumsum()).repeat(lengths)

    def select(self, which: np.ndarray) -> "Entries":
        rows, cols, values = self.rows[which], self.cols[which], self.values[which]
        return Entries(rows, cols, values, self.row_labels, self.col_labels)

    @cached_property
    def column_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's lowest and highest value; infinity and its negative for an empty one."""
        low, high = (np.full(self.shape[1], x, self.values.dtype) for x in (np.inf, -np.inf))
        np.minimum.at(low, self.cols, self.values)
        np.maximum.at(high, self.cols, self.values)
        return low, high

    def without(self, positions: np.ndarray) -> "Entries":
        if not len(positions):
            return self
        rows, cols, values = (np.delete(x, positions) for x in (self.rows, self.cols, self.values))
        return Entries(rows, cols, values, self.row_labels, self.col_labels)

    def dense(self) -> np.ndarray:
        """The matrix with NaN for its gaps, if no pair stands twice."""
        matrix = np.full(self.shape, np.nan, self.values.dtype)
        matrix[self.rows, self.cols] = self.values
        return matrix


def count(codes: np.ndarray, size: int) -> np.ndarray:
    """How often each code occurs."""
    step = max(_PIECE, _PIECE_PER_COUNT * size)
    pieces = (np.bincount(codes[n : n + step], minlength=size) for n in range(0, len(codes), step))
    return sum(pieces, np.zeros(size, int))
