"""Step size, batch size and inner steps by cross-validation, as in the paper's Section 6."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from ..kernels.compiling import jit
from ..kernels.precision import full_precision
from ..problems.checks import check_key, numeric, positive_integer, require
from ..problems.factors import Factors
from ..problems.losses import as_pytree
from ..problems.problem import Problem, check_problem, loss
from ..solvers.first_order.batches import batch_count
from ..solvers.first_order.initialize import initialize
from ..solvers.first_order.solvers import svrg
from ..solvers.result import Result, Status

_PARTS = 10  # a fold holds out one part in this many
_STEP_SIZES = 2 ** np.linspace(-8, 1, 28)  # times one over the curvature, which 2 would overshoot
_BATCH_COUNTS, _STEPS_A_BATCH = (4, 16, 64), (1, 2, 4)
_CHECKPOINTS = 20  # even points of the budget, at which the held-out loss is compared
_CLOSE = 0.01  # a held-out loss within this share of the best one counts as there


class Tuning(NamedTuple):
    best: dict[str, Any]  # keyword arguments for the solver
    candidates: list[dict[str, Any]]
    scores: np.ndarray  # one for each candidate: lower is better, and infinite if it diverged


def tune(
    key: PRNGKeyArray,
    problem: Problem,
    rank: int,
    solver: Callable[..., Result] = svrg,
    *,
    step_sizes: ArrayLike | None = None,
    batch_sizes: Sequence[int] | None = None,
    inner_steps: Sequence[int] | None = None,
    folds: int = 3,
    max_passes: float = 40,
    initializer: Callable[[Problem, int], Factors] = initialize,
    **options: Any,
) -> Tuning:
    """The settings under which `solver` lowers the loss on held-out observations soonest.

    Each fold holds out another tenth, starts from `initializer` on the rest, and runs all step
    sizes in one `vmap`. The score is the mean logarithm, over the passes, of how far the
    held-out loss is above the best one seen. Call it outside `jit`: batch sizes are shapes.

    Args:
        solver: `svrg`, `gradient_descent`, `descend`, or a function that takes their arguments.
        step_sizes: by default 28 values around one over the start's largest curvature.
        batch_sizes: by default N / 4, N / 16 and N / 64.
        inner_steps: by default one, two and four times the number of batches.
        options: passed on to the solver, such as `projection`, `precondition` or `estimator`.

    Returns:
        `best`, the keywords for the solver; all the `candidates`; and their `scores`.
    """
    key, problem = check_key(key), check_problem(problem)
    if positive_integer("folds", folds) > _PARTS:
        raise ValueError(f"folds must be at most {_PARTS}, not {folds}")
    present = np.flatnonzero(np.asarray(problem.weights).reshape(problem.size, -1).any(1))
    if len(present) < _PARTS:
        raise ValueError(f"tuning needs at least {_PARTS} observations, not {len(present)}")
    if initializer is initialize:
        initializer = partial(initialize, constraint=options.get("constraint"))
    split_key, run_key = jax.random.split(key)
    parts = np.zeros(problem.size, int)
    parts[present] = np.asarray(jax.random.permutation(split_key, len(present))) % _PARTS
    splits = []
    for fold in range(folds):
        train, test = (
            problem.reweighted(problem.only(kept)) for kept in (parts != fold, parts == fold)
        )
        splits.append((train, test, initializer(train, rank)))

    takes = set(inspect.signature(solver).parameters)
    if not getattr(options.get("estimator"), "reads", True):  # full gradients have no batches
        takes -= {"batch_size", "inner_steps"}
    if step_sizes is None:
        train, _, start = splits[0]
        unit = train.stiffness(train.curvatures(train.operator.measure(start)))
        if not options.get("precondition"):
            norms = [jnp.linalg.norm(x, 2) for x in start]  # a constraint may keep them apart
            unit *= max(norms) ** 2 if options.get("constraint") else norms[0] * norms[1]
        step_sizes = _STEP_SIZES / float(unit)
    steps = numeric("step_sizes", step_sizes, 1)
    require((steps > 0) & (steps < np.inf), "step_sizes must be finite and positive", steps)

    # Options that shape the program are static; the rest are traced, so a second call is quick.
    fixed = {k: v for k, v in options.items() if isinstance(v, str | int | None)}
    traced = {k: as_pytree(v) if callable(v) else v for k, v in options.items() if k not in fixed}
    head = (run_key,) if "key" in takes else ()
    candidates, curves = [], []
    for layout in _layouts(problem.size, takes, batch_sizes, inner_steps):
        static = tuple({**fixed, **layout, "max_passes": max_passes}.items())
        curves.append(
            np.stack([_curves(solver, static, traced, head, steps, *s) for s in splits], 1)
        )
        candidates += [{"step_size": float(step), **layout} for step in steps]
    scores = _scores(np.concatenate(curves).astype(float))
    return Tuning(candidates[int(scores.argmin())], candidates, scores)


@partial(jit, static_argnums=(0, 1))
@full_precision
def _curves(
    solver: Callable[..., Result],
    static: tuple[tuple[str, Any], ...],
    traced: dict[str, Any],
    head: tuple[PRNGKeyArray, ...],
    steps: Array,
    train: Problem,
    test: Problem,
    start: Factors,
) -> Array:
    """For each step size, the held-out loss at each checkpoint."""
    options = {**dict(static), **traced, "metric": Partial(loss, test), "tolerance": 0}
    times = jnp.linspace(0, options["max_passes"], _CHECKPOINTS + 1, dtype=train.real_dtype)[1:]

    def curve(step: Array) -> Array:
        result = solver(*head, train, start, step_size=step, **options)
        record = jnp.searchsorted(result.history.passes, times, side="right") - 1
        failed = result.status == int(Status.DIVERGED)
        failed |= result.status == int(Status.INVALID_INPUT)
        return jnp.where(failed, jnp.inf, result.history.metric[record])

    return jax.vmap(curve)(steps)


def _layouts(
    size: int, takes: set[str], batch_sizes: Sequence[int] | None, inner_steps: Sequence[int] | None
) -> list[dict[str, int]]:
    given = {"batch_size": batch_sizes, "inner_steps": inner_steps}
    for name, values in given.items():
        if values is not None and name not in takes:
            raise ValueError(f"this solver has no {name} to tune")
    if "batch_size" not in takes:
        return [{}]
    if batch_sizes is None:
        batch_sizes = sorted({-(-size // count) for count in _BATCH_COUNTS})
    if "inner_steps" not in takes:
        return [{"batch_size": b} for b in batch_sizes]

    def lengths(batch_size: int) -> Sequence[int]:
        usual = [k * batch_count(size, batch_size) for k in _STEPS_A_BATCH]
        return usual if inner_steps is None else inner_steps

    return [{"batch_size": b, "inner_steps": m} for b in batch_sizes for m in lengths(b)]


def _scores(curves: np.ndarray) -> np.ndarray:
    """From held-out losses by candidate, fold and time."""
    curves = np.nan_to_num(curves, nan=np.inf, posinf=np.inf)
    if not np.isfinite(curves).all(axis=(1, 2)).any():
        raise ValueError("every candidate diverged; pass smaller step_sizes")
    best = curves.min(axis=(0, 2), keepdims=True)
    return np.log(curves - best + _CLOSE * abs(best) + np.finfo(float).tiny).mean(axis=(1, 2))
