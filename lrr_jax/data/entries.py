"""Observed cells with the user's own labels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Entries:
    """Cell `(row_labels[rows[n]], col_labels[cols[n]])` holds `values[n]`; NaN is missing."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    row_labels: pd.Index
    col_labels: pd.Index

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_labels), len(self.col_labels)

    @cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of entries in each row, and in each column."""
        return count(self.rows, self.shape[0]), count(self.cols, self.shape[1])


def counted(entries: Entries, row_counts: np.ndarray, col_counts: np.ndarray) -> Entries:
    """`entries`, told the `counts` that came free with making them."""
    vars(entries)["counts"] = row_counts, col_counts
    return entries


def count(codes: np.ndarray, size: int) -> np.ndarray:
    """How often each code occurs."""
    step = max(1 << 18, 4 * size)  # in pieces, since bincount first copies them to 64 bits
    pieces = (np.bincount(codes[n : n + step], minlength=size) for n in range(0, len(codes), step))
    return sum(pieces, np.zeros(size, int))
