"""Algorithm 1: stochastic variance-reduced gradient descent."""

from collections.abc import Callable
from typing import Literal

import jax
from jax import lax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from ...problems.checks import check_key, one_of, positive, positive_integer
from ...problems.factors import Factors, add
from ...problems.operators import pull
from ...problems.problem import Problem
from ..branching import select
from ..loop import State
from ..options import Metric, checked_start
from ..result import Result
from ..sharding import on_mesh, total_size
from .batches import batch_count, component, draw, part, shuffle
from .descent import Move, Schedule, Settings, descend, settings
from .objective import Landscape
from .projections import Projection


def svrg(
    key: PRNGKeyArray,
    problem: Problem,
    start: Factors,
    *,
    step_size: ArrayLike | Schedule | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    correction: Literal["paper", "snapshot"] = "paper",
    snapshot: Literal["last", "random"] = "last",
    precondition: bool = False,
    projection: Projection | None = None,
    ridge: ArrayLike = 0.0,
    max_passes: float = 3000,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Algorithm 1 from `start`, as one compiled program.

    Args:
        step_size: eta, held fixed, or a function of the number of inner steps taken, such as an
            optax schedule. By default it is estimated, then adapted after each epoch.
        batch_size: b. By default about d1 + d2, within N / 32 and N / 4.
        inner_steps: m. By default twice the number of batches.
        correction: `"paper"` multiplies the snapshot's gradient by the current factors;
            `"snapshot"` by the snapshot's, as plain SVRG does, which is cheaper for large N.
        snapshot: which inner iterate starts the next epoch. The theorem covers `"random"`.
        precondition: scale each factor's step by the other's inverse Gram matrix.
        projection: `row_norm_ball(radius)`, or any function from `Factors` to `Factors`.
        ridge: adds `ridge / 2 * (|U|^2 + |V|^2)` to the objective.
        max_passes: the budget. An epoch costs 1 + m b / N passes, and at least one is run.
        tolerance: on the relative gradient; 1e-10 in float64, 3e-7 in float32. The number 0
            spends the whole budget and lets `jax.grad` through; the status is that of the last
            iterate, at the default tolerance.
        metric: a function of the factors, recorded in `history.metric` after each epoch.
        mesh: spreads the observations over these devices.
    """
    key = check_key(key)
    options = settings(problem, step_size, ridge, projection, tolerance, metric)
    one_of("correction", correction, "paper", "snapshot")
    one_of("snapshot", snapshot, "last", "random")
    positive("max_passes", max_passes)
    size = total_size(problem, mesh)
    if batch_size is None:
        batches = min(size, max(4, min(32, size // sum(problem.shape))))
    else:
        batches = batch_count(size, batch_size)
    steps = positive_integer("inner_steps", 2 * batches if inner_steps is None else inner_steps)
    if snapshot == "random" and steps == 1:
        raise ValueError("snapshot='random' needs inner_steps > 1, or it never leaves the start")
    static = (batches, steps, correction, snapshot, bool(precondition), float(max_passes))
    return on_mesh(mesh, _svrg, static, problem, key, checked_start(problem, start), options)


def _svrg(
    batches: int,
    steps: int,
    correction: str,
    snapshot: str,
    precondition: bool,
    max_passes: float,
    problem: Problem,
    key: PRNGKeyArray,
    start: Factors,
    options: Settings,
) -> Result:
    layout_key, order_key = jax.random.split(key)

    def epoch(
        problem: Problem, landscape: Landscape, anchor: State, move: Move, iteration: Array
    ) -> Factors:
        order, chosen = draw(order_key, iteration, batches, steps)
        estimate = semi_stochastic_gradient(problem, batches, correction, landscape, anchor)

        def inner_step(
            carry: tuple[Factors, int], index: Array
        ) -> tuple[tuple[Factors, int], None]:
            factors, t = carry
            moved = move(factors, estimate(factors, index), t)
            return (
                moved if snapshot == "last" else select(t < chosen, moved, factors),
                t + 1,
            ), None

        return lax.scan(inner_step, (anchor.factors, 0), order)[0][0]

    return descend(
        shuffle(layout_key, problem, batches),
        start,
        options,
        epoch,
        precondition=precondition,
        batches=batches,
        steps=steps,
        cost=1 + steps / batches,
        max_passes=max_passes,
    )


def semi_stochastic_gradient(
    problem: Problem, batches: int, correction: str, landscape: Landscape, anchor: State
) -> Callable[[Factors, Array], Factors]:
    """The estimate from one batch, which is read once: the anchor's predictions are kept."""
    point = anchor.memory
    all_slopes = batches * problem.slopes(anchor.predictions)
    full = point.matrix_gradient.for_reuse()
    full_at_anchor = pull(point.matrix_gradient, anchor.factors)

    def estimate(factors: Factors, index: Array) -> Factors:
        batch, slopes = component(problem, batches, index), part(all_slopes, batches, index)
        if correction == "paper":
            difference = batch.evaluate(factors, less=slopes)[1]
            gradient = add(pull(difference, factors), 1, pull(full, factors))
        else:
            then = pull(batch.operator.adjoint(slopes), anchor.factors)
            now = pull(batch.evaluate(factors)[1], factors)
            gradient = add(add(now, -1, then), 1, full_at_anchor)
        return landscape.with_penalty(problem.total(gradient), factors)

    return estimate
