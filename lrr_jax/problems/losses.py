"""Losses of one observation, and the links of one-bit completion."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from .checks import numeric, owned, require

Loss = Callable[[Array, Array], Array]  # (prediction, value) -> loss, all scalars
Link = Callable[[Array], Array]  # x -> log f(x), for a distribution with f(-x) = 1 - f(x)


def as_pytree(function: Callable[..., Any] | None, name: str = "function") -> Any:
    """Let a function cross `jit`; the arguments bound in a `Partial` stay traced."""
    if function is None or isinstance(function, Partial):
        return owned(function)
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}")
    return Partial(function)


def squared(prediction: Array, value: Array) -> Array:
    return (prediction - value) ** 2 / 2


def in_units(loss: Loss, unit: Array, prediction: Array, value: Array) -> Array:
    """The same loss, of arguments that were divided by `unit`."""
    return loss(unit * prediction, unit * value)


def sign_loss(link: Link, prediction: Array, sign: Array) -> Array:
    """The negative log-likelihood of a sign under (3.6)."""
    return -link(sign * prediction)


def logistic() -> Link:
    """The link `f(x) = 1 / (1 + exp(-x))`. Calling a link gives `log f(x)`."""
    return Partial(_log_logistic)


def probit(sigma: ArrayLike = 1.0) -> Link:
    """The link `f(x) = Phi(x / sigma)`: signs seen through normal noise of deviation `sigma`."""
    deviation = numeric("sigma", sigma, 0)
    valid = require((deviation > 0) & (deviation < math.inf), "sigma must be positive and finite")
    # A traced sigma that is bad spoils the loss, which a solver reports as INVALID_INPUT.
    return Partial(_log_probit, owned(sigma) if valid is True else jnp.where(valid, sigma, jnp.nan))


def is_built_in(link: Link) -> bool:
    return getattr(link, "func", None) in (_log_logistic, _log_probit)


@jax.custom_jvp
def _log_logistic(x: Array) -> Array:
    return jax.nn.log_sigmoid(x)


_log_logistic.defjvps(lambda dx, _, x: dx * jax.nn.sigmoid(-x))


def _log_probit(sigma: ArrayLike, x: Array) -> Array:
    return _log_normal_cdf(x / jnp.asarray(sigma, jnp.result_type(x)))


# Autodiff of log Phi subtracts numbers of size x**2, which ruins the curvature in the left tail.
# There we use Laplace's continued fraction for the hazard phi / Phi instead.
_TAIL = -4.0


def _body(x: Array) -> tuple[Array, Array]:
    """log Phi and the hazard, right of the tail."""
    x = jnp.maximum(x, _TAIL)
    smaller = erfc(jnp.abs(x) / math.sqrt(2)) / 2
    log_cdf = jnp.where(x < 0, jnp.log(smaller), jnp.log1p(-smaller))
    return log_cdf, jnp.exp(-(x**2) / 2 - log_cdf) / math.sqrt(2 * math.pi)


def _tail_excess(x: Array) -> Array:
    """The hazard plus x, in the tail."""
    t = -jnp.minimum(x, _TAIL)
    numerator, denominator = jnp.zeros_like(t), jnp.ones_like(t)
    for k in range(32 if t.dtype == jnp.float64 else 10, 0, -1):  # one division for all terms
        numerator, denominator = k * (1 / t) * denominator, denominator + (1 / t) * numerator
    return numerator / denominator


@jax.custom_jvp
def _hazard(x: Array) -> Array:
    return jnp.where(x < _TAIL, _tail_excess(x) - x, _body(x)[1])


_hazard.defjvps(lambda dx, h, x: -dx * h * jnp.where(x < _TAIL, _tail_excess(x), h + x))


@jax.custom_jvp
def _log_normal_cdf(x: Array) -> Array:
    tail = -(x**2) / 2 - jnp.log(_tail_excess(x) - jnp.minimum(x, _TAIL))
    return jnp.where(x < _TAIL, tail - math.log(2 * math.pi) / 2, _body(x)[0])


_log_normal_cdf.defjvps(lambda dx, _, x: dx * _hazard(x))
