"""Alternating least squares, run from the host."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ....data.entries import Entries
from ....problems.factors import Factors
from ....problems.problem import Problem
from ....solvers import implicit
from ....solvers.implicit import ALSState
from ....solvers.result import Status
from ....solvers.variational.sweep import repeat
from ...engine.estimate import slots
from ...engine.layout import Layout, Sizes, lay_out, pad
from ...engine.processes import Processes
from ...engine.programs import sweeps_program
from ...engine.sweeping import SweepOptions, sweep_to_the_end
from ...families.family import Family
from .settings import Settings

_FIRST_SIZE = 0.01  # of the random start; the first sweep finds the scale
_REAL = np.float32  # a ranking needs no more


@dataclass(frozen=True, eq=False)
class ClickSweeps:
    """Factors have a row for each slot of the layout, and padding."""

    layout: Layout
    by_column: Any

    @classmethod
    def of(cls, entries: Entries, family: Family, rank: int, processes: Processes) -> Self:
        sizes = replace(Sizes.of(entries, rank, family.likelihood, processes), dtype=_REAL)
        layout = lay_out(entries, family, sizes, slots(entries.counts[1]))
        if processes.mesh is not None:
            return cls(layout, None)
        return cls(layout, np.argsort(pad(entries.cols, sizes.length), kind="stable").astype("i4"))

    def random(self, seed: int) -> Factors:
        rng, sizes = np.random.default_rng(seed), self.layout.sizes
        return Factors._make(
            _FIRST_SIZE * rng.standard_normal((d, sizes.capacity), _REAL) for d in sizes.shape
        )

    def run(self, start: Factors, settings: Settings, options: SweepOptions) -> ALSState:
        """Sweep to the end, in units in which a click weighs about 1, as the tolerance assumes."""
        layout, sizes = self.layout, self.layout.sizes
        strengths = pad(settings.strengths(layout.entries.values), sizes.length)
        background, penalty = np.array([1, settings.penalty], _REAL) / _REAL(settings.confidence)
        state = implicit.init(start, background, penalty, self.by_column, layout.entries.size)
        with sizes.scope():
            problem = replace(layout.problem, values=sizes.processes.distribute(strengths))
            advance = sweeps_program(_advance, sizes, always_optimised=True)
            state = sweep_to_the_end(state, replace(layout, problem=problem), options, advance)
        if int(state.status) == Status.DIVERGED:
            raise FloatingPointError(f"the fit broke down in sweep {state.sweeps}")
        return state


def _advance(state: ALSState, problem: Problem, until: int, tolerance: float) -> ALSState:
    return repeat(lambda state: implicit.step(state, problem, tolerance), state, until)


def factors_of(state: ALSState) -> Factors:
    return Factors._make(map(np.asarray, state.factors))
