"""Error against passes, each method with settings from cross-validation on other seeds."""

import functools
import timeit
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

import lrr_jax as lrr

from .setups import METHODS, SEED, TUNING_SEED, Setup, largest

QUANTILES = (0.1, 0.5, 0.9)
_GOAL = 1e-6  # the relative error that ends a race without noise
_SETTLED = 0.02  # with noise, the race ends once the error stays this close to its last value
_MINIMISER_TOLERANCE = 1e-13  # far below the goal, so that the minimiser counts as exact
_SHOWN = 100  # points of a curve that are recorded


class Race(NamedTuple):
    """What is static in a comparison of methods."""

    setup: Setup
    size: int
    max_passes: int
    start_steps: int = 3  # Algorithm 2's T; ten would leave little to converge
    start_step: float | None = None  # its tau
    tuning_problems: int = 5
    tuning_passes: int = 60
    to_minimiser: bool = False  # measure the distance to the minimiser, not to the truth

    def start(self, problem: lrr.Problem, rank: int) -> lrr.Factors:
        return lrr.initialize(problem, rank, step_size=self.start_step, iterations=self.start_steps)


@functools.partial(jax.jit, static_argnums=0)
def _instance(race: Race, key: jax.Array, noise: Any, kappa: Any) -> tuple[Any, ...]:
    problem, truth = race.setup.draw(key, race.size, noise, kappa)
    return problem, truth, race.start(problem, race.setup.rank)


@functools.cache  # panels 2a and 4b run the same race
def tuned(race: Race, method: str, noise: float, kappa: float | None) -> dict[str, Any]:
    """The candidate with the best mean score over several problems that are not reported."""
    # A step of gradient descent is cheap to try, and its best one is at the edge: search finely.
    multiples = 2 ** np.linspace(-7, 1, 49 if method == "gradient descent" else 17)
    grid: dict[str, Any] = {"folds": 1, "max_passes": race.tuning_passes}
    scores = []
    for key in jax.random.split(jax.random.key(TUNING_SEED), race.tuning_problems):
        problem, _, start = _instance(race, key, noise, kappa)
        tuning = lrr.tune(
            key,
            problem,
            race.setup.rank,
            METHODS[method],
            step_sizes=multiples / float(largest(start)),
            initializer=race.start,
            **grid,
            **race.setup.options,
        )
        scores.append(tuning.scores)
    best = int(np.mean(scores, axis=0).argmin())
    layout = {k: v for k, v in tuning.candidates[best].items() if k != "step_size"}
    return {"step": float(multiples[best % len(multiples)]), **layout}


def _solver(race: Race, method: str, layout: dict[str, int], passes: float) -> Any:
    def run(key: jax.Array, problem: lrr.Problem, start: Any, step: Any, metric: Any = None) -> Any:
        options = {**layout, **race.setup.options, "max_passes": passes, "metric": metric}
        step_size = None if step is None else step / largest(start)
        return METHODS[method](key, problem, start, step_size=step_size, **options)

    return run


@functools.cache
def _trial(race: Race, method: str, *layout: tuple[str, int]) -> Any:
    def trial(key: jax.Array, step: Any, noise: Any, kappa: Any) -> Any:
        data_key, key = jax.random.split(key)
        problem, truth, start = _instance(race, data_key, noise, kappa)
        if race.to_minimiser:
            truth = lrr.gradient_descent(problem, start, tolerance=_MINIMISER_TOLERANCE).factors
        metric = Partial(race.setup.error, truth)
        result = _solver(race, method, dict(layout), race.max_passes)(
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
    tunes = not quick and "preconditioned" not in method
    settings = tuned(race, method, noise, kappa) if tunes else {}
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
        there = errors < _GOAL**2 * np.asarray(energy)[:, None]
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
    problem, _, start = _instance(race, key, noise, kappa)
    run = jax.jit(_solver(race, method, layout, max(passes, 1)))
    operands = key, problem, start, settings.get("step")
    return min(timeit.repeat(lambda: jax.block_until_ready(run(*operands)), number=1, repeat=4))
