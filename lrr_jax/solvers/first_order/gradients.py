"""The gradient estimators that come with the library."""

import dataclasses
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ...problems.checks import numeric, one_of, owned, require
from ...problems.factors import Factors
from ..branching import select, when
from .batches import Draw, FiniteSum
from .estimator import Estimator, Memory, Snapshot, check_estimator
from .svrg import semi_stochastic_gradient

Correction = Literal["paper", "snapshot"]


class _Reference(NamedTuple):
    """Some earlier factors, and the full gradient there or an estimate of it."""

    factors: Factors
    gradient: Factors


def _at_the_snapshot(_: FiniteSum, snapshot: Snapshot) -> _Reference:
    return _Reference(snapshot.factors, snapshot.gradient)


def _corrected(loss: FiniteSum, draw: Draw, factors: Factors, reference: _Reference) -> Factors:
    current, at_reference = (loss.gradient(z, draw.batch) for z in (factors, reference.factors))
    return current - at_reference + reference.gradient


def full_gradient() -> Estimator:
    """The exact gradient, with which an epoch is one step of gradient descent."""
    return Estimator(_full_gradient, reads=0)


def _full_gradient(
    loss: FiniteSum, snapshot: Snapshot, draw: Draw, factors: Factors, memory: None
) -> tuple[Factors, None]:
    return snapshot.gradient, memory


def sgd() -> Estimator:
    """One batch's gradient. On noisy data its variance stays, so the step has to shrink."""
    return Estimator(_sgd)


def _sgd(
    loss: FiniteSum, snapshot: Snapshot, draw: Draw, factors: Factors, memory: None
) -> tuple[Factors, None]:
    return loss.gradient(factors, draw.batch), memory


def svrg(correction: Correction = "paper") -> Estimator:
    """The estimator of Algorithm 1, or with `"snapshot"` that of Johnson and Zhang (2013)."""
    one_of("correction", correction, "paper", "snapshot")
    if correction == "paper":
        return Estimator(semi_stochastic_gradient, full_product=True)
    return Estimator(_plain_svrg)


def svrg_either_way(is_papers: ArrayLike) -> Estimator:
    """The same, where the choice of the correction is traced."""
    return Estimator(Partial(_either_svrg, is_papers))


def _either_svrg(
    is_papers: ArrayLike, loss: FiniteSum, snapshot: Snapshot, *rest: Any
) -> tuple[Factors, None]:
    papers, plain = (partial(f, loss, snapshot) for f in (semi_stochastic_gradient, _plain_svrg))
    return lax.cond(is_papers, papers, plain, *rest)


def _plain_svrg(
    loss: FiniteSum, snapshot: Snapshot, draw: Draw, factors: Factors, memory: None
) -> tuple[Factors, None]:
    """The snapshot's slopes are kept, so a step reads its batch once and not twice."""
    batch, slopes = loss.component(draw.batch), loss.part(snapshot.slopes, draw.batch)
    current = batch.adjoint(batch.slopes_at(factors)).factor_gradient(factors)
    at_snapshot = batch.adjoint(slopes).factor_gradient(snapshot.factors)
    return batch.total(current - at_snapshot) + snapshot.gradient, memory


def loopless_svrg() -> Estimator:
    """SVRG whose reference moves in any step with probability 1 / n (Kovalev et al., 2020)."""
    return Estimator(_loopless_svrg, _at_the_snapshot, reads=3)  # two, and n with that probability


def _loopless_svrg(
    loss: FiniteSum, snapshot: Snapshot, draw: Draw, factors: Factors, reference: _Reference
) -> tuple[Factors, _Reference]:
    moves = jax.random.bernoulli(draw.key, 1 / loss.batches)
    moved = when(moves, lambda _: _Reference(factors, loss.gradient(factors)), reference)
    return _corrected(loss, draw, factors, reference), moved


def sarah() -> Estimator:
    """Corrects the last step's estimate, and starts afresh in each epoch (Nguyen et al., 2017)."""
    return Estimator(_sarah, _at_the_snapshot, reads=2)


def _sarah(
    loss: FiniteSum, snapshot: Snapshot, draw: Draw, factors: Factors, previous: _Reference
) -> tuple[Factors, _Reference]:
    previous = select(draw.step == 0, _at_the_snapshot(loss, snapshot), previous)
    gradient = _corrected(loss, draw, factors, previous)
    return gradient, _Reference(factors, gradient)


class _Table(NamedTuple):
    gradients: Factors  # the latest of each batch, stacked
    mean: Factors


def saga() -> Estimator:
    """Keeps each batch's latest gradient, in n (d1 + d2) r numbers (Defazio et al., 2014)."""
    return Estimator(_saga, _first_table, init_passes=1)


def _first_table(loss: FiniteSum, snapshot: Snapshot) -> _Table:
    batches = jnp.arange(loss.slots, dtype=jnp.int32)
    return _Table(lax.map(lambda i: loss.gradient(snapshot.factors, i), batches), snapshot.gradient)


def _saga(
    loss: FiniteSum, snapshot: Snapshot, draw: Draw, factors: Factors, table: _Table
) -> tuple[Factors, _Table]:
    # A running mean would keep the rounding errors of early, large gradients for ever.
    mean = when(
        draw.step == 0,
        lambda _: Factors(*(x.sum(0) / loss.batches for x in table.gradients)),
        table.mean,
    )
    current = loss.gradient(factors, draw.batch)
    stored = Factors(*(x[draw.batch] for x in table.gradients))
    gradients = jax.tree.map(lambda xs, x: xs.at[draw.batch].set(x), table.gradients, current)
    return current - stored + mean, _Table(gradients, mean + (current - stored) / loss.batches)


class _Velocity(NamedTuple):
    velocity: Factors
    memory: Memory  # of the estimator inside


def momentum(estimator: Estimator | None = None, decay: ArrayLike = 0.9) -> Estimator:
    """Polyak's heavy ball: `velocity = decay * velocity + gradient`, of any estimator's gradient.

    That is the exact one by default. `momentum(sgd())` is SGD with momentum.
    """
    inner = check_estimator(full_gradient() if estimator is None else estimator)
    number = numeric("decay", decay, 0)
    valid = require((number >= 0) & (number < 1), f"decay must be from 0 to below 1, not {decay}")
    estimate = Partial(
        _momentum, inner, owned(decay) if valid is True else jnp.where(valid, decay, jnp.nan)
    )
    return dataclasses.replace(inner, estimate=estimate, init=Partial(_at_rest, inner))


def _at_rest(inner: Estimator, loss: FiniteSum, snapshot: Snapshot) -> _Velocity:
    return _Velocity(0 * snapshot.factors, inner.first_memory(loss, snapshot))


def _momentum(
    inner: Estimator,
    decay: ArrayLike,
    loss: FiniteSum,
    snapshot: Snapshot,
    draw: Draw,
    factors: Factors,
    before: _Velocity,
) -> tuple[Factors, _Velocity]:
    gradient, memory = inner.estimate(loss, snapshot, draw, factors, before.memory)
    velocity = jnp.asarray(decay, loss.problem.real_dtype) * before.velocity + gradient
    return velocity, _Velocity(velocity, memory)
