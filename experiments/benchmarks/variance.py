"""Where variance reduction should pay: SVRG beside the other solvers, all with their defaults.

Each runs in float64 to a tolerance of 1e-9, from the data on, so that Algorithm 2 is in its time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from .. import workloads

TOLERANCE, RECOVERED = 1e-9, 1e-6


def contestant(work: str, name: str) -> tuple[Callable[[], Any], Callable[[Any], float]]:
    import jax

    import lrr_jax as lrr

    from ..solvers import SOLVERS

    jax.config.update("jax_enable_x64", True)
    key = jax.random.key(0)
    if work == "sensing":
        problem, truth = lrr.random_sensing(
            key, (50, 40), 2, 20_000, correlation=0.8, condition_number=3
        )
    else:
        entries, u, v = workloads.exact(0, (2000, 2000), 5, 10, 50)
        problem, truth = (
            lrr.completion(*entries, (2000, 2000)),
            lrr.Factors(*jax.device_put((u, v))),
        )

    def run() -> lrr.Result:
        result = SOLVERS[name](key, problem, truth.u.shape[1], tolerance=TOLERANCE)
        return jax.block_until_ready(result)

    def passes(result: lrr.Result) -> float:
        is_recovered = lrr.relative_error(result.factors, truth) < RECOVERED
        return float(result.passes) if is_recovered else float("inf")

    return run, passes


def _row(work: str, *rivals: str) -> dict[str, Any]:
    names = {"lrr_jax": "SVRG"} | {f"our {rival}": rival for rival in rivals}
    return {label: partial(contestant, work, name) for label, name in names.items()}


CASES = {
    "SVRG on correlated sensing, passes": _row("sensing", "L-BFGS", "solve"),
    "SVRG on 2000 x 2000 completion, passes": _row("completion", "gradient descent", "solve"),
}
