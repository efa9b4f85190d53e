"""Finds observations that fall into blocks with no row or column in common."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..data.entries import Entries
from ..data.notices import warn


def warn_if_disconnected(entries: Entries) -> None:
    """Sparse data always have a few stray cells; those are as good as unseen, and pass."""
    sizes = _block_sizes(entries)
    outside = sizes[1:].sum()
    if outside and (outside >= 0.02 * sizes[0] or sizes[1] >= 20):
        warn(
            f"the observations fall into {len(sizes):,} disconnected blocks that share no row or "
            f"column ({outside:,} of {sizes.sum():,} lie outside the largest); "
            "the data say nothing about how one block relates to another"
        )


def _block_sizes(entries: Entries) -> np.ndarray:
    """The entries in each block, largest first."""
    (d1, d2), rows, cols = entries.shape, entries.rows, entries.cols
    # A sample of the entries joins nearly everything; only those that it leaves apart can add.
    step = max(1, len(rows) // (4 * (d1 + d2)))
    block = _join(rows[::step], cols[::step] + d1, d1 + d2)
    if step > 1:
        outside = block != np.bincount(block).argmax()
        apart = np.flatnonzero(outside[:d1].repeat(entries.counts[0]) | outside[d1:][cols])
        block = _join(block[rows[apart]], block[cols[apart] + d1], d1 + d2)[block]
    sizes = np.bincount(block[:d1], entries.counts[0]).astype(int)
    return np.sort(sizes[sizes > 0])[::-1]


def _join(left: np.ndarray, right: np.ndarray, size: int) -> np.ndarray:
    graph = scipy.sparse.coo_array((np.ones(len(left)), (left, right)), (size, size))
    return connected_components(graph, directed=False)[1]
