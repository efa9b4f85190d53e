"""Every solver as `init` and `step` over a typed state, for loops of your own.

Each function here takes the arguments of the solver of that name, but for those of a run: `start`,
`max_passes`, `tolerance`, `metric` and `mesh`, unless its docstring says otherwise. It returns a
pytree whose `init` and `step` are compiled. With the same key and options, the steps are those that
the solver takes.
"""

from typing import Any

import optax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from .problems.checks import check_key
from .problems.constraints import Constraint
from .problems.factors import Factors
from .problems.problem import Problem
from .solvers.custom import custom
from .solvers.first_order import descent, gradients
from .solvers.first_order import initialize as algorithm_2
from .solvers.first_order.descent import Descent
from .solvers.first_order.estimator import Estimator
from .solvers.first_order.initialize import Initialization
from .solvers.first_order.settings import (
    descent_settings,
    optimizer_settings,
    scope_of,
    svrg_estimator,
)
from .solvers.gauss_newton import solve as restarted
from .solvers.gauss_newton.method import GaussNewton
from .solvers.gauss_newton.projected import Projected
from .solvers.gauss_newton.restarts import Search
from .solvers.loop import run
from .solvers.method import State
from .solvers.stages import compiled, set_up
from .solvers.variational import inference
from .solvers.variational.inference import Variational

__all__ = [
    "State",
    "custom",
    "descend",
    "gauss_newton",
    "gradient_descent",
    "initialize",
    "minimize",
    "run",
    "solve",
    "svrg",
    "variational",
]

_descent = set_up(descent.bind)
_initialization = compiled(algorithm_2.bind, static_argnums=(0,))


def svrg(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    correction: gradients.Correction | None = None,
    **options: Any,
) -> Descent:
    """Algorithm 1. `init(start)` gives a `State`, and `step(state)` takes one epoch."""
    estimator = svrg_estimator(scope_of(problem), correction, options.get("step_size"))
    return descend(key, problem, estimator, **options)


def descend(key: PRNGKeyArray, problem: Problem, estimator: Estimator, **options: Any) -> Descent:
    """The same with any gradient estimator."""
    key, scope = check_key(key), scope_of(problem)
    return _descent(descent_settings(scope, estimator, **options), key, problem)


def gradient_descent(problem: Problem, **options: Any) -> Descent:
    """`init(start)` gives a `State`, and `step(state)` takes one step."""
    scope, estimator = scope_of(problem), gradients.full_gradient()
    return _descent(descent_settings(scope, estimator, **options), None, problem)


def minimize(
    key: PRNGKeyArray, problem: Problem, optimizer: optax.GradientTransformation, **options: Any
) -> Descent:
    """An optax optimizer. `init(start)` gives a `State`, and `step(state)` takes one epoch."""
    key, scope = check_key(key), scope_of(problem)
    return _descent(optimizer_settings(scope, optimizer, **options), key, problem)


def initialize(
    problem: Problem, rank: int, *, step_size: ArrayLike | None = None
) -> Initialization:
    """Algorithm 2. `init()` takes the first step from zero; the state has `factors`."""
    rank, step_size = algorithm_2.checked_options(problem, rank, step_size)
    return _initialization(rank, problem, step_size)


def gauss_newton(
    key: PRNGKeyArray,
    problem: Problem,
    rank: int,
    *,
    constraint: Constraint | None = None,
    ridge: ArrayLike | None = None,
) -> GaussNewton | Projected:
    """`init()` or `init(start)` gives a `State`, and `step(state)` takes one damped step.

    Under a constraint, `init` needs a start.
    """
    search = solve(key, problem, rank, constraint=constraint, ridge=ridge)
    return search.task.method(search.first_tally)


def solve(
    key: PRNGKeyArray, problem: Problem, rank: int, *, start: Factors | None = None, **options: Any
) -> Search:
    """`step(state)` makes one attempt, until `state.finished`; then call `result(state)`.

    As a step is a whole run, this takes the options of `lrr.solve`. It needs the rank.
    """
    key, checked = check_key(key), restarted.search_options(problem, rank, **options)
    start = restarted.checked_start_for(problem, start, checked)
    return restarted.bind(problem, key, start, checked)


def variational(
    key: PRNGKeyArray, problem: Problem, rank: int, *, tolerance: ArrayLike = inference.TOLERANCE
) -> Variational:
    """`init()` gives a `Posterior`, and `step(state)` takes one sweep.

    The tolerance only decides when `state.status` becomes `CONVERGED`.

    >>> import jax, lrr_jax as lrr
    >>> problem, _ = lrr.random_completion(jax.random.key(0), (60, 50), 2, 1500, noise=0.1)
    >>> method = variational(jax.random.key(1), problem, 5)
    >>> method.step(method.init())
    Posterior: OUT_OF_BUDGET; sweeps 1
    """
    return inference.bind(key, problem, rank, tolerance)
