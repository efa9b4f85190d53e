"""Algorithm 2: a start by gradient steps on X, each cut back to the rank."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact, Int

from ...kernels.compiling import static
from ...problems.arithmetic import dot, ratio, square
from ...problems.checks import check_rank, owned, positive, positive_integer
from ...problems.constraints import Constraint, checked_constraint
from ...problems.decompositions import safe_sqrt
from ...problems.factors import Factors
from ...problems.interface import Dense
from ...problems.problem import Problem, check_problem
from ...problems.working_values import for_starting
from ..branching import select
from ..feasible_start import feasible_start
from ..sharding import on_mesh
from ..stages import brief, compiled
from ..units import Units, normalised
from .truncation import first_basis, truncate

_FIRST_SWEEPS, _LATER_SWEEPS = 8, 2  # of subspace iteration; later steps start from the last basis
_AFTER_A_FALL, _AFTER_A_RISE = 1.1, 0.5  # factors on the default τ
_FIRST_STEPS = 2.0 ** np.arange(-12, 4)  # times the Newton step, which can overshoot by far


class InitializationState(NamedTuple):
    """X_t, with what one pass tells of it. Only `factors` and `iteration` are public."""

    X: Factors  # in the solver's units
    predictions: Inexact[Array, "n ..."]
    loss: Float[Array, ""]
    dense_gradient: Dense | None  # if the pass formed it; this device's part
    tau: Float[Array, ""]
    basis: Inexact[Array, "d2 k"]  # spans the leading right singular vectors
    iteration: Int[Array, ""]  # t
    units: Units

    @property
    def factors(self) -> Factors:
        """Balanced factors of X_t, in your units."""
        return self.X * self.units.factor[..., None, None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Initialization:
    """Algorithm 2 on one problem."""

    problem: Problem  # normalised
    units: Units
    step_size: ArrayLike | None
    rank: int = static()

    def init(self) -> InitializationState:
        """X_1 = P_r(-τ ∇L_N(0)), the spectral estimate."""
        return _init(self)

    def step(self, state: InitializationState) -> InitializationState:
        """X_{t+1} = P_r(X_t - τ ∇L_N(X_t))."""
        return _step(self, state)


def _first_step(method: Initialization) -> InitializationState:
    problem, rank, is_default = method.problem, method.rank, method.step_size is None
    zero = problem.zero_factors(rank)
    _, gradient = problem.evaluate(zero)
    basis = first_basis(problem, rank)
    # P_r commutes with a positive factor, so τ can be chosen afterwards.
    direction, basis = truncate(problem, zero, 1.0, gradient, basis, _FIRST_SWEEPS, is_default)
    if is_default:
        tau = _line_search(problem, problem.operator.measure(direction))
    else:
        tau = jnp.asarray(method.step_size, problem.real_dtype) * method.units.curvature
    return _visited(method, safe_sqrt(tau) * direction, tau, basis, jnp.int32(1))


def _later_step(method: Initialization, old: InitializationState) -> InitializationState:
    problem, tau, is_default = method.problem, old.tau, method.step_size is None
    gradient = old.dense_gradient or problem.adjoint(problem.slopes(old.predictions))
    X, basis = truncate(problem, old.X, tau, gradient, old.basis, _LATER_SWEEPS, is_default)
    new = _visited(method, X, tau, basis, old.iteration + 1)
    old = old._replace(iteration=new.iteration)
    if not is_default:
        return select(jnp.isfinite(new.loss), new, old)
    longer, shorter = new._replace(tau=_AFTER_A_FALL * tau), old._replace(tau=_AFTER_A_RISE * tau)
    return select(new.loss <= old.loss, longer, shorter)


def _visited(
    method: Initialization, X: Factors, tau: Array, basis: Array, t: Array
) -> InitializationState:
    predictions, gradient = method.problem.evaluate(X)
    loss, dense = (
        method.problem.value(predictions),
        gradient if isinstance(gradient, Dense) else None,
    )
    return InitializationState(X, predictions, loss, dense, tau, basis, t, method.units)


def _line_search(problem: Problem, direction: Array) -> Array:
    """The best multiple of these predictions, among powers of two times the Newton step."""
    zeros = jnp.zeros_like(direction)
    slope = problem.total(dot(problem.slopes(zeros), direction))
    newton = ratio(-slope, problem.total(dot(problem.curvatures(zeros), square(direction))))
    if problem.is_quadratic:
        return newton
    steps = newton * _FIRST_STEPS.astype(problem.real_dtype)
    losses = lax.map(lambda step: problem.value(step * direction), steps)
    return steps[jnp.argmin(jnp.nan_to_num(losses, nan=jnp.inf))]


_init, _step = compiled(_first_step), compiled(_later_step)


def initialize(
    problem: Problem,
    rank: int,
    *,
    step_size: ArrayLike | None = None,
    iterations: int = 10,
    constraint: Constraint | None = None,
    mesh: Mesh | None = None,
) -> Factors:
    """Algorithm 2 of Wang, Zhang and Gu (2017): a start for the first-order solvers.

    Args:
        step_size: tau, with which this is the printed algorithm. By default the first step is a
            Newton step along the spectral estimate, a later one that does not lower the loss is
            undone and halved, and components that do not stand clear of the discarded ones are
            held small. A lopsided loss, such as the Poisson one, is then replaced by least squares
            on each observation's own best prediction.
        iterations: T, the number of steps from X = 0.
        constraint: one from `lrr.constraints`, within which X_T is then factorised.
        mesh: spreads the observations over these devices.

    Returns:
        Factors of X_T, which without a constraint are balanced.

    >>> import lrr_jax as lrr
    >>> problem, truth = lrr.random_completion(jax.random.key(0), (20, 15), 1, 200)
    >>> bool(lrr.relative_error(initialize(problem, 1), truth) < 0.1)
    True
    """
    rank, step_size = checked_options(problem, rank, step_size)
    steps = positive_integer("iterations", iterations)
    constraint, _ = checked_constraint(problem, constraint, rank)
    factors = on_mesh(mesh, _program, (rank, steps), problem, step_size)
    return (
        factors if constraint is None else on_mesh(mesh, _within, (), problem, constraint, factors)
    )


def checked_options(
    problem: Problem, rank: int, step_size: ArrayLike | None
) -> tuple[int, ArrayLike | None]:
    if step_size is not None:
        positive("step_size", step_size)
    return check_rank(rank, check_problem(problem).shape), owned(step_size)


def bind(rank: int, problem: Problem, step_size: ArrayLike | None) -> Initialization:
    problem, units = normalised(problem)
    if step_size is None:
        problem = for_starting(problem)
    return Initialization(problem, units, step_size, rank)


@partial(brief, static_argnums=(0, 1))
def _program(rank: int, steps: int, problem: Problem, step_size: ArrayLike | None) -> Factors:
    method = bind(rank, problem, step_size)
    last = lax.fori_loop(1, steps, lambda _, state: method.step(state), method.init())
    return problem.tied(last.factors)


@compiled
def _within(problem: Problem, constraint: Constraint, factors: Factors) -> Factors:
    problem, units = normalised(problem)
    constraint = constraint.in_units(problem, units.factor)
    return units.outward(
        feasible_start(problem, constraint, units.inward(factors), jax.random.key(0))
    )
