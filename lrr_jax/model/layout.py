"""Labelled entries as the problem that the compiled solvers take, and their answer back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..data.entries import Entries
from ..kernels import pack
from ..kernels.runtime import default_device
from ..problems.models import completion_of
from ..problems.problem import Problem
from ..solvers.variational import Posterior
from ..solvers.variational_losses import logistic_loss
from ..solvers.variational_updates import Side
from .estimate import Estimate, slots
from .scaling import Scaling

_DOUBLE_ENTRIES = 500_000  # up to here double precision costs little time,
_DOUBLE_NUMBERS = 10**7  # and up to this many numbers in the covariances little memory


@dataclass(frozen=True)
class Sizes:
    """All that a compiled program depends on. Small sizes are rounded up, to share programs."""

    shape: tuple[int, int]
    length: int
    room: int
    dtype: type
    binary: bool

    @classmethod
    def of(cls, entries: Entries, room: int, binary: bool) -> "Sizes":
        d1, d2 = (int(np.count_nonzero(counts)) + 1 for counts in entries.counts)
        length = len(entries.values)
        small = length <= _DOUBLE_ENTRIES and (d1 + d2) * (room + 2) ** 2 / 2 <= _DOUBLE_NUMBERS
        dtype = np.float64 if small and default_device().platform != "tpu" else np.float32
        return cls((rounded(d1, 64), rounded(d2, 64)), rounded(length, 1024), room, dtype, binary)

    @property
    def kernels_dominate(self) -> bool:
        """Whether a sweep leaves little to XLA, which does most for each column."""
        return self.length >= 32 * (self.shape[0] + 4 * self.shape[1])

    @contextmanager
    def scope(self) -> Iterator[None]:
        """What the solvers must run in: this precision, and one device whatever mesh is set."""
        with jax.enable_x64(self.dtype == np.float64), jax.set_mesh(None):
            yield

    def problem(self, rows: Any, cols: Any, values: Any, weights: Any = None) -> Problem:
        loss = logistic_loss() if self.binary else None
        return completion_of(rows, cols, values, self.shape, weights, loss)


def rounded(size: int, least: int) -> int:
    return size if size > 32 * least else max(least, 1 << (size - 1).bit_length())


def pad(array: Any, size: int, mode: Any = "edge") -> Any:
    extra = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, extra, mode) if size > len(array) else array


def lay_out(entries: Entries, scaling: Scaling, sizes: Sizes, col_slots: np.ndarray) -> Problem:
    """The standardised observations by slot, padded with entries of no weight."""
    rows, cols = (
        codes if slot[-1] == len(slot) - 1 else slot[codes]
        for codes, slot in ((entries.rows, slots(entries.counts[0])), (entries.cols, col_slots))
    )
    values, weights = scaling.standardise(entries, sizes.dtype), None
    if sizes.length > len(values):
        weights = pad(np.ones_like(values), sizes.length, "constant")
    rows, cols, values = (pad(x, sizes.length) for x in (rows, cols, values))
    return sizes.problem(rows, cols, values, weights)


def to_host(side: Side, slot: np.ndarray) -> Side:
    """`side` without its padding, and with the prior in the last slot."""
    parts: Any = Side(*map(np.asarray, side))  # type: ignore[arg-type]
    mean = np.vstack([parts.mean[: slot[-1]], parts.prior_mean])
    covariance = np.vstack([parts.covariance[: slot[-1]], pack(parts.prior_covariance)])
    return parts._replace(mean=mean, covariance=covariance)


def to_estimate(state: Posterior, entries: Entries) -> Estimate:
    rows, cols = map(slots, entries.counts)
    noise = np.array(state.noise)[: cols[-1] + 1]
    return Estimate(to_host(state.rows, rows), to_host(state.cols, cols), noise, rows, cols)


def padded(side: Side, size: int) -> Any:
    return side._replace(mean=pad(side.mean, size), covariance=pad(side.covariance, size))
