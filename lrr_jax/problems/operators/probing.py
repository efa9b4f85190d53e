"""Tries an operator on random factors: how large it is, and whether a user's is linear."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify
from jaxtyping import Array

from ...kernels.compiling import Effort, effort_for, jit_with, largest_size, quick_key
from ..arithmetic import ratio, square
from ..checks import require
from ..factors import Factors
from ..interface import Operator
from .user import Measurements

# 16 x 8 random numbers estimate a row's gain to about 12%, which is plenty for a preconditioner.
_PROBES, _WIDTH = 16, 8
_ROTATION = np.array([[0.6, 0.8], [-0.8, 0.6]])
_PHASES = np.array([0.28 + 0.96j, 0.8 - 0.6j])
_STRETCH = np.array([2.0, 0.5])


class _Findings(NamedTuple):
    row_gains: Factors
    gain: Array
    in_range: Array
    finite: Array
    nonlinearity: Array  # this and the next are shares of the largest prediction
    imaginary: Array
    smooth_at_zero: Array


def _effort(operator: Operator, seen: Array, _: np.dtype) -> Effort:
    return effort_for(largest_size((operator, seen)))


def estimated_gains(operator: Operator, seen: Any, dtype: np.dtype) -> Factors:
    """The operator's `row_gains`, over the values that are `seen`."""
    return _row_gains(lax.stop_gradient(operator), jnp.asarray(seen), dtype)


def probed(operator: Measurements, seen: Any, dtype: np.dtype) -> tuple[Measurements, Any]:
    """`operator` with its gains, and whether it passed; it raises unless the design is traced."""
    found = _probe(lax.stop_gradient(operator), seen, dtype)
    if not isinstance(found.gain, jax.core.Tracer):
        found = jax.device_get(found)  # where comparing them compiles nothing
    allowed, name = float(np.finfo(dtype).eps) ** 0.5, operator.argument
    product = "U U'" if operator.psd else "U V'"
    checks = {
        f"{name} reads an array out of range; do the indices count from 0?": found.in_range,
        f"{name} gave a value that is not finite, so it is not linear in X = {product}": (
            found.finite
        ),
        f"{name} is not linear in X = {product}{operator.complex_hint * (dtype.kind == 'c')}."
        " Subtract a constant term from the values, and put any other function of the prediction"
        " into the loss": found.nonlinearity <= allowed,
        f"{name} gives complex numbers for a PSD matrix, but the values are real; pass them as"
        f" complex numbers, or take the real part in {name}": found.imaginary <= allowed,
        f"{name} has no derivative at zero; write sum(abs(x) ** 2), not norm(x) ** 2": (
            found.smooth_at_zero
        ),
        f"{name} is zero, or its squares are out of the range of {dtype}": (
            (found.gain > 0) & (found.gain < np.inf)
        ),
    }
    valid = True
    for message, holds in checks.items():
        valid &= require(holds, message)
    return dataclasses.replace(operator, row_gains=found.row_gains), valid


@partial(jit_with, _effort, static_argnums=(2,))
def _probe(operator: Measurements, seen: Array, dtype: np.dtype) -> _Findings:
    u, v = _normal_factors(quick_key(jax.random.key(1)), operator.shape, 2, dtype)
    v = u if operator.psd else v
    raw = dataclasses.replace(operator, takes_real_part=False)

    def predict(u: Array, v: Array) -> Array:
        return jnp.where(seen, raw.call(Factors(u, v)), 0)

    errors, whole = checkify.checkify(predict, checkify.index_checks)(u, v)
    out_of_range = [x for x in jax.tree.leaves(errors) if x.dtype == bool]

    # A function is linear in X if it adds over components, and if it is the same for all
    # factorisations of X. Those are (U M, V inv(M)'), where M is unitary if V must equal U.
    first = np.array([[1, 0]], dtype)
    by_component = predict(u * first, v * first) + predict(u[:, 1:], v[:, 1:])
    mixing = _ROTATION * (_PHASES if dtype.kind == "c" else 1) * (1 if operator.psd else _STRETCH)
    unmixing = np.linalg.inv(mixing).conj().T
    refactored = predict(u @ mixing.astype(dtype), v @ unmixing.astype(dtype))
    largest = abs(whole).max()
    misfit = jnp.maximum(abs(by_component - whole), abs(refactored - whole)).max()

    predictions, gains = operator.call(Factors(u, v)), _row_gains(operator, seen, dtype)
    at_zero = operator.adjoint(jnp.ones_like(predictions)).factor_gradient(0 * Factors(u, v))
    return _Findings(
        gains,
        gain=gains.u.mean(),
        in_range=~jnp.any(jnp.array(out_of_range, bool)),
        finite=jnp.isfinite(whole).all(),
        nonlinearity=ratio(misfit, largest),
        imaginary=ratio(abs(jnp.where(seen, predictions, 0) - whole).max(), largest),
        smooth_at_zero=jnp.isfinite(jnp.vstack(at_zero)).all(),
    )


@partial(jit_with, _effort, static_argnums=(2,))
def _row_gains(operator: Operator, seen: Array, dtype: np.dtype) -> Factors:
    """The mean squared entry of the sensing matrices A_n in each row, and in each column.

    For white noise z and w, the squares of `sum(z_n A_n) w` estimate those of A_n (Hutchinson).
    """
    keys = jax.random.split(quick_key(jax.random.key(0)), (_PROBES, 2))
    like = jax.eval_shape(
        lambda: operator.measure(_normal_factors(keys[0, 0], operator.shape, 1, dtype))
    )
    seen = jnp.broadcast_to(seen, like.shape)

    def energies(keys: Array) -> Factors:
        noise = jnp.where(seen, jax.random.normal(keys[0], like.shape, like.dtype), 0)
        probes = _normal_factors(keys[1], operator.shape, _WIDTH, dtype)
        products = operator.adjoint(noise).factor_gradient(probes)
        return Factors(*(square(x).mean(1, keepdims=True) for x in products))

    rows, cols = (x.mean(0) for x in lax.map(energies, keys))
    # A complex value is two real observations, and a complex entry two real unknowns.
    parts = (2 if like.dtype.kind == "c" else 1) / (2 if dtype.kind == "c" else 1)
    share = parts / seen.sum().astype(rows.dtype)
    return Factors(rows * share / len(cols), cols * share / len(rows))


def _normal_factors(key: Array, shape: tuple[int, int], rank: int, dtype: np.dtype) -> Factors:
    return Factors(*jnp.split(jax.random.normal(key, (sum(shape), rank), dtype), [shape[0]]))
