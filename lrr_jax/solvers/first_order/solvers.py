"""The first-order solvers, each compiled from a start to a `Result`."""

from functools import partial
from typing import TYPE_CHECKING, Literal

import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from ...kernels.compiling import rehearse
from ...problems.checks import check_key, positive
from ...problems.constraints import Constraint
from ...problems.factors import Factors
from ...problems.losses import as_pytree
from ...problems.problem import Problem
from ..loop import Ending, repeat, run_with
from ..options import Metric, Stopping, checked_start, checked_stopping
from ..result import Result
from ..sharding import on_mesh
from ..stages import descending, set_up
from . import gradients
from .descent import Descent, DescentState, Settings, begin, bind
from .estimator import Estimator
from .layouts import Layout
from .projections import Projection
from .settings import descent_settings, optimizer_settings, scope_of, svrg_estimator
from .step_rules import Schedule

if TYPE_CHECKING:
    import optax

_SLACK = 1e-9  # so that rounding takes no epoch off a budget that is a whole number of them


def svrg(
    key: PRNGKeyArray,
    problem: Problem,
    start: Factors,
    *,
    step_size: ArrayLike | Schedule | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    correction: gradients.Correction | None = None,
    snapshot: Literal["last", "random"] = "last",
    precondition: bool = False,
    projection: Projection | None = None,
    constraint: Constraint | None = None,
    ridge: ArrayLike = 0.0,
    max_passes: float = 3000,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Algorithm 1 of Wang, Zhang and Gu (2017), compiled from its start to its result.

    Args:
        key: draws the batches and their order.
        start: the first snapshot, as from `initialize`.
        step_size: eta, held fixed, or a function of the number of inner steps taken, such as an
            optax schedule. By default it is estimated, then adapted after each epoch.
        batch_size: b. By default about d1 + d2, within N / 32 and N / 4. Where that makes 32
            batches and no `step_size` is given, it is the least that is worth a step.
        inner_steps: m. By default twice the number of batches. With those least batches, each
            epoch takes as much of that as its progress is worth, and at least a quarter.
        correction: `"paper"` multiplies the snapshot's gradient by the current factors;
            `"snapshot"` by the snapshot's, as plain SVRG does, which is cheaper for large N.
            By default it is the paper's, unless that is dear and no `step_size` is given.
        snapshot: which inner iterate starts the next epoch. The theorem covers `"random"`.
        precondition: scale each factor's step by the other's inverse Gram matrix.
        projection: `row_norm_ball(radius)`, or any function from `Factors` to `Factors`.
        constraint: one from `lrr.constraints`, in place of a projection. `start` must lie in it.
        ridge: adds `ridge / 2 * (|U|^2 + |V|^2)` to the objective.
        max_passes: the budget. An epoch costs 1 + m b / N passes, and at least one is run.
        tolerance: on the relative gradient; 1e-10 in float64, 3e-7 in float32. The number 0
            spends the whole budget and lets `jax.grad` through its steps; the status is that of
            the last iterate, at the default tolerance.
        metric: a function of the factors, recorded in `history.metric` after each epoch.
        mesh: spreads the observations over these devices.

    Returns:
        A `Result`, with the last snapshot as its factors.

    >>> import jax, lrr_jax as lrr
    >>> problem, truth = lrr.random_completion(jax.random.key(0), (20, 15), 1, 200)
    >>> bool(svrg(jax.random.key(1), problem, lrr.initialize(problem, 1)).exact)
    True
    """
    key, scope = check_key(key), scope_of(problem, mesh)
    settings = descent_settings(
        scope,
        svrg_estimator(scope, correction, step_size),
        step_size=step_size,
        batch_size=batch_size,
        inner_steps=inner_steps,
        snapshot=snapshot,
        precondition=precondition,
        projection=projection,
        constraint=constraint,
        ridge=ridge,
    )
    return _solved(settings, key, problem, start, max_passes, tolerance, metric, mesh)


def descend(
    key: PRNGKeyArray,
    problem: Problem,
    start: Factors,
    estimator: Estimator,
    *,
    step_size: ArrayLike | Schedule | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    snapshot: Literal["last", "random"] = "last",
    precondition: bool = False,
    projection: Projection | None = None,
    constraint: Constraint | None = None,
    ridge: ArrayLike = 0.0,
    max_passes: float = 3000,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Algorithm 1 with another estimate of the gradient in its inner steps.

    Args:
        estimator: one from `lrr.estimators`, or an `Estimator` of your own. An epoch costs
            `1 + estimator.reads * m b / N` passes. The other arguments are those of `svrg`.

    Returns:
        A `Result`.

    >>> import jax, lrr_jax as lrr
    >>> problem, truth = lrr.random_completion(jax.random.key(0), (20, 15), 1, 200)
    >>> start = lrr.initialize(problem, 1)
    >>> bool(descend(jax.random.key(1), problem, start, lrr.estimators.saga()).exact)
    True
    """
    key = check_key(key)
    settings = descent_settings(
        scope_of(problem, mesh),
        estimator,
        step_size=step_size,
        batch_size=batch_size,
        inner_steps=inner_steps,
        snapshot=snapshot,
        precondition=precondition,
        projection=projection,
        constraint=constraint,
        ridge=ridge,
    )
    return _solved(settings, key, problem, start, max_passes, tolerance, metric, mesh)


def gradient_descent(
    problem: Problem,
    start: Factors,
    *,
    step_size: ArrayLike | Schedule | None = None,
    precondition: bool = False,
    projection: Projection | None = None,
    constraint: Constraint | None = None,
    ridge: ArrayLike = 0.0,
    max_passes: float = 3000,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """The paper's baseline: projected gradient descent on (3.3), one pass a step.

    Args:
        start: as from `initialize`. The other arguments are those of `svrg`.

    Returns:
        A `Result`.

    >>> import jax, lrr_jax as lrr
    >>> problem, truth = lrr.random_completion(jax.random.key(0), (20, 15), 1, 200)
    >>> bool(gradient_descent(problem, lrr.initialize(problem, 1)).exact)
    True
    """
    settings = descent_settings(
        scope_of(problem),
        gradients.full_gradient(),
        step_size=step_size,
        precondition=precondition,
        projection=projection,
        constraint=constraint,
        ridge=ridge,
    )
    return _solved(settings, None, problem, start, max_passes, tolerance, metric, mesh)


def minimize(
    key: PRNGKeyArray,
    problem: Problem,
    start: Factors,
    optimizer: "optax.GradientTransformation",
    *,
    estimator: Estimator | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    projection: Projection | None = None,
    constraint: Constraint | None = None,
    ridge: ArrayLike = 0.0,
    max_passes: float = 3000,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Any optax optimizer on (3.3), with exact gradients or with any estimator's.

    Args:
        optimizer: such as `optax.lbfgs()`. Each optimizer object compiles once, so keep it.
        estimator: as for `descend`, whose defaults then hold for the batches. Without one, the
            gradients are exact, or with a `batch_size` those of minibatches; an iteration is one
            pass's worth of steps. The other arguments are those of `svrg`.

    Returns:
        A `Result`, whose passes include what a line search has read.

    >>> import jax, optax, lrr_jax as lrr
    >>> problem, truth = lrr.random_completion(jax.random.key(0), (20, 15), 1, 200)
    >>> start = lrr.initialize(problem, 1)
    >>> bool(minimize(jax.random.key(1), problem, start, optax.sgd(0.01, momentum=0.5)).exact)
    True
    """
    key = check_key(key)
    settings = optimizer_settings(
        scope_of(problem, mesh),
        optimizer,
        estimator=estimator,
        batch_size=batch_size,
        inner_steps=inner_steps,
        projection=projection,
        constraint=constraint,
        ridge=ridge,
    )
    return _solved(settings, key, problem, start, max_passes, tolerance, metric, mesh)


def _solved(
    settings: Settings,
    key: PRNGKeyArray | None,
    problem: Problem,
    start: Factors,
    max_passes: float,
    tolerance: ArrayLike | None,
    metric: Metric | None,
    mesh: Mesh | None,
) -> Result:
    positive("max_passes", max_passes)
    stopping, metric = checked_stopping(problem, tolerance), as_pytree(metric, "metric")
    operands = settings, key, checked_start(problem, start, settings.constraint), stopping, metric
    static = (float(max_passes),)
    if mesh is None:
        rehearse(_program, static, problem, *operands)
    return on_mesh(mesh, _program, static, problem, *operands)


def _program(
    max_passes: float,
    problem: Problem,
    settings: Settings,
    key: PRNGKeyArray | None,
    start: Factors,
    stopping: Stopping,
    metric: Metric | None,
) -> Result:
    method, first = _begun(settings, key, problem, start)
    return run_with(partial(_epochs, max_passes), method, first, stopping, metric)[1]


@set_up
def _begun(
    settings: Settings, key: PRNGKeyArray | None, problem: Problem, start: Factors
) -> tuple[Descent, DescentState]:
    method = bind(settings, key, problem)
    return method, begin(method, start)


@partial(descending, static_argnums=(0,))
def _epochs(
    max_passes: float,
    method: Descent,
    first: DescentState,
    stopping: Stopping,
    metric: Metric | None,
) -> Ending[DescentState]:
    settings, table, layout = method.settings, method.settings.table, method.layout

    def epochs_of(layout: Layout) -> int:
        budget = max_passes - settings.first_passes(layout.batches)
        return max(1, int(budget / (layout.least_passes or layout.epoch_passes) + _SLACK))

    epochs = table.look_up(epochs_of, jnp.int32) if table else epochs_of(layout)

    def goes_on(state: DescentState) -> Array:
        affords_more = (state.iteration == 0) | (state.passes + layout.epoch_passes <= max_passes)
        has_passes = jnp.where(layout.stretch > 0, affords_more, state.passes < max_passes)
        return has_passes & (state.iteration < epochs)

    most = max(map(epochs_of, table.layouts if table else [layout]))
    return repeat(most, method, first, stopping, metric, goes_on)
