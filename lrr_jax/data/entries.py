"""Observed cells with the user's own labels."""

from dataclasses import dataclass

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
