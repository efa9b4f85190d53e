"""The paper's baseline: projected gradient descent on (3.3)."""

from jax.sharding import Mesh
from jax.typing import ArrayLike

from ...problems.checks import positive
from ...problems.factors import Factors
from ...problems.problem import Problem
from ..options import Metric, checked_start
from ..result import Result
from ..sharding import on_mesh
from .descent import Schedule, Settings, descend, settings
from .projections import Projection


def gradient_descent(
    problem: Problem,
    start: Factors,
    *,
    step_size: ArrayLike | Schedule | None = None,
    precondition: bool = False,
    projection: Projection | None = None,
    ridge: ArrayLike = 0.0,
    max_passes: float = 3000,
    tolerance: ArrayLike | None = None,
    metric: Metric | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Projected gradient descent from `start`, one pass a step. The options are `svrg`'s."""
    options = settings(problem, step_size, ridge, projection, tolerance, metric)
    positive("max_passes", max_passes)
    static = (bool(precondition), float(max_passes))
    return on_mesh(mesh, _descend, static, problem, checked_start(problem, start), options)


def _descend(
    precondition: bool, max_passes: float, problem: Problem, start: Factors, options: Settings
) -> Result:
    return descend(
        problem,
        start,
        options,
        lambda _problem, _landscape, state, move, _: move(state.factors, state.memory.gradient, 0),
        precondition=precondition,
        batches=1,
        steps=1,
        cost=1,
        max_passes=max_passes,
    )
