"""`solve` as `init` and `step`: each step is a whole attempt, until they agree on the minimum."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...problems.factors import Factors, balanced
from ...problems.problem import Problem
from ..branching import select, when
from ..compiling import compiled
from ..forward_only import forward_only
from ..loop import Run, repeat, report
from ..method import static
from ..options import Metric, Stopping
from ..result import Result, Status
from ..units import Units
from .attempt import GaussNewton, GaussNewtonState, begin
from .damped_step import longer_side, resolved
from .outliers import mostly_set_aside
from .ridges import unbounded_share, within_noise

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


class SearchState(NamedTuple):
    """Only `factors`, `attempts`, `passes` and `finished` are public."""

    best: Run[GaussNewtonState]
    attempts: Int[Array, ""]
    passes: Float[Array, ""]
    hits: Int[Array, ""]  # attempts that ended at the best objective
    overfitted: Bool[Array, ""]  # whether the best run has fitted noise, or run away
    searching: Bool[Array, ""]  # if not, at most the run under a ridge against noise is left
    finished: Bool[Array, ""]

    @property
    def factors(self) -> Factors:
        """Those of the best attempt so far."""
        return self.best.state.factors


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
    first_passes: Array  # those that found the outliers

    def init(self) -> SearchState:
        """The state before the first attempt."""
        return _init(self)

    def step(self, state: SearchState) -> SearchState:
        """One more attempt. Call it until `state.finished`."""
        return _step(self, state)

    def result(self, state: SearchState) -> Result:
        """What `solve` would return if it ended here."""
        return _result(self, state)

    def method(self, key: PRNGKeyArray, against_noise: Array) -> GaussNewton:
        problem, ridge = self.problem, self.options.ridge
        unbounded = unbounded_share(problem) if ridge is None else 0.0
        if ridge is not None:
            ridge = jnp.asarray(ridge, problem.real_dtype) / self.units.ridge
        rank = self.options.rank
        return GaussNewton(problem, self.units, key, ridge, unbounded, against_noise, rank)

    def keys(self, attempt: ArrayLike) -> PRNGKeyArray:
        """One for that attempt's start, and one for its run."""
        return jax.random.split(jax.random.fold_in(self.key, attempt))


class _Before(NamedTuple):
    """What an attempt knows of the earlier ones."""

    attempts: Int[Array, ""]
    passes: Float[Array, ""]
    weakest: Float[Array, ""]  # this and the next are of the best
    converged: Bool[Array, ""]


@jax.jit  # so that it is traced once, for its shapes and for the loop
def _attempt(search: Search, before: _Before, against_noise: Array) -> Run[GaussNewtonState]:
    problem, options, number, spent = search.problem, search.options, before.attempts, before.passes
    start_key, run_key = search.keys(number)
    method, start = search.method(run_key, against_noise), search.start
    budget = jnp.asarray(options.max_passes, problem.real_dtype) - spent
    if options.max_attempts > 1:
        budget = jnp.minimum(budget, _PASSES_AN_ITERATION * options.max_iterations)
    zero, restarts = problem.zero_factors(options.rank), (number > 0) & ~against_noise
    if options.max_attempts == 1:
        first = begin(method, start)
    elif problem.psd:
        # A lifted start is random already, but is slow to shed a spike on the unseen diagonal.
        from_zero = restarts & ~before.converged & (number % 2 == 1)
        first = when(~from_zero, lambda _: begin(method, None), begin(method, zero))
    else:
        start = when(restarts, lambda _: _random_start(start_key, problem, options.rank), zero)
        first = begin(method, start)
    first = first.replace(weakest=jnp.where(number > 0, before.weakest, first.weakest))

    def goes_on(state: GaussNewtonState) -> Array:
        return (state.passes < budget) & ~state.futile

    one = jnp.ones((), problem.real_dtype)
    floor = _CHOSEN_TOLERANCE * jnp.where(against_noise, one, method.unbounded)
    tolerance = jnp.maximum(one * options.stopping.tolerance, floor)
    stopping = options.stopping._replace(tolerance=tolerance)
    run = repeat(method, first, options.max_iterations, stopping, options.metric, goes_on)
    return run._replace(history=run.history._replace(passes=spent + run.history.passes))


