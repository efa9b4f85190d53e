"""Error against passes, for one method in a race."""

import functools
import timeit
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

import lrr_jax as lrr

from .races import GOAL, Race, instance, solver
from .setups import SEED
from .tuning import settings_for

QUANTILES = (0.1, 0.5, 0.9)
_SETTLED = 0.02  # with noise, the race ends once the error stays this close to its last value
_MINIMISER_TOLERANCE = 1e-13  # far below the goal, so that the minimiser counts as exact
_SHOWN = 100  # points of a curve that are recorded


@functools.cache
def _trial(race: Race, method: str, *layout: tuple[str, float]) -> Any:
    def trial(key: jax.Array, step: Any, noise: Any, kappa: Any) -> Any:
        data_key, key = jax.random.split(key)
        problem, truth, start = instance(race, data_key, noise, kappa)
        if race.to_minimiser:
            truth = lrr.gradient_descent(problem, start, tolerance=_MINIMISER_TOLERANCE).factors
        metric = Partial(race.setup.error, truth)
        result = solver(race, method, dict(layout), race.max_passes)(
            key, problem, start, step, metric
        )
        return (
            result.history,
            result.status,
            race.setup.error(truth, lrr.Factors(*(0 * x for x in truth))),
        )

    return trial


def measure(
    race: Race, method: str, noise: float, kappa: float | None, trials: int, quick: bool
) -> dict[str, Any]:
    """Quantiles of the error, and of the passes to the goal; and the seconds to get there."""
    settings = {} if quick else settings_for(race, method, noise, kappa)
    step, layout = settings.get("step"), {k: v for k, v in settings.items() if k != "step"}
    trial = _trial(race, method, *layout.items())
    history, status, energy = lrr.run_trials(
        trial, jax.random.key(SEED), trials, step, noise, kappa
    )
    errors, passes = np.asarray(history.metric), np.asarray(history.passes)
    diverged = np.isin(status, [lrr.Status.DIVERGED, lrr.Status.INVALID_INPUT])

    if noise and not race.to_minimiser:
        short = abs(errors / errors[:, -1:] - 1) > _SETTLED
        there = np.cumsum(short[:, ::-1], axis=1)[:, ::-1] == 0
    else:
        there = errors < GOAL**2 * np.asarray(energy)[:, None]
    needed = np.min(passes, axis=1, where=there & ~diverged[:, None], initial=np.inf)
    needed = np.quantile(needed, QUANTILES, method="higher")

    shown = np.unique(np.linspace(0, passes.max(axis=0).argmax(), _SHOWN).astype(int))
    record = {
        "settings": settings,
        "diverged": int(diverged.sum()),
        "passes_needed": needed,
        "passes": passes.max(axis=0)[shown],
        "errors": np.quantile(errors[:, shown], QUANTILES, axis=0),
    }
    _, median, _ = needed
    if not quick and np.isfinite(median):
        record["seconds"] = seconds(race, method, noise, kappa, settings, median)
    return record


def seconds(
    race: Race,
    method: str,
    noise: float,
    kappa: float | None,
    settings: dict[str, Any],
    passes: float,
) -> float:
    """The time of a warm call that makes this many passes."""
    key, layout = jax.random.key(SEED), {k: v for k, v in settings.items() if k != "step"}
    problem, _, start = instance(race, key, noise, kappa)
    run = jax.jit(solver(race, method, layout, max(passes, 1)))
    operands = key, problem, start, settings.get("step")
    return min(timeit.repeat(lambda: jax.block_until_ready(run(*operands)), number=1, repeat=4))
