"""Tables with gaps, which gain the most from the C++ kernels."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

RANK, NOISE = 3, 0.3
LARGEST_UNIT = 1000  # columns in different units make it a table, and not a matrix

Contestant = tuple[Callable[[], Any], Callable[[Any], float]]


def ours(shape: tuple[int, int], missing: float) -> Contestant:
    """The score is the RMSE on the gaps, in units of each column's standard deviation."""
    from lrr_jax import fit

    rng = np.random.default_rng(0)
    u, v = (rng.standard_normal((side, RANK)) for side in shape)
    full = (u @ v.T + rng.normal(0, NOISE, shape)) * np.geomspace(1, LARGEST_UNIT, shape[1])
    gaps = rng.random(shape) < missing
    table = np.where(gaps, np.nan, full)

    def score(filled: np.ndarray) -> float:
        errors = (filled - full) / full.std(axis=0)
        return float(np.sqrt(np.mean(errors[gaps] ** 2)))

    return lambda: fit(table, progress=False).complete(), score


def in_pure_jax(shape: tuple[int, int], missing: float) -> Contestant:
    os.environ["LRR_BACKEND"] = "jax"  # a contestant has a process of its own
    return ours(shape, missing)


CASES = {
    f"a {rows:,} x {cols} table with {missing:.0%} gaps, RMSE": {
        "lrr_jax": partial(ours, (rows, cols), missing),
        "ours in pure JAX": partial(in_pure_jax, (rows, cols), missing),
    }
    for rows, cols, missing in ((1000, 10, 0.2), (100, 60, 0.5))
}
