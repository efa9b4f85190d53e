"""A phase diagram of `solve` at 40 x 40: `run_grid` against a loop over `run_trials`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

SHAPE, SIZES, RANKS, TRIALS = (40, 40), range(100, 1201, 100), (2, 4, 6, 8), 30
RECOVERED = 1e-3


def diagram(as_a_grid: bool) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    import jax

    import lrr_jax as lrr

    key, max_size = jax.random.key(0), max(SIZES) if as_a_grid else None

    def trial(key: jax.Array, size: int, rank: int) -> jax.Array:
        data_key, key = jax.random.split(key)
        problem, truth = lrr.random_completion(data_key, SHAPE, rank, size, max_size=max_size)
        return lrr.relative_error(lrr.solve(key, problem, rank).factors, truth) < RECOVERED

    def grid() -> np.ndarray:
        return lrr.run_grid(trial, key, {"size": SIZES, "rank": RANKS}, TRIALS).results

    def loop() -> np.ndarray:
        return np.array([[lrr.run_trials(trial, key, TRIALS, n, r) for r in RANKS] for n in SIZES])

    return grid if as_a_grid else loop, np.mean


CASES = {
    "a phase diagram of 48 cells, share recovered": {
        "lrr_jax": partial(diagram, as_a_grid=True),
        "our `run_trials` in a loop": partial(diagram, as_a_grid=False),
    }
}
