"""Finds observations that fall into blocks with no row or column in common."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ...data.entries import Entries
from ...data.messages import warn
from .processes import ONE_PROCESS, Processes

_STRAY_SHARE = 0.02  # of the largest block may lie in all the others
_STRAY_BLOCK = 20  # entries may lie in any one of those
_SAMPLED = 4  # entries for each row and column: enough to join nearly all of a connected matrix


def warn_if_disconnected(entries: Entries, processes: Processes = ONE_PROCESS) -> None:
    """Warn of separate blocks, but not of the few stray cells that sparse data always have."""
    sizes = _block_sizes(entries, processes)
    largest, others = sizes[0], sizes[1:]
    outside = others.sum()
    if outside and (outside >= _STRAY_SHARE * largest or others[0] >= _STRAY_BLOCK):
        warn(
            f"the observations fall into {len(sizes):,} disconnected blocks that share no row or "
            f"column ({outside:,} of {sizes.sum():,} lie outside the largest); "
            "the data say nothing about how one block relates to another"
        )


def _block_sizes(entries: Entries, processes: Processes = ONE_PROCESS) -> np.ndarray:
    """The entries in each block, largest first."""
    (d1, d2), rows, cols = entries.shape, entries.rows, entries.cols
    own_counts = np.diff(entries.spans(np.arange(d1))).ravel()
    # A sample of the entries joins nearly everything; only those that it leaves apart can add.
    step = max(1, len(rows) // (_SAMPLED * (d1 + d2)))
    block = _join(rows[::step], cols[::step] + d1, d1 + d2)
    if step > 1:
        outside = block != np.bincount(block).argmax()
        apart = np.flatnonzero(outside[:d1].repeat(own_counts) | outside[d1:][cols])
        block = _join(block[rows[apart]], block[cols[apart] + d1], d1 + d2)[block]
    if processes.are_several:  # each row and column is joined to one of its block in every share
        _, firsts, numbers = np.unique(block, return_index=True, return_inverse=True)
        leaders = processes.gather(firsts[numbers])
        block = _join(np.tile(np.arange(d1 + d2), len(leaders)), np.concatenate(leaders), d1 + d2)
    sizes = np.bincount(block[:d1], entries.counts[0]).astype(int)
    return np.sort(sizes[sizes > 0])[::-1]


def _join(left: np.ndarray, right: np.ndarray, size: int) -> np.ndarray:
    graph = scipy.sparse.coo_array((np.ones(len(left)), (left, right)), (size, size))
    return connected_components(graph, directed=False)[1]
