"""Recovery and statistical error against the number of observations, with default settings."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lrr_jax as lrr

from .convergence import QUANTILES
from .setups import METHODS, NOISE, RECOVERED, SEED, Setup

MAX_PASSES = 1000


@functools.cache
def _trial(setup: Setup, capacity: int, methods: tuple[str, ...], tolerance: float) -> Any:
    """Draws `capacity` observations and uses the first `size`, so that sizes share a program."""

    def trial(key: jax.Array, size: Any, noise: Any) -> Any:
        data_key, key = jax.random.split(key)
        problem, truth = setup.draw(data_key, capacity, noise)
        problem = problem.reweighted((jnp.arange(capacity) < size).astype(problem.dtype))
        start = lrr.initialize(problem, setup.rank)
        options = {"max_passes": MAX_PASSES, "tolerance": tolerance, **setup.options}
        ends = {name: METHODS[name](key, problem, start, **options).factors for name in methods}
        return {
            name: (lrr.relative_error(x, truth), lrr.mean_squared_error(x, truth))
            for name, x in ends.items()
        }

    return trial


def _errors(trial: Any, trials: int, size: int, noise: float) -> dict[str, np.ndarray]:
    with jax.enable_x64(False):  # enough for these errors, and half the memory
        found = lrr.run_trials(trial, jax.random.key(SEED), trials, size, noise)
    return {name: np.asarray(errors, float) for name, errors in found.items()}


def recovery(
    setup: Setup, ratio: float, capacity: float, methods: tuple[str, ...], trials: int
) -> dict[str, Any]:
    trial = _trial(setup, setup.size(capacity), methods, 1e-6)
    errors = _errors(trial, trials, setup.size(ratio), 0.0)
    shares = {name: np.mean(relative < RECOVERED) for name, (relative, _) in errors.items()}
    return {"ratio": ratio, "size": setup.size(ratio), "recovered": shares}


def statistical_error(setup: Setup, ratio: float, capacity: float, trials: int) -> dict[str, Any]:
    size = setup.size(ratio)
    trial = _trial(setup, setup.size(capacity), ("SVRG",), 1e-5)
    relative, mean_squared = _errors(trial, trials, size, NOISE)["SVRG"]
    # Errors are per entry but for sensing, where each observation sees all entries.
    absolute = mean_squared * (np.prod(setup.shape) if setup.model == "sensing" else 1)
    # The inverse Fisher information of one observation; a sign tells most at X = 0.
    variance = NOISE**2 * (np.pi / 2 if setup.model == "one_bit" else 1)
    limit = variance * setup.freedom / size
    record: dict[str, Any] = {
        "ratio": ratio,
        "size": size,
        "shape": setup.shape,
        "rank": setup.rank,
    }
    record["replacement"] = setup.model != "sensing" and size > np.prod(setup.shape)
    for name, errors in {"relative": relative**2, "absolute": absolute}.items():
        scale = np.mean(errors / absolute)
        record[name] = {"mean": errors.mean(), "spread": np.quantile(errors, QUANTILES)}
        record[name]["limit"] = scale * limit
    return record
