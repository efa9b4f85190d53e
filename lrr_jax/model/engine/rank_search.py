"""The search for the rank: sweeps prune spare components, and reruns add some where more hide."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...data.entries import Entries
from ...solvers.result import Status
from ...solvers.variational.posterior import RELAXATION, Posterior
from . import sweeping
from .estimate import Estimate
from .layout import Layout
from .programs import advance, sweeps_program
from .warm_start import WarmStart, resume

# The capacity is the number of components in a run. A sweep's time grows with its square.
_MIN_CAPACITY = 4
_FIRST_CAPACITY = 20
MAX_CAPACITY = 100
_CAPACITY_PER_ENTRY = 3  # for each entry of a typical row or column; more would only cost time
_SPARE_CAPACITY = 2  # beyond the rank of an earlier model, for what the new data may show
_MAX_NUMBERS = 10**8  # in the covariances, beyond which no capacity is added
_LOW_NOISE = 0.01  # a noise variance so low that components were pruned before it could show them


class Solution(NamedTuple):
    estimate: Estimate
    rank: int
    status: Status
    iterations: int
    layout: Layout  # in the precision of the estimate
    evidence: float


def first_capacity(entries: Entries, earlier_rank: int | None) -> int:
    """The capacity of the first run, given the rank of any model that it starts from."""
    seen = _observed_shape(entries)
    wanted = math.ceil(_CAPACITY_PER_ENTRY * entries.size / sum(seen))
    capacity = max(_MIN_CAPACITY, min(wanted, _FIRST_CAPACITY, _affordable_capacity(entries)))
    if earlier_rank is not None:
        capacity = max(capacity, earlier_rank + _SPARE_CAPACITY)
    return min(capacity, *seen)


def search_rank(
    layout: Layout, warm: WarmStart | None, options: sweeping.SweepOptions, max_capacity: int
) -> Solution:
    """Run, and run again from the components found, for as long as that finds more of them."""
    best, sweeps = None, 0
    while True:
        found = run(layout, warm, options._replace(max_sweeps=options.max_sweeps - sweeps))
        sweeps += found.iterations
        if best and found.rank <= best.rank:
            break
        best, capacity, noise = found, layout.sizes.capacity, np.median(found.estimate.noise)
        if found.estimate.is_exact or sweeps >= options.max_sweeps:
            break
        if (
            found.rank == capacity
            and (wider := _next_capacity(layout.entries, capacity, max_capacity)) > capacity
        ):
            layout = layout.with_capacity(wider)
        elif found.rank == capacity or noise >= _LOW_NOISE:
            break
        warm = WarmStart(found.estimate.principal(found.rank), novelty=1.0)
    return best._replace(iterations=sweeps)


def run(layout: Layout, warm: WarmStart | None, options: sweeping.SweepOptions) -> Solution:
    return summarise(final_state(layout, warm, options), layout)


def summarise(state: Posterior, layout: Layout) -> Solution:
    estimate = sweeping.to_estimate(state, layout)
    noise = estimate.noise * layout.encoding.min_variance
    rank = estimate.supported_rank(layout.entries.counts, noise)
    status, sweeps = Status(int(state.status)), int(state.sweeps)
    return Solution(
        estimate=estimate,
        rank=rank,
        status=status,
        iterations=sweeps,
        layout=layout,
        evidence=float(state.evidence),
    )


def final_state(
    layout: Layout,
    warm: WarmStart | None,
    options: sweeping.SweepOptions,
    extend: Callable[[Posterior], Posterior] | None = None,
) -> Posterior:
    """Sweep to the end, after `extend` has given the first state other priors, if any.

    On sparse answers, over-relaxed Newton steps may swing ever wider; then plain ones are taken.
    """
    for relaxation in (RELAXATION, 1):
        with layout.sizes.scope():
            state = sweeping.begin(layout, options.seed)
            state = resume(state, warm, layout.entries) if warm else state
            state = state._replace(relaxation=layout.sizes.dtype(relaxation))
            state, step = extend(state) if extend else state, sweeps_program(advance, layout.sizes)
            state = sweeping.sweep_to_the_end(state, layout, options, step)
        if int(state.status) != Status.DIVERGED:
            return state
    raise FloatingPointError(f"the fit broke down in sweep {state.sweeps}; try a lower rank")


def _observed_shape(entries: Entries) -> list[int]:
    """How many rows, and how many columns, have an entry."""
    return [int(np.count_nonzero(counts)) for counts in entries.counts]


def _next_capacity(entries: Entries, capacity: int, max_capacity: int) -> int:
    return min(2 * capacity, max_capacity, _affordable_capacity(entries), *_observed_shape(entries))


def _affordable_capacity(entries: Entries) -> int:
    return math.isqrt(2 * _MAX_NUMBERS // sum(_observed_shape(entries)))
