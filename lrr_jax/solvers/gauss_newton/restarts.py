"""`solve` as `init` and `step`: each step is a whole attempt, until they agree on the minimum."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...kernels.compiling import plain_key, quick_key
from ...kernels.runtime import is_tracing
from ...problems.factors import Factors, balanced
from ...problems.problem import Problem
from ..branching import select, when
from ..loop import Ending, Run, judged, repeat, report
from ..method import static
from ..options import Metric, Stopping
from ..result import Result, Status
from ..stages import brief, compiled, reporting
from ..units import Units
from .attempt import GaussNewton, GaussNewtonState, begin
from .damped_step import longer_side, resolved
from .outliers import mostly_set_aside
from .ridges import unbounded_share, within_noise
from .warm_up import needs_warming, warmed_up

_AGREEMENT = 1e-4  # objectives this close, relatively, are the same minimum
_NOISY_AGREEMENT = 0.2  # fits to noise end in different minima, but about as low as each other
_HITS, _HITS_AMONG_OTHERS = 2, 4  # of the lowest objective: in a row, or once another has shown up
_PASSES_AN_ITERATION = 150  # on average at most, so that a hopeless attempt leaves some budget
_CHOSEN_TOLERANCE = 1e-6  # more digits under a ridge that is itself an estimate would mean nothing


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SearchOptions:
    """The caller's, checked."""

    ridge: ArrayLike | None
    max_passes: ArrayLike
    stopping: Stopping
    metric: Metric | None
    rank: int = static()
    max_iterations: int = static()
    max_attempts: int = static()
    robust: bool = static(default=False)


class Tally(NamedTuple):
    """What is known of the attempts so far."""

    attempts: Int[Array, ""]
    passes: Float[Array, ""]
    hits: Int[Array, ""]  # attempts that ended at the best objective
    weakest: Float[Array, ""]  # this and the next two are of the best run
    converged: Bool[Array, ""]
    overfitted: Bool[Array, ""]  # whether it has fitted noise, or run away
    searching: Bool[Array, ""]  # if not, at most the run under a ridge against noise is left
    finished: Bool[Array, ""]


def first_tally(passes: Array) -> Tally:
    none, no = jnp.int32(0), jnp.array(False)
    return Tally(none, passes, none, 0 * passes, no, no, searching=~no, finished=no)


class SearchState(NamedTuple):
    """Only `factors`, `attempts`, `passes` and `finished` are public."""

    best: Run[GaussNewtonState]
    tally: Tally

    @property
    def factors(self) -> Factors:
        """Those of the best attempt so far."""
        return self.best.state.factors

    @property
    def attempts(self) -> Int[Array, ""]:
        return self.tally.attempts

    @property
    def passes(self) -> Float[Array, ""]:
        return self.tally.passes

    @property
    def finished(self) -> Bool[Array, ""]:
        return self.tally.finished


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Search:
    """Gauss-Newton with restarts on one problem."""

    problem: Problem  # normalised, and without the outliers
    units: Units
    key: PRNGKeyArray
    options: SearchOptions
    start: Factors | None  # of the first attempt, in the solver's units
    outliers: Array | None
    first_tally: Tally  # with the passes that found the outliers

    def init(self) -> SearchState:
        """The state before the first attempt."""
        shapes = jax.eval_shape(_attempt, self, self.first_tally)
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes.run)
        return SearchState(blank, self.first_tally)

    def step(self, state: SearchState) -> SearchState:
        """One more attempt. Call it until `state.finished`."""
        return _compared(self, state, _attempt(self, state.tally))

    def result(self, state: SearchState) -> Result:
        """What `solve` would return if it ended here."""
        return _reported(self, state)

    def run(self) -> Result:
        """All attempts. Outside a trace, the code for a restart is compiled only if one is made."""
        if is_tracing():
            return self.result(lax.while_loop(lambda x: ~x.finished, self.step, self.init()))
        state = self.after_one_attempt()
        while not state.finished:
            state = self.step(state)
        return self.result(state)

    def after_one_attempt(self) -> SearchState:
        """`step(init())`, in fewer stages."""
        first = _attempt(self, self.first_tally, is_first=True)
        return _compared(self, SearchState(first.run, self.first_tally), first)

    def method(self, key: PRNGKeyArray, against_noise: Array) -> GaussNewton:
        problem, ridge = self.problem, self.options.ridge
        unbounded = unbounded_share(problem) if ridge is None else 0.0
        if ridge is not None:
            ridge = jnp.asarray(ridge, problem.real_dtype) / self.units.ridge
        rank = self.options.rank
        return GaussNewton(problem, self.units, key, ridge, unbounded, against_noise, rank)

    def keys(self, attempt: ArrayLike) -> PRNGKeyArray:
        """One for that attempt's start, and one for its run."""
        keys = jax.random.split(jax.random.fold_in(quick_key(self.key), attempt))
        return plain_key(keys, like=self.key)

    def method_for(self, tally: Tally) -> GaussNewton:
        """That of the next attempt."""
        _, run_key = self.keys(tally.attempts)
        return self.method(run_key, against_noise=~tally.searching)


