"""The fourth stage of `fit`: sweeps prune spare components, and reruns add some where more hide."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..data.entries import Entries
from ..solvers.result import Status
from ..solvers.variational.posterior import RELAXATION, Posterior
from . import sweeping
from .estimate import Estimate
from .layout import Layout
from .programs import prepare, sweeps_program
from .warm import Warm, resume

# Room for components, when the data choose the rank. A sweep's time grows with its square.
_LEAST_ROOM, _FIRST_ROOM, MOST_ROOM = 4, 20, 100
_ROOM_AN_ENTRY = 3  # for each entry of a typical row or column; more would only cost time
_SPARE_ROOM = 2  # beyond the rank of an earlier model, for what the new data may show
_MOST_NUMBERS = 10**8  # in the covariances, beyond which no room is added
_QUIET = 0.01  # a noise variance so low that components were pruned before it could show them
_ANSWER_NOISE = 4  # the logistic loss has a curvature of at most 1 / 4


class Found(NamedTuple):
    estimate: Estimate
    rank: int
    status: Status
    iterations: int
    layout: Layout  # in the precision of the estimate
    evidence: float


def first_room(entries: Entries, earlier_rank: int | None) -> int:
    seen = _seen(entries)
    wanted = math.ceil(_ROOM_AN_ENTRY * entries.size / sum(seen))
    room = max(_LEAST_ROOM, min(wanted, _FIRST_ROOM, _affordable_room(entries)))
    if earlier_rank is not None:
        room = max(room, earlier_rank + _SPARE_ROOM)
    return min(room, *seen)


def search(layout: Layout, warm: Warm | None, options: sweeping.Options, most_room: int) -> Found:
    """Run, and run again from the components found, for as long as that finds more of them."""
    best, sweeps = None, 0
    while True:
        found = run(layout, warm, options._replace(max_sweeps=options.max_sweeps - sweeps))
        sweeps += found.iterations
        if best and found.rank <= best.rank:
            break
        best, room, noise = found, layout.sizes.room, np.median(found.estimate.noise)
        if found.estimate.is_exact or sweeps >= options.max_sweeps:
            break
        if found.rank == room and (wider := _more_room(layout.entries, room, most_room)) > room:
            layout = layout.with_room(wider)
        elif found.rank == room or noise >= _QUIET:
            break
        warm = Warm(found.estimate.principal(found.rank), novelty=1.0)
    return best._replace(iterations=sweeps)


def run(layout: Layout, warm: Warm | None, options: sweeping.Options) -> Found:
    return summarised(final_state(layout, warm, options), layout)


def summarised(state: Posterior, layout: Layout) -> Found:
    estimate = sweeping.to_estimate(state, layout)
    noise = estimate.noise * (_ANSWER_NOISE if layout.sizes.binary else 1)
    rank = estimate.supported(layout.entries.counts, noise)
    status, sweeps = Status(int(state.status)), int(state.sweeps)
    return Found(estimate, rank, status, sweeps, layout, float(state.evidence))


def final_state(
    layout: Layout,
    warm: Warm | None,
    options: sweeping.Options,
    extend: Callable[[Posterior], Posterior] | None = None,
) -> Posterior:
    """`extend` may give the first state other priors and another likelihood.

    On sparse answers, over-relaxed Newton steps may swing ever wider; then plain ones are taken.
    """
    for relaxation in (RELAXATION, 1):
        with layout.sizes.scope():
            state = sweeping.begin(layout, options.seed)
            state = resume(state, warm, layout.entries) if warm else state
            state = state._replace(relaxation=layout.sizes.dtype(relaxation))
            if extend:
                state, step = extend(state), sweeps_program(layout.sizes)
            else:
                step = prepare(layout.sizes).advance.result()
            state = sweeping.sweep_to_the_end(state, layout, options, step)
        if int(state.status) != Status.DIVERGED:
            return state
    raise FloatingPointError(f"the fit broke down in sweep {state.sweeps}; try a lower rank")


def _seen(entries: Entries) -> list[int]:
    """How many rows, and how many columns, have an entry."""
    return [int(np.count_nonzero(counts)) for counts in entries.counts]


def _more_room(entries: Entries, room: int, most_room: int) -> int:
    return min(2 * room, most_room, _affordable_room(entries), *_seen(entries))


def _affordable_room(entries: Entries) -> int:
    return math.isqrt(2 * _MOST_NUMBERS // sum(_seen(entries)))
