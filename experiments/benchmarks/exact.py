"""`workloads.exact` at oversampling 5, to a relative error of 1e-6."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import workloads

SHAPE, RANK, GOAL = (1000, 1000), 5, 1e-6


def _case() -> tuple[workloads.Entries, Callable[[Any], float]]:
    entries, u, v = workloads.exact(0, SHAPE, RANK, oversampling=5)

    def score(factors: Any) -> float:
        left, right = map(np.asarray, factors)
        return float(np.linalg.norm(left @ right.T - u @ v.T) / np.linalg.norm(u @ v.T))

    return entries, score


def ours() -> tuple[Callable[[], Any], Callable[[Any], float]]:
    import jax

    import lrr_jax as lrr

    jax.config.update("jax_enable_x64", True)
    entries, score = _case()

    def run() -> lrr.Factors:
        result = lrr.solve(jax.random.key(0), lrr.completion(*entries, SHAPE), RANK, tolerance=GOAL)
        return jax.block_until_ready(result.factors)

    return run, score


def cmfrec() -> tuple[Callable[[], Any], Callable[[Any], float]]:
    """Cholesky solves, which need a quarter of the sweeps of its CG, and no sweep to spare."""
    from cmfrec import CMF
    from scipy.sparse import coo_array

    entries, score = _case()
    plain = dict.fromkeys(("user_bias", "item_bias", "center", "use_cg", "use_float"), False)

    def run(sweeps: int) -> Any:
        model = CMF(
            k=RANK,
            lambda_=1e-9,
            niter=sweeps,
            nthreads=2,
            precompute_for_predictions=False,
            **plain,
        )
        model.fit(coo_array((entries.values, (entries.rows, entries.cols)), SHAPE))
        return model.A_, model.B_

    enough = next(sweeps for sweeps in range(5, 200) if score(run(sweeps)) < GOAL)
    return lambda: run(enough), score


CASES = {"`exact` at oversampling 5, relative error": {"lrr_jax": ours, "cmfrec": cmfrec}}