class _Attempt(NamedTuple):
    run: Run[GaussNewtonState]
    overfitted: Bool[Array, ""]


def _attempt(search: Search, tally: Tally, is_first: bool = False) -> _Attempt:
    options, start = search.options, search.start
    if search.problem.psd and start is None:
        first = _lifted_state(search, tally)
    else:
        if options.max_attempts > 1 and not is_first:
            start = _restart(search, tally)
        first = _first_state(search, tally, start)
    if search.start is None and needs_warming(search.problem):
        first = _warmed_up(search, tally, first)
    return _judged(search, tally, first, *_descended(search, tally, first))


@brief
def _restart(search: Search, tally: Tally) -> Factors:
    """Zero for the first attempt and for the one under a ridge, and else random."""
    problem, rank, (key, _) = search.problem, search.options.rank, search.keys(tally.attempts)
    is_random = (tally.attempts > 0) & tally.searching
    return when(is_random, lambda _: _random_start(key, problem, rank), problem.zero_factors(rank))


@brief
def _first_state(search: Search, tally: Tally, start: Factors | None) -> GaussNewtonState:
    return _remembering(tally, begin(search.method_for(tally), start))


@compiled
def _lifted_state(search: Search, tally: Tally) -> GaussNewtonState:
    """A lifted start is random already, but is slow to shed a spike on the unseen diagonal."""
    method, zero = search.method_for(tally), search.problem.zero_factors(search.options.rank)
    from_zero = tally.searching & ~tally.converged & (tally.attempts % 2 == 1)
    return _remembering(tally, when(~from_zero, lambda _: begin(method, None), begin(method, zero)))


@compiled
def _warmed_up(search: Search, tally: Tally, first: GaussNewtonState) -> GaussNewtonState:
    return warmed_up(search.method_for(tally), first)


def _remembering(tally: Tally, first: GaussNewtonState) -> GaussNewtonState:
    return first.replace(weakest=jnp.where(tally.attempts > 0, tally.weakest, first.weakest))


@compiled
def _descended(
    search: Search, tally: Tally, first: GaussNewtonState
) -> tuple[Ending[GaussNewtonState], Bool[Array, ""]]:
    """The loop, and whether its weakest component may be a fit to noise."""
    method, options, dtype = search.method_for(tally), search.options, search.problem.real_dtype
    budget = jnp.asarray(options.max_passes, dtype) - tally.passes
    if options.max_attempts > 1:
        budget = jnp.minimum(budget, _PASSES_AN_ITERATION * options.max_iterations)

    def goes_on(state: GaussNewtonState) -> Array:
        return (state.passes < budget) & ~state.futile

    one = jnp.ones((), dtype)
    floor = _CHOSEN_TOLERANCE * jnp.where(method.against_noise, one, method.unbounded)
    tolerance = jnp.maximum(one * options.stopping.tolerance, floor)
    stopping = options.stopping._replace(tolerance=tolerance)
    end = repeat(options.max_iterations, method, first, stopping, options.metric, goes_on)
    last = end.state
    return end, within_noise(search.problem, last.iterate.predictions, last.weakest, options.rank)