def _first_state(search: Search) -> SearchState:
    none, passes, no = jnp.int32(0), search.first_passes, jnp.array(False)
    shapes = jax.eval_shape(_attempt, search, _Before(none, passes, passes, no), no)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return SearchState(blank, none, passes, hits=none, overfitted=no, searching=~no, finished=no)


def _next_state(search: Search, state: SearchState) -> SearchState:
    options, dtype, old = search.options, search.problem.real_dtype, state.best
    is_first, is_last = state.attempts == 0, ~state.searching
    had_converged = old.status == int(Status.CONVERGED)
    before = _Before(state.attempts, state.passes, old.state.weakest, had_converged)
    new = _attempt(search, before, is_last)
    is_guarded = options.ridge is None and search.start is None
    overfitted = is_guarded & ~is_last & _overfitted(search.problem, new)

    agreement = jnp.where(overfitted & state.overfitted, _NOISY_AGREEMENT, _AGREEMENT)
    gap = new.state.iterate.objective - old.state.iterate.objective
    same = ~is_first & (abs(gap) <= agreement.astype(dtype) * abs(old.state.iterate.objective))
    converged = new.status == int(Status.CONVERGED)
    better = jnp.where(same & (converged != had_converged), converged, gap < 0)
    better |= is_first | is_last
    hits = jnp.where(same, state.hits + 1, jnp.where(better, 1, state.hits))
    best, overfitted = select(better, (new, overfitted), (old, state.overfitted))
    attempts, passes = state.attempts + 1, state.passes + new.state.passes

    agreed = hits >= jnp.where(hits == attempts, _HITS, _HITS_AMONG_OTHERS)
    fitted = best.fitted | (best.residual <= jnp.asarray(options.stopping.tolerance, dtype))
    done = is_last | agreed | fitted | (best.status == int(Status.INVALID_INPUT))
    # Half of the budget is kept for the run under a ridge, if it looks like being needed.
    max_passes = jnp.asarray(options.max_passes, dtype)
    affordable = passes < max_passes / jnp.where(overfitted, 2, 1)
    searching = ~done & affordable & (attempts < options.max_attempts)
    finished = ~searching & ~(overfitted & (passes < max_passes))
    return SearchState(best, attempts, passes, hits, overfitted, searching, finished)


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
    return forward_only(result)


def _overfitted(problem: Problem, run: Run[GaussNewtonState]) -> Array:
    """Whether a run without a ridge has fitted noise, or was free to."""
    iterate = run.state.iterate
    rank = iterate.factors.u.shape[1]
    noisy = within_noise(problem, iterate.predictions, run.state.weakest, rank)
    too_few = problem.count < float(problem.unknowns(rank))
    ran_away = run.status == int(Status.DIVERGED)
    return (run.status != int(Status.INVALID_INPUT)) & (ran_away | (noisy & ~run.fitted) | too_few)


def _random_start(key: PRNGKeyArray, problem: Problem, rank: int) -> Factors:
    """A random shorter factor, and the longer one that goes best with it."""
    zero = problem.zero_factors(rank)
    shorter = "v" if longer_side(zero) == "u" else "u"
    drawn = jax.random.normal(key, getattr(zero, shorter).shape, problem.dtype)
    predictions, ridge = jnp.zeros_like(problem.values), jnp.zeros(rank, problem.real_dtype)
    factors, _ = resolved(problem, zero._replace(**{shorter: drawn}), predictions, ridge)
    return balanced(factors)


_init, _step, _result = compiled(_first_state), compiled(_next_state), compiled(_reported)
