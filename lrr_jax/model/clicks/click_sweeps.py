"""The sweep with the likelihood of clicks and ridge priors, run from the host."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...data.entries import Entries
from ...problems.factors import Factors
from ...solvers.result import Status
from ...solvers.variational.gaussians import Gaussians
from ...solvers.variational.likelihoods.clicks import Clicks
from ...solvers.variational.posterior import RELAXATION, Posterior
from ...solvers.variational.priors.prior import Side
from ...solvers.variational.priors.ridge import Ridge
from ..estimate import slots
from ..layout import Layout, Sizes, lay_out, pad
from ..programs import sweeps_program
from ..scaling import AS_THEY_ARE
from ..sweeping import Options, sweep_to_the_end
from ..team import Team
from .confidence import Settings

_FIRST_SIZE = 0.01  # of the random start; the first sweep finds the scale
_REAL = np.float32  # a ranking needs no more


@dataclass(frozen=True, eq=False)
class ClickSweeps:
    """Factors have a row for each slot of the layout, and padding."""

    layout: Layout
    by_column: Any

    @classmethod
    def of(cls, entries: Entries, rank: int, team: Team) -> Self:
        sizes = replace(Sizes.of(entries, rank, False, team), dtype=_REAL)
        layout = lay_out(entries, AS_THEY_ARE, sizes, slots(entries.counts[1]))
        if team.mesh is not None:
            return cls(layout, None)
        return cls(layout, np.argsort(pad(entries.cols, sizes.length), kind="stable").astype("i4"))

    def random(self, seed: int) -> Factors:
        rng, sizes = np.random.default_rng(seed), self.layout.sizes
        return Factors._make(
            _FIRST_SIZE * rng.standard_normal((d, sizes.room), _REAL) for d in sizes.shape
        )

    def run(self, start: Factors, settings: Settings, options: Options) -> Posterior:
        layout, sizes = self.layout, self.layout.sizes
        strengths = pad(settings.strengths(layout.entries.values), sizes.length)
        with sizes.scope():
            problem = replace(layout.problem, values=sizes.team.shared_out(strengths))
            state, step = self._state(start, settings), sweeps_program(sizes, always_optimised=True)
            state = sweep_to_the_end(state, replace(layout, problem=problem), options, step)
        if int(state.status) == Status.DIVERGED:
            raise FloatingPointError(f"the fit broke down in sweep {state.sweeps}")
        return state

    def _state(self, start: Factors, settings: Settings) -> Posterior:
        """In units in which a click weighs about 1, so that the tolerance means what it does."""
        background, penalty = np.array([1, settings.penalty], _REAL) / _REAL(settings.confidence)
        zero: Any = _REAL(0)

        def side(mean: Any, counts: np.ndarray) -> Side:
            mean, counts = np.asarray(mean), pad(counts[counts > 0], len(mean), "constant")
            return Side(
                Gaussians(mean, mean[:, :0]), Ridge(penalty, mean), counts.astype(_REAL), zero
            )

        rows, cols = map(side, start, self.layout.entries.counts)
        ones: Any = np.ones_like(cols.counts)
        likelihood = Clicks(ones, background, self.by_column)
        numbers: list[Any] = [_REAL(1), _REAL(RELAXATION), np.int32(Status.OUT_OF_BUDGET)]
        numbers += [np.int32(0), np.finfo(_REAL).min, np.int32(0)]
        return Posterior(rows, cols, likelihood, *numbers)


def factors_of(state: Posterior) -> Factors:
    return Factors._make(np.asarray(side.gaussians.mean) for side in (state.rows, state.cols))
