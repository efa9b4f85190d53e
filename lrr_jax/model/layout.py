"""The third stage of `fit`: standardised entries as the problem that compiled solvers take."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import jax
import numpy as np

from ..data.entries import Entries
from ..kernels.runtime import computing_in, widest_float
from ..kernels.sort import shareable
from ..problems.models import completion_of
from ..problems.operators import Sampling
from ..problems.problem import Problem
from ..solvers.sharding import AXIS
from ..solvers.variational.gaussians import BIASES
from ..solvers.variational.likelihoods.logistic import logistic_loss
from .estimate import slots
from .scaling import DOUBLE_ENTRIES, Scaling
from .team import ALONE, Team

_DOUBLE_NUMBERS = 10**7  # in the covariances, up to which double precision costs little memory
# Padding costs a little time in every sweep, and saves a compilation for each similar size.
LEAST_SIDE, _LEAST_LENGTH = 64, 1024
_MOST_ROUNDED = 32  # times the least size; beyond it, sweeps over padding would cost too much
_FEW_NUMBERS = 1 << 20  # in the covariances, up to which the optimiser costs more than it saves
_ENTRIES_A_ROW, _ENTRIES_A_COLUMN = 32, 128  # the kernels' time for these is that of XLA's loops


@dataclass(frozen=True)
class Sizes:
    """All that a compiled program depends on. Small sizes are rounded up, to share programs."""

    shape: tuple[int, int]
    length: int  # of the entries of one process
    room: int
    dtype: type
    binary: bool
    team: Team

    @classmethod
    def of(cls, entries: Entries, room: int, binary: bool, team: Team = ALONE) -> Self:
        d1, d2 = (int(np.count_nonzero(counts)) + 1 for counts in entries.counts)
        numbers = (d1 + d2) * (room + BIASES) ** 2 / 2
        small = entries.size <= DOUBLE_ENTRIES and numbers <= _DOUBLE_NUMBERS
        dtype = widest_float() if small else np.float32
        shape = _rounded(d1, LEAST_SIDE), _rounded(d2, LEAST_SIDE)
        longest = max(team.each(-(-len(entries.values) // team.local_devices)))
        length = _rounded(int(longest), _LEAST_LENGTH) * team.local_devices
        return cls(shape, length, room, dtype, binary, team)

    @property
    def kernels_dominate(self) -> bool:
        """Whether a sweep leaves little to XLA: beside the kernels, or beside its optimiser."""
        d1, d2 = self.shape
        is_small = (d1 + d2) * (self.room + BIASES) ** 2 <= _FEW_NUMBERS
        return is_small or self.length >= _ENTRIES_A_ROW * d1 + _ENTRIES_A_COLUMN * d2

    def scope(self) -> AbstractContextManager[None]:
        """What the solvers must run in."""
        return computing_in(self.dtype)

    def problem(self, rows: Any, cols: Any, values: Any, weights: Any = None) -> Problem:
        loss = logistic_loss() if self.binary else None
        if self.team.mesh is None:
            return completion_of(rows, cols, values, self.shape, weights, loss)
        # Each device gets its piece straight from the host, so that none ever holds them all.
        like = jax.device_get(completion_of(rows[:1], cols[:1], values[:1], self.shape, None, loss))
        rows, cols, values, weights = map(self.team.shared_out, (rows, cols, values, weights))
        operator = Sampling(rows, cols, self.shape)
        return replace(like, operator=operator, values=values, weights=weights, axis=(AXIS,))


@dataclass(frozen=True, eq=False)
class Layout:
    """Sorted entries, and their standardised problem, whose rows and columns are slots."""

    entries: Entries
    scaling: Scaling
    sizes: Sizes
    row_slots: np.ndarray
    col_slots: np.ndarray
    problem: Problem

    def with_room(self, room: int) -> "Layout":
        """The padding stays, and so does the problem unless it now calls for single precision."""
        dtype = Sizes.of(self.entries, room, self.sizes.binary, self.sizes.team).dtype
        sizes = replace(self.sizes, room=room, dtype=dtype)
        if sizes.dtype == self.sizes.dtype:
            return replace(self, sizes=sizes)
        return lay_out(self.entries, self.scaling, sizes, self.col_slots)

    def without(self, held: np.ndarray) -> "Layout":
        """With no weight on the entries that `held` marks. They keep their slots."""
        weights = pad((~held).astype(self.sizes.dtype), self.sizes.length, "constant")
        with self.sizes.scope():
            problem = replace(self.problem, weights=self.sizes.team.shared_out(weights))
        return replace(self, problem=problem)


def lay_out(entries: Entries, scaling: Scaling, sizes: Sizes, col_slots: np.ndarray) -> Layout:
    """Leave out the empty rows and columns, and pad with entries of no weight."""
    row_slots = slots(entries.counts[0])
    rows, cols = _by_slot(entries.rows, row_slots), _by_slot(entries.cols, col_slots)
    values, weights = (
        scaling.standardise(entries, sizes.dtype),
        shareable(sizes.length, sizes.dtype),
    )
    weights[: len(values)] = 1
    rows, cols, values = (pad(x, sizes.length) for x in (rows, cols, values))
    with sizes.scope():
        problem = sizes.problem(rows, cols, values, weights)
    return Layout(entries, scaling, sizes, row_slots, col_slots, problem)


def pad(array: np.ndarray, size: int, mode: Literal["edge", "constant"] = "edge") -> Any:
    """`array` lengthened to `size`, for a compiled function, which takes NumPy arrays too."""
    extra = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
    mode = mode if len(array) else "constant"
    return np.pad(array, extra, mode) if size > len(array) else array


def _by_slot(positions: np.ndarray, slot: np.ndarray) -> np.ndarray:
    none_is_empty = slot[-1] == len(slot) - 1
    return positions if none_is_empty else slot[positions]


def _rounded(size: int, least: int) -> int:
    """Up to a power of two."""
    return size if size > _MOST_ROUNDED * least else max(least, 1 << (size - 1).bit_length())
