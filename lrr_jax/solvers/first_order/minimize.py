"""Any optax optimizer on the objective (3.3)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from ...problems.checks import check_key, positive
from ...problems.factors import Factors, add, inner, scaled
from ...problems.problem import Problem
from ..loop import State, iterate, report
from ..options import Metric, checked_start
from ..result import Result
from ..sharding import on_mesh
from ..units import Units, normalised
from .batches import batch_count, component, draw, shuffle
from .descent import Settings, landscape_in, off_the_saddle, settings
from .objective import Landscape
from .projections import Projection


def minimize(
    key: PRNGKeyArray,
    problem: Problem,
    start: Factors,
    optimizer: optax.GradientTransformation,
    *,
    batch_size: int | None = None,
    projection: Projection | None = None,
    ridge: ArrayLike = 0.0,
    max_passes: float = 3000,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
) -> Result:
    """Run `optimizer` from `start`, on full gradients or, with a `batch_size`, on minibatches.

    An iteration is one pass's worth of steps, plus what a line search reads. The other options
    are `svrg`'s. Each optimizer object compiles once, so keep it between calls.
    """
    key = check_key(key)
    options = settings(problem, None, ridge, projection, tolerance, metric)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(1e-2), not {optimizer!r}")
    positive("max_passes", max_passes)
    batches = 1 if batch_size is None else batch_count(problem.size, batch_size)
    static = (optimizer, batches, float(max_passes))
    return on_mesh(None, _minimize, static, problem, key, checked_start(problem, start), options)


def _minimize(
    plain: optax.GradientTransformation,
    batches: int,
    max_passes: float,
    problem: Problem,
    key: PRNGKeyArray,
    start: Factors,
    options: Settings,
) -> Result:
    optimizer = optax.with_extra_args_support(plain)
    layout_key, order_key = jax.random.split(key)
    problem, units = normalised(shuffle(layout_key, problem, batches))
    landscape = landscape_in(units, 1 / units.curvature, options)

    def update(batch: Problem, here: State, memory: Any) -> tuple[Factors, Any, Array]:
        # The optimizer's settings are in the caller's units.
        factors, value = units.outward(here.factors), units.objective(here.objective)
        gradient = scaled(units.ridge, units.outward(here.memory.gradient))
        extras = {"value": value, "grad": gradient, "value_fn": _value(landscape, batch, units)}
        with jax.numpy_dtype_promotion("standard"):  # optax mixes counts and floats
            updates, memory = optimizer.update(gradient, memory, factors, **extras)
        searches = optax.tree_utils.tree_get_all_with_path(memory, "num_linesearch_steps")
        reads = jnp.asarray(1 + sum(count for _, count in searches), problem.dtype)
        return landscape.project(units.inward(optax.apply_updates(factors, updates))), memory, reads

    def minibatch(carry: tuple[Factors, Any], index: Array) -> tuple[tuple[Factors, Any], Array]:
        batch = component(problem, batches, index)
        factors, memory, reads = update(batch, landscape.visit(batch, carry[0], 0), carry[1])
        return (factors, memory), reads

    def step(state: State, iteration: Array) -> State:
        point, memory = state.memory
        if batches == 1:
            factors, memory, reads = update(problem, state._replace(memory=point), memory)
        else:
            order, _ = draw(order_key, iteration, batches, batches)
            (factors, memory), reads = lax.scan(minibatch, (state.factors, memory), order)
        there = landscape.visit(problem, factors, state.passes + reads.mean())
        return there._replace(memory=(there.memory, memory))

    first = landscape.visit(problem, landscape.project(units.inward(start)), 0)
    first = first._replace(memory=(first.memory, optimizer.init(units.outward(first.factors))))
    run = iterate(
        problem,
        units,
        first,
        step,
        max(1, int(max_passes)),
        off_the_saddle(options.watch, first),
        adaptive=False,
        constrained=options.projection is not None,
        goes_on=lambda state: state.passes < max_passes,
    )
    return report(problem, units, run)


def _value(landscape: Landscape, problem: Problem, units: Units) -> Callable[[Factors], Array]:
    """The objective for a line search, with the kernels' gradient in place of autodiff's."""

    def value(factors: Factors) -> Array:
        factors = units.inward(factors)
        here = landscape.visit(problem, lax.stop_gradient(factors), 0)
        move = add(factors, -1, here.factors)
        return units.objective(here.objective + inner(here.memory.gradient, move))

    return value
