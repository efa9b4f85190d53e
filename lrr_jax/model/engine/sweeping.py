"""One run of sweeps from the host: in chunks, with progress."""

import numbers
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...data.progress import progress_bar
from ...solvers.result import Status
from ...solvers.variational.posterior import Posterior
from ...solvers.variational.priors.prior import Side
from ...solvers.variational.priors.shared_gaussian import SharedGaussian
from ...solvers.variational.spectral_start import directions_shape
from ..records import record
from . import programs
from .estimate import Estimate, FittedSide, fitted_side
from .layout import Layout

_MIN_CHUNK = 3  # sweeps in one call: the cost of a call against the wait for Ctrl-C


@record("sweep options")
class SweepOptions(NamedTuple):
    seed: int
    max_sweeps: int
    tolerance: float
    progress: bool | None


def check_seed(seed: int) -> int:
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise ValueError(f"seed must be an integer from 0 up, not {seed!r}")
    return int(seed)


def begin(layout: Layout, seed: int) -> Posterior:
    sizes = layout.sizes
    shape = directions_shape(sizes.shape[1], sizes.capacity)
    directions: np.ndarray = np.random.default_rng(seed).standard_normal(shape).astype(sizes.dtype)
    return programs.begin(sizes)(layout.problem, directions)


def sweep_to_the_end(
    state: Any, layout: Layout, options: SweepOptions, advance: Callable[..., Any]
) -> Any:
    """Sweep in chunks of about a second, so that Ctrl-C and the bar get their turn."""
    done, chunk = 0, _MIN_CHUNK
    with progress_bar(options.progress, desc="fit", unit=" sweeps") as bar:
        while done < options.max_sweeps and int(state.status) == Status.OUT_OF_BUDGET:
            began, until = time.perf_counter(), min(done + chunk, options.max_sweeps)
            state = advance(state, layout.problem, until, options.tolerance)
            bar.set_postfix_str(f"evidence {float(state.evidence):.4f}", refresh=False)
            bar.update(int(state.sweeps) - done)
            done = int(state.sweeps)
            if not layout.sizes.processes.are_several:  # or the processes would fall out of step
                chunk = max(_MIN_CHUNK, int(chunk / (time.perf_counter() - began)))
    return state


def to_estimate(state: Posterior, layout: Layout) -> Estimate:
    """`state` in NumPy and without its padding."""

    def fitted(side: Side, slot: np.ndarray) -> FittedSide:
        assert isinstance(side.prior, SharedGaussian)  # the only prior that a model can hold
        return fitted_side(*side.gaussians, side.prior.mean, side.prior.covariance, slot[-1])

    rows, cols = fitted(state.rows, layout.row_slots), fitted(state.cols, layout.col_slots)
    noise = np.array(state.likelihood.noise)[: len(cols.mean)]
    return Estimate(rows, cols, noise, layout.row_slots, layout.col_slots)
