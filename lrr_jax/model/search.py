"""Choosing the rank: sweeps prune spare components, and a rerun adds some where more may hide."""

import math
from typing import NamedTuple

import numpy as np

from ..data.entries import Entries
from ..problems.problem import Problem
from ..solvers.result import Status
from ..solvers.variational import Posterior
from . import running
from .estimate import Estimate, slots
from .layout import Sizes, lay_out, to_estimate
from .scaling import Scaling
from .warm import Warm, resume

_FIRST_ROOM, _MOST_ROOM = 20, 100  # components to make room for, when the data choose the rank
_MOST_NUMBERS = 10**8  # in the covariances, beyond which no room is added
_QUIET = 0.01  # a noise variance so low that components were pruned before it could show them


class Found(NamedTuple):
    estimate: Estimate
    rank: int
    status: Status
    sweeps: int
    state: Posterior
    problem: Problem
    sizes: Sizes


def first_room(entries: Entries, least: int) -> int:
    """Many more components than a typical row or column has entries would only cost time."""
    wanted = min(max(4, math.ceil(3 * len(entries.values) / sum(_seen(entries)))), _FIRST_ROOM)
    return min(max(wanted, least), *_seen(entries))


def search(
    entries: Entries,
    scaling: Scaling,
    room: int,
    warm: Warm | None,
    options: running.Options,
    *,
    may_grow: bool,
) -> Found:
    best, sweeps = None, 0
    while True:
        sizes = Sizes.of(entries, room, scaling.binary)
        with sizes.scope():
            problem = lay_out(entries, scaling, sizes, slots(entries.counts[1]))
            state = running.begin(problem, sizes, options.seed)
            state = resume(state, warm, entries) if warm else state
            budget = options._replace(max_sweeps=options.max_sweeps - sweeps)
            state = running.sweep(state, problem, sizes, budget)
        estimate, sweeps = to_estimate(state, entries), sweeps + int(state.sweeps)
        # An answer tells no more than a number with a noise variance of 4.
        rank = estimate.supported(entries.counts, estimate.noise * (4 if scaling.binary else 1))
        if best and rank <= best.rank:
            return best._replace(sweeps=sweeps)
        best = Found(estimate, rank, Status(int(state.status)), sweeps, state, problem, sizes)
        noise = np.median(estimate.noise)
        exact = noise < 1000 * np.finfo(sizes.dtype).eps
        if rank == room and may_grow:
            room = _more_room(entries, room)
        wider, quiet = room > sizes.room, noise < _QUIET and rank < room
        if exact or sweeps >= options.max_sweeps or not (wider or quiet):
            return best
        warm = Warm(estimate.principal(rank), 1.0)


def _seen(entries: Entries) -> list[int]:
    return [int(np.count_nonzero(counts)) for counts in entries.counts]


def _more_room(entries: Entries, room: int) -> int:
    affordable = math.isqrt(2 * _MOST_NUMBERS // sum(_seen(entries)))
    return max(room, min(2 * room, _MOST_ROOM, affordable, *_seen(entries)))
