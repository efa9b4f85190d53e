"""The lowest and the highest value to predict, for all columns or for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .labels import locate

# Two numbers; or two arrays with an element for each column and a last one for unseen columns.
Bounds = tuple[Any, Any]


def check_bounds(bounds: Any, labels: pd.Index) -> Bounds | None:
    if bounds is None:
        return None
    low, high = np.full(len(labels) + 1, -np.inf), np.full(len(labels) + 1, np.inf)
    try:
        if isinstance(bounds, Mapping):
            for label, (first, last) in bounds.items():
                j = _position(label, labels)
                low[j], high[j] = _or(first, -np.inf), _or(last, np.inf)
        else:
            first, last = bounds
            if np.ndim(first) == np.ndim(last) == 0:
                low, high = np.array(_or(first, -np.inf), float), np.array(_or(last, np.inf), float)
            else:
                low[:-1] = _by_column(first, labels, -np.inf)
                high[:-1] = _by_column(last, labels, np.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be (lowest, highest), each a number or one for each column, or a "
            f"mapping from columns to such pairs: {error}"
        ) from None
    if not np.all(low < high):
        raise ValueError(f"bounds must be (lowest, highest), not {bounds!r}")
    return (low, high) if low.ndim else (float(low), float(high))


def _position(label: Any, labels: pd.Index) -> int:
    if (position := int(locate(label, labels, "column"))) < 0:
        raise ValueError(f"the data have no column {label!r}")
    return position


def _or(bound: Any, none: float) -> Any:
    return none if bound is None else bound


def _by_column(bound: Any, labels: pd.Index, none: float) -> np.ndarray:
    if isinstance(bound, pd.Series):
        found = np.full(len(labels), none)
        found[[_position(label, labels) for label in bound.index]] = bound
        return found
    if np.ndim(bound) and len(bound) != len(labels):
        raise ValueError(f"there are {len(bound)} for {len(labels)} columns")
    return np.asarray(_or(bound, none), float)


def bounds_at(bounds: Bounds | None, cols: np.ndarray) -> Bounds:
    if bounds is None:
        return -np.inf, np.inf
    low, high = bounds
    if not np.ndim(low):
        return bounds
    cols = np.minimum(cols, len(low) - 1)  # a column that came later counts as unseen
    return low[cols], high[cols]