@reporting
def _judged(
    search: Search,
    tally: Tally,
    first: GaussNewtonState,
    ending: Ending[GaussNewtonState],
    noisy: Array,
) -> _Attempt:
    method = search.method_for(tally)
    run = judged(method.problem, method.constrained, first.iteration, ending)
    is_guarded = search.options.ridge is None and search.start is None
    overfitted = is_guarded & tally.searching & _overfitted(search.problem, run, noisy)
    history = run.history._replace(passes=tally.passes + run.history.passes)
    return _Attempt(run._replace(history=history), overfitted)


@reporting
def _compared(search: Search, state: SearchState, attempt: _Attempt) -> SearchState:
    """The state after this attempt. Before the first, any run may stand in for the best."""
    options, dtype, (old, tally) = search.options, search.problem.real_dtype, state
    is_first, is_last = tally.attempts == 0, ~tally.searching
    new, overfitted = attempt

    agreement = jnp.where(overfitted & tally.overfitted, _NOISY_AGREEMENT, _AGREEMENT)
    gap = new.state.iterate.objective - old.state.iterate.objective
    same = ~is_first & (abs(gap) <= agreement.astype(dtype) * abs(old.state.iterate.objective))
    converged = new.status == int(Status.CONVERGED)
    better = jnp.where(same & (converged != tally.converged), converged, gap < 0)
    better |= is_first | is_last
    hits = jnp.where(same, tally.hits + 1, jnp.where(better, 1, tally.hits))
    best, converged, overfitted = select(
        better, (new, converged, overfitted), (old, tally.converged, tally.overfitted)
    )
    attempts, passes = tally.attempts + 1, tally.passes + new.state.passes

    agreed = hits >= jnp.where(hits == attempts, _HITS, _HITS_AMONG_OTHERS)
    fitted = best.fitted | (best.residual <= jnp.asarray(options.stopping.tolerance, dtype))
    done = is_last | agreed | fitted | (best.status == int(Status.INVALID_INPUT))
    # Half of the budget is kept for the run under a ridge, if it looks like being needed.
    max_passes = jnp.asarray(options.max_passes, dtype)
    affordable = passes < max_passes / jnp.where(overfitted, 2, 1)
    searching = ~done & affordable & (attempts < options.max_attempts)
    finished = ~searching & ~(overfitted & (passes < max_passes))
    weakest = best.state.weakest
    tally = Tally(attempts, passes, hits, weakest, converged, overfitted, searching, finished)
    return SearchState(best, tally)


@reporting
def _reported(search: Search, state: SearchState) -> Result:
    # Any r values of a row can be fitted, so only one more shows that they are right.
    spare = int(search.options.robust)
    result = report(search.problem, state.best, spare)._replace(passes=state.passes)
    if search.options.ridge is not None:
        result = result._replace(ridge=jnp.asarray(search.options.ridge, search.problem.real_dtype))
    if search.outliers is not None:
        rows, cols = mostly_set_aside(search.problem, search.outliers)
        result = result._replace(
            outliers=search.outliers,
            unsupported_rows=result.unsupported_rows | rows & ~state.best.fitted,
            unsupported_cols=result.unsupported_cols | cols & ~state.best.fitted,
        )
    return result


def _overfitted(problem: Problem, run: Run[GaussNewtonState], noisy: Array) -> Array:
    """Whether a run without a ridge has fitted noise, or was free to."""
    rank = run.state.iterate.factors.u.shape[1]
    too_few = problem.count < float(problem.unknowns(rank))
    ran_away = run.status == int(Status.DIVERGED)
    return (run.status != int(Status.INVALID_INPUT)) & (ran_away | (noisy & ~run.fitted) | too_few)


def _random_start(key: PRNGKeyArray, problem: Problem, rank: int) -> Factors:
    """A random shorter factor, and the longer one that goes best with it."""
    zero = problem.zero_factors(rank)
    shorter = "v" if longer_side(zero) == "u" else "u"
    drawn = jax.random.normal(quick_key(key), getattr(zero, shorter).shape, problem.dtype)
    predictions, ridge = jnp.zeros_like(problem.values), jnp.zeros(rank, problem.real_dtype)
    factors, _ = resolved(problem, zero._replace(**{shorter: drawn}), predictions, ridge)
    return balanced(factors)
