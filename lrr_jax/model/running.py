"""Runs the compiled variational solver from the host: padding, precision and progress."""

import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from ..data.entries import Entries
from ..problems.models import completion
from ..problems.problem import Problem
from ..solvers import variational as core
from ..solvers.result import Status
from ..solvers.variational_updates import Side, logistic_loss
from .estimate import Estimate, slots
from .scaling import Scaling

_DOUBLE_ENTRIES = 500_000  # up to here double precision costs little time,
_DOUBLE_NUMBERS = 10**7  # and up to this many numbers in the covariances little memory


@dataclass(frozen=True, eq=False)
class Layout:
    """Standardised observations by slot. Small problems are padded to share compiled programs."""

    problem: Problem
    shape: tuple[int, int]  # without the padding
    size: int


def precision(entries: Entries, rank: int) -> type:
    numbers = sum(map(np.count_nonzero, entries.counts)) * (rank + 2) ** 2 / 2
    small = len(entries.values) <= _DOUBLE_ENTRIES and numbers <= _DOUBLE_NUMBERS
    return np.float64 if small and jax.default_backend() != "tpu" else np.float32


def _padded(size: int, least: int) -> int:
    return size if size > 32 * least else max(least, 1 << (size - 1).bit_length())


def _pad(array: Any, size: int, mode: Any = "constant") -> np.ndarray:
    extra = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, extra, mode) if size > len(array) else array


def lay_out(
    entries: Entries, scaling: Scaling, dtype: type, col_slots: np.ndarray | None = None
) -> Layout:
    """Each side gets a slot for every observed position and at least one more, for the prior."""
    where = slots(entries.counts[0]), slots(entries.counts[1]) if col_slots is None else col_slots
    shape, size = (int(where[0][-1]) + 1, int(where[1][-1]) + 1), len(entries.values)
    rows, cols = (
        codes if len(slot) == used else slot[codes]
        for codes, slot, used in zip((entries.rows, entries.cols), where, shape, strict=True)
    )
    length = _padded(size, 1024)
    problem = completion(
        _pad(rows, length, "edge" if size else "constant"),
        _pad(cols, length),
        _pad(scaling.standardise(entries, dtype), length),
        (_padded(shape[0], 64), _padded(shape[1], 64)),
        loss=logistic_loss if scaling.binary else None,
        weights=_pad(np.ones(size, dtype), length) if length > size else None,
    )
    return Layout(problem, shape, size)


def begin(layout: Layout, rank: int, seed: int) -> tuple[core.Posterior, core.Totals]:
    directions = np.random.default_rng(seed).standard_normal((layout.problem.shape[1], rank))
    return core.begin(layout.problem, directions.astype(layout.problem.dtype))


def sweep(
    layout: Layout,
    start: tuple[core.Posterior, core.Totals],
    max_sweeps: int,
    tolerance: float,
    progress: bool | None,
    relaxation: float = core.RELAXATION,
) -> core.Posterior:
    """Sweep to the end in chunks of about a second, so that Ctrl-C and the bar get their turn."""
    state, totals = start
    done, chunk = 0, 2
    hidden = None if progress is None else not progress
    with tqdm(desc="fit", unit=" sweeps", disable=hidden, delay=0 if progress else 2) as bar:
        while True:
            began, until = time.perf_counter(), min(done + chunk, max_sweeps)
            state = core.advance(state, totals, layout.problem, until, tolerance, relaxation)
            bar.set_postfix_str(f"evidence {float(state.evidence):.5f}", refresh=False)
            bar.update(int(state.sweeps) - done)
            done = int(state.sweeps)
            if int(state.status) != Status.OUT_OF_BUDGET or done >= max_sweeps:
                break
            chunk = max(2, int(chunk / (time.perf_counter() - began)))
    if int(state.status) == Status.DIVERGED:
        raise FloatingPointError(f"the fit broke down in sweep {done}; try a lower rank")
    return state


def _to_host(side: Side, size: int) -> Side:
    mean, covariance, prior_mean, prior_covariance = (np.asarray(x) for x in side)
    mean, covariance = mean[:size].copy(), covariance[:size].copy()
    mean[-1], covariance[-1] = prior_mean, prior_covariance[np.tril_indices(len(prior_mean))]
    return Side(mean, covariance, prior_mean, prior_covariance)  # type: ignore[arg-type]


def to_estimate(state: core.Posterior, layout: Layout) -> Estimate:
    d1, d2 = layout.shape
    return Estimate(_to_host(state.rows, d1), _to_host(state.cols, d2), np.array(state.noise)[:d2])


def fold_in(old: Estimate, entries: Entries, col_slots: np.ndarray, scaling: Scaling) -> Estimate:
    """`old` with the rows of `entries` in place of its own."""
    if not len(entries.values):
        return Estimate(_to_host(old.rows, 1), old.cols, old.noise)
    dtype = old.noise.dtype.type
    with jax.enable_x64(dtype == np.float64):
        layout = lay_out(entries, scaling, dtype, col_slots)
        mean, covariance, noise = (
            _pad(x, layout.problem.shape[1], "edge") for x in (*old.cols[:2], old.noise)
        )
        cols = old.cols._replace(mean=mean, covariance=covariance)
        rows = core.fold_in(layout.problem, *old.rows[2:], cols, noise)
    return Estimate(_to_host(rows, layout.shape[0]), old.cols, old.noise)
