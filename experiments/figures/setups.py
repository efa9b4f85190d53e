"""The paper's three models at its settings, and the methods that are compared on them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import lrr_jax as lrr

SIZES = [((100, 80), 2), ((120, 100), 3), ((140, 120), 4)]
NOISE = 0.5  # a variance of 0.25; also the probit's sigma
ALPHA = 1.0
RECOVERED = 1e-3
SEED, TUNING_SEED = 0, 1
_SGD_STEP, _SGD_BATCHES = 0.1, 4  # a step over sigma_1 that is stable with so few batches
_LBFGS = optax.lbfgs()


class Setup(NamedTuple):
    model: str  # "sensing", "completion" or "one_bit"
    shape: tuple[int, int]
    rank: int

    @property
    def unit(self) -> float:
        """What the paper divides N by."""
        order = self.rank * max(self.shape)
        units = {"sensing": order, "completion": order * math.log(max(self.shape))}
        return units.get(self.model, math.prod(self.shape))

    @property
    def freedom(self) -> int:
        return self.rank * (sum(self.shape) - self.rank)

    @property
    def options(self) -> dict[str, Any]:
        """One-bit completion needs the paper's ball: its likelihood may have no maximum."""
        return {"projection": lrr.row_norm_ball(ALPHA**0.5)} if self.model == "one_bit" else {}

    def size(self, ratio: float) -> int:
        return round(ratio * self.unit)

    def draw(
        self, key: jax.Array, size: Any, noise: Any, kappa: Any = None, max_size: int | None = None
    ) -> tuple[lrr.Problem, lrr.Factors]:
        if self.model != "sensing" and (max_size or size) > math.prod(self.shape):
            return self._draw_with_replacement(key, size, noise)
        level = {"alpha": ALPHA} if self.model == "one_bit" else {"noise": noise}
        generate = getattr(lrr, f"random_{self.model}")
        return generate(
            key, self.shape, self.rank, size, max_size=max_size, condition_number=kappa, **level
        )

    def _draw_with_replacement(
        self, key: jax.Array, size: int, noise: Any
    ) -> tuple[lrr.Problem, lrr.Factors]:
        """The sampling model of the paper's theory, in which N may exceed d1 d2."""
        truth_key, cell_key, noise_key = jax.random.split(key, 3)
        _, truth = self.draw(truth_key, 1, noise)
        cells = jax.random.randint(cell_key, (size,), 0, math.prod(self.shape))
        rows, cols = divmod(cells, self.shape[1])
        noisy = truth.matrix()[rows, cols] + noise * jax.random.normal(noise_key, (size,))
        if self.model == "completion":
            return lrr.completion(rows, cols, noisy, self.shape), truth
        return lrr.one_bit(rows, cols, 2.0 * (noisy > 0) - 1, self.shape, lrr.probit(NOISE)), truth

    def error(self, truth: lrr.Factors, factors: lrr.Factors) -> jax.Array:
        """What the paper plots for this model."""
        if self.model == "completion":
            return lrr.mean_squared_error(factors, truth)
        return lrr.relative_error(factors, truth) ** 2


def largest(start: lrr.Factors) -> jax.Array:
    """The start's sigma_1: steps are stated as multiples of its inverse, as in Remark 4.8."""
    return jnp.sum(start.u[:, 0] ** 2)


def gradient_descent(key: jax.Array, *args: Any, **options: Any) -> lrr.Result:
    return lrr.gradient_descent(*args, **options)


def sgd(
    key: jax.Array,
    problem: lrr.Problem,
    start: lrr.Factors,
    *,
    step_size: Any = None,
    batch_size: int | None = None,
    **options: Any,
) -> lrr.Result:
    """The defaults are for quick runs, which tune nothing."""
    step_size = _SGD_STEP / largest(start) if step_size is None else step_size
    batch_size = batch_size or problem.size // _SGD_BATCHES
    return lrr.minimize(key, problem, start, optax.sgd(step_size), batch_size=batch_size, **options)


def heavy_ball(*args: Any, inner: lrr.Estimator, decay: Any = 0.9, **options: Any) -> lrr.Result:
    key, problem, start = args
    return lrr.descend(key, problem, start, lrr.estimators.momentum(inner, decay), **options)


def lbfgs(*args: Any, step_size: None = None, **options: Any) -> lrr.Result:
    """Its line search takes the place of a step size."""
    key, problem, start = args
    return lrr.minimize(key, problem, start, _LBFGS, **options)


METHODS: dict[str, Callable[..., lrr.Result]] = {
    "SVRG": partial(lrr.svrg, correction="paper"),
    "gradient descent": gradient_descent,
    "plain SVRG": partial(lrr.svrg, correction="snapshot"),
    "SGD": sgd,
    "preconditioned SVRG": partial(lrr.svrg, correction="paper", precondition=True),
    "preconditioned gradient descent": partial(gradient_descent, precondition=True),
    "gradient descent with momentum": partial(heavy_ball, inner=lrr.estimators.full_gradient()),
    "SVRG with momentum": partial(heavy_ball, inner=lrr.estimators.svrg("paper")),
    "L-BFGS": lbfgs,
}
PAPER = ("SVRG", "gradient descent")
