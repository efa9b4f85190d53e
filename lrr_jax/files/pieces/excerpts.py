"""A few thousand records that stand for a whole file.

An excerpt has the first and the last records, and of those between, the first of each sort with
the number that it stands for. The rules for a whole file then give it the same layout, the same
notes and the same errors as they would give the file.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ..grid import Grid

EDGE = 1500  # records with content at either end: more than any rule takes as its sample


def extents(grid: Grid) -> np.ndarray:
    """The number of cells in each record, up to its last that is not blank."""
    if grid.names is not None:  # a format with named columns has no blank lines
        return grid.widths
    found = np.zeros(len(grid.widths), np.int32)
    blank = np.arange(len(found))
    for j in reversed(range(len(grid.columns))):
        if len(blank):
            is_blank = grid.is_blank(j, blank)
            found[blank[~is_blank]] = j + 1
            blank = blank[is_blank]
    return found


def excerpt(grid: Grid, has_content: np.ndarray, traits: Sequence[np.ndarray], start: int) -> Grid:
    """Records of one sort agree in all `traits`. The table starts on line `start` or later."""
    filled = np.flatnonzero(has_content & (grid.lines >= start))
    is_kept = np.zeros(len(grid.lines) + 1, bool)
    # What follows a record is kept too, since a blank line sets a title apart.
    is_kept[np.concatenate([filled[:EDGE], filled[:EDGE] + 1, filled[-EDGE:]])] = True
    is_kept = is_kept[:-1]
    sorts = (grid.lines >= start).astype(np.int64)
    for trait in traits:
        sorts = sorts * (int(trait.max()) + 1) + trait
    between = np.flatnonzero(~is_kept)
    sorts, distinct = pd.factorize(sorts[between])
    # Sorts are numbered as they appear, so each one's first record raises the running maximum.
    firsts = between[np.searchsorted(np.maximum.accumulate(sorts), np.arange(len(distinct)))]
    weights = np.ones(len(is_kept), np.int64) if grid.weights is None else grid.weights.copy()
    weights[firsts] = np.bincount(sorts, grid.weights_of(between))
    is_kept[firsts] = True
    kept = np.flatnonzero(is_kept)
    columns = [column.take(kept) for column in grid.columns]
    return replace(
        grid,
        columns=columns,
        widths=grid.widths[kept],
        lines=grid.lines[kept],
        weights=weights[kept],
    )


def widened(grid: Grid, width: int) -> Grid:
    if width <= len(grid.columns):
        return grid
    blank = pa.chunked_array([pa.repeat("", len(grid.widths))])
    return replace(grid, columns=grid.columns + [blank] * (width - len(grid.columns)))


def joined(excerpts: Sequence[Grid]) -> Grid:
    width = max(len(grid.columns) for grid in excerpts)
    pieces = zip(*(widened(grid, width).columns for grid in excerpts), strict=True)
    return replace(
        excerpts[0],
        columns=[pa.chunked_array([c for x in piece for c in x.chunks]) for piece in pieces],
        widths=np.concatenate([grid.widths for grid in excerpts]),
        lines=np.concatenate([grid.lines for grid in excerpts]),
        weights=np.concatenate([grid.weights for grid in excerpts if grid.weights is not None]),
    )
