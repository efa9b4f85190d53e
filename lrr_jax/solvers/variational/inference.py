"""Variational Bayes as a method with `init` and `step`, and as the function that loops over it."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from ...kernels.compiling import whole
from ...kernels.fork import refuse_if_forked
from ...problems.checks import check_key, check_rank, owned, positive
from ...problems.problem import Problem, check_problem
from ...problems.working_values import surveyed
from ..result import Status
from ..stages import compiled
from .cells import cells_of
from .first_state import first_state
from .likelihoods.likelihood import Likelihood
from .likelihoods.logistic import Logistic, is_logistic
from .likelihoods.normal import Normal
from .likelihoods.quadrature import Quadrature
from .posterior import Posterior
from .spectral_start import directions_shape
from .sweep import repeat, sweep

MAX_SWEEPS = 500  # several times what real data need
TOLERANCE = 1e-3  # nats for each observation: trades sweeps against the last digits of the fit


def variational(
    key: PRNGKeyArray,
    problem: Problem,
    rank: int,
    *,
    max_sweeps: ArrayLike = MAX_SWEEPS,
    tolerance: ArrayLike = TOLERANCE,
) -> Posterior:
    """Fit biases and a low-rank part by variational Bayes, with no penalty to tune.

    A sweep updates a Gaussian for every column, then for every row, and re-estimates their priors
    and the noise. A weight counts as that many observations; a loss is a negative log-likelihood.

    Args:
        key: Draws the directions that the spectral start begins with.
        problem: A `completion` or `one_bit` problem with real values.
        rank: The most components; those that the data do not support shrink to nothing.
        max_sweeps: The budget.
        tolerance: Stop after two sweeps that each change the evidence by less than this, in nats
            for each observation.

    Returns:
        A `Posterior` with `factors`, `noise`, `status` and `sweeps`.

    >>> from lrr_jax import random_completion, relative_error
    >>> problem, truth = random_completion(jax.random.key(0), (60, 50), 2, 1500, noise=0.1)
    >>> posterior = variational(jax.random.key(1), problem, 5)
    >>> bool(relative_error(posterior.factors, truth) < 0.05)
    True
    """
    method = bind(key, problem, rank, tolerance)
    method = replace(method, valid=method.valid & positive("max_sweeps", max_sweeps))
    return _run(method, method.init(), owned(max_sweeps))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Variational:
    """Variational Bayes on one problem. All that changes is in the `Posterior`."""

    problem: Problem
    directions: Float[Array, "d2 directions"]
    tolerance: ArrayLike
    valid: ArrayLike  # false if a traced option failed its check

    def init(self) -> Posterior:
        """The state before the first sweep."""
        return _init(self)

    def step(self, state: Posterior) -> Posterior:
        """The state after one more sweep, which is made even if the run has converged."""
        if not isinstance(state, Posterior):
            kind = type(state).__name__
            raise TypeError(f"state must come from the method's init or step, not be a {kind}")
        if (state.rows.counts.shape + state.cols.counts.shape) != self.problem.shape:
            raise ValueError("state belongs to another problem, or is a stack of states")
        return _step(self, state)


def bind(key: PRNGKeyArray, problem: Problem, rank: int, tolerance: ArrayLike) -> Variational:
    """Check the arguments, and draw the directions of the start."""
    _, d2 = cells_of(check_problem(problem)).shape
    if problem.is_complex:
        raise ValueError("variational needs real values; for complex ones, use solve")
    refuse_if_forked()
    shape = directions_shape(d2, check_rank(rank, problem.shape))
    valid = positive("tolerance", tolerance, or_zero=True)
    directions = jax.random.normal(check_key(key), shape, problem.dtype)
    return Variational(whole(problem), directions, owned(tolerance), valid)


@compiled
def _init(method: Variational) -> Posterior:
    unit = _unit(method.problem)
    problem = surveyed(_divided(method.problem, unit))
    state = first_state(_likelihood_for(problem), problem, method.directions)
    status = jnp.where(method.valid, state.status, int(Status.INVALID_INPUT))
    return state._replace(unit=unit, status=status)


@compiled
def _step(method: Variational, state: Posterior) -> Posterior:
    return sweep(state, _divided(method.problem, state.unit), method.tolerance)


@compiled
def _run(method: Variational, state: Posterior, max_sweeps: ArrayLike) -> Posterior:
    return repeat(method.step, state, max_sweeps)


def _likelihood_for(problem: Problem) -> type[Likelihood]:
    """The likelihood that the problem's loss stands for."""
    if problem.is_quadratic:
        return Normal
    return Logistic if is_logistic(problem) else Quadrature


def _unit(problem: Problem) -> Float[Array, ""]:
    """A power of four near the largest value, in which squares and their inverses stay in range.

    Neither it nor its root changes a digit. A loss other than the squared one sets its own scale.
    """
    if not problem.is_quadratic:
        return jnp.ones((), problem.dtype)
    values = jax.lax.stop_gradient(problem.values)
    largest = jnp.max(jnp.abs(values), where=problem.weights > 0, initial=0)
    return 4 ** jnp.floor(jnp.log2(jnp.where(largest > 0, largest, 1)) / 2)


def _divided(problem: Problem, unit: Array) -> Problem:
    """A value of no weight stays as it is, as it may be large enough to overflow."""
    return replace(problem, values=problem.values / jnp.where(problem.weights > 0, unit, 1))
