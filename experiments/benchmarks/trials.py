"""Thirty trials of Algorithm 1 at the paper's size (i): `run_trials` against a NumPy loop.

A trial draws its problem, starts near the truth, and runs the same epochs in float64.
`random_sensing` draws and keeps its matrices in float32; `widened` shows what that is worth.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

SHAPE, RANK, TRIALS = (100, 80), 2, 30
SIZES = {"completion": 2760, "sensing": 1000}  # 3 r d' ln d' and 5 r d'
BATCHES, INNER_STEPS, EPOCHS, STEP = 10, 20, 50, 1e-3
NUDGE = 0.2  # the start's distance from the truth, per entry of a factor


def numpy_trial(model: str, rng: np.random.Generator) -> float:
    size, cells = SIZES[model], SHAPE[0] * SHAPE[1]
    u, v = (rng.standard_normal((d, RANK)) for d in SHAPE)
    truth = u @ v.T
    u, v = (x + NUDGE * rng.standard_normal(x.shape) for x in (u, v))
    if model == "sensing":
        design = rng.standard_normal((BATCHES, size // BATCHES, cells))
        values = design @ truth.ravel()
    else:
        where = rng.permutation(cells)[:size].reshape(BATCHES, -1)
        values = truth.take(where)

    for _ in range(EPOCHS):
        if model == "sensing":
            kept = design @ (u @ v.T).ravel()
            full = (kept - values).ravel() @ design.reshape(size, -1) / size
        else:
            kept, full = (u @ v.T).take(where), np.zeros(cells)
            full[where] = (kept - values) * (cells / size)
        for i in rng.integers(BATCHES, size=INNER_STEPS):
            x = (u @ v.T).ravel()
            if model == "sensing":
                gradient = full + ((design[i] @ x - kept[i]) * (BATCHES / size)) @ design[i]
            else:
                gradient = full.copy()
                gradient[where[i]] += (x.take(where[i]) - kept[i]) * (BATCHES * cells / size)
            gradient, skew = gradient.reshape(SHAPE), (u.T @ u - v.T @ v) / 2
            u, v = u - STEP * (gradient @ v + u @ skew), v - STEP * (gradient.T @ u - v @ skew)
    return float(np.linalg.norm(u @ v.T - truth) / np.linalg.norm(truth))


def numpy_loop(model: str) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    return lambda: [numpy_trial(model, np.random.default_rng(n)) for n in range(TRIALS)], np.median


def ours(model: str, widened: bool = False) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    import jax

    import lrr_jax as lrr

    jax.config.update("jax_enable_x64", True)
    generate = getattr(lrr, f"random_{model}")

    def trial(key: jax.Array) -> jax.Array:
        data_key, nudge_key, key = jax.random.split(key, 3)
        problem, truth = generate(data_key, SHAPE, RANK, SIZES[model])
        if widened:
            matrices = problem.operator.matrices.astype(float)
            problem = replace(problem, operator=replace(problem.operator, matrices=matrices))
        nudge = NUDGE * jax.random.normal(nudge_key, (sum(SHAPE), RANK))
        result = lrr.svrg(
            key,
            problem,
            lrr.Factors(truth.u + nudge[: SHAPE[0]], truth.v + nudge[SHAPE[0] :]),
            step_size=STEP,
            batch_size=SIZES[model] // BATCHES,
            inner_steps=INNER_STEPS,
            max_passes=EPOCHS * (1 + INNER_STEPS / BATCHES),
            tolerance=0,
        )
        return lrr.relative_error(result.factors, truth)

    return lambda: np.asarray(lrr.run_trials(trial, jax.random.key(0), TRIALS)), np.median


_LOOPS = {model: partial(numpy_loop, model) for model in SIZES}
CASES = {
    f"30 {model} trials, median relative error": {
        "lrr_jax": partial(ours, model),
        "NumPy loop": loop,
    }
    for model, loop in _LOOPS.items()
} | {
    "the same, with the matrices kept in float64": {
        "lrr_jax": partial(ours, "sensing", widened=True),
        "NumPy loop": _LOOPS["sensing"],  # the same contestant, which the runner times once
    }
}
