"""A sum of r tones, as the Hankel matrix X[i, j] = x[i + j], which has rank r.

A sample observes the mean of one antidiagonal. Further observations, all of value zero, say that
an entry equals the mean of its antidiagonal. With every entry among them, the loss is that of Cai,
Wang and Wei (2018). A long signal takes only some diagonals, which determine a matrix of low rank
as they would in completion.
"""

import os
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from ...kernels.compiling import jit
from ..arithmetic import conj
from ..checks import numeric, positive_integer, private_copies
from ..factors import Factors, check_pair
from ..interface import Operator, even_gains, per_observation
from ..observations import check_lengths, checked_indices, checked_weights, finite_in, working_dtype
from ..problem import Problem
from .entries import Sampling
from .posing import posed

_DIAGONALS_A_RANK = 4  # twice as many entries as a matrix of that rank has unknowns
_USUAL_RANK = 16
_FEW_ENTRIES = 1 << 16  # a short signal takes this many, whatever its rank


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hankel(Operator):
    """Observation n is `of_entry[n]` times an entry plus `of_mean[n]` times its antidiagonal's mean."""

    cells: Sampling = per_observation()
    of_entry: Float[Array, " n"] = per_observation()
    of_mean: Float[Array, " n"] = per_observation()

    def measure(self, factors: Factors) -> Array:
        means = _means(factors)[self.cells.rows + self.cells.cols]
        return self.of_entry * self.cells.measure(factors) + self.of_mean * means


def hankel(
    indices: ArrayLike,
    values: ArrayLike,
    length: int,
    *,
    weights: ArrayLike | None = None,
    max_rank: int | None = None,
) -> Problem:
    """A signal that is a sum of a few tones, damped or not, from its `values` at some `indices`.

    Returns:
        The problem.
    """
    indices, values, weights = private_copies(indices, values, weights)
    at, y = numeric("indices", indices, 1), numeric("values", values, 1, or_complex=True)
    check_lengths(indices=at, values=y)
    length, dtype = positive_integer("length", length), working_dtype(y)
    shape = (length // 2 + 1, (length + 1) // 2)
    weights, valid = checked_weights(weights, y, dtype)
    at, in_range = checked_indices("indices", at, length, weights)
    y, finite = finite_in(dtype, "values", y, weights)
    rows, cols = _diagonals(shape, max_rank)
    operator, y, weights = _joined(shape, length, at, y, weights, rows, cols)
    return posed(operator, y, dtype, weights=weights, valid=valid & in_range & finite)


def _joined(shape, length, at, y, weights, rows, cols):
    real_dtype = jnp.finfo(y.dtype).dtype
    root = jnp.sqrt(_counts(shape, real_dtype)[at])
    ones = jnp.ones(len(rows), real_dtype)
    first = jnp.minimum(at, shape[0] - 1)
    cells = Sampling(
        jnp.concatenate([first, rows]), jnp.concatenate([at - first, cols]), shape=shape
    )
    weights = jnp.ones(len(y), real_dtype) if weights is None else weights
    S = float(os.environ.get("HS", 1))
    weights = jnp.concatenate(
        [weights * length / weights.sum(), S * ones * shape[0] * shape[1] / len(rows)]
    )
    gains = even_gains(shape, jnp.asarray(1 / (shape[0] * shape[1]), real_dtype))
    operator = Hankel(
        cells,
        jnp.concatenate([0 * root, ones]),
        jnp.concatenate([root, -ones]),
        shape=shape,
        row_gains=gains,
    )
    return operator, jnp.concatenate([root * y, 0 * ones]), weights


def _diagonals(shape: tuple[int, int], max_rank: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The cells of some cyclic diagonals, row by row. They are random, but always the same."""
    d1, d2 = shape
    if max_rank is None:
        count = max(_DIAGONALS_A_RANK * _USUAL_RANK, _FEW_ENTRIES // d1)
    else:
        count = _DIAGONALS_A_RANK * positive_integer("max_rank", max_rank)
    offsets = np.sort(np.random.default_rng(0).permutation(d2)[:count]).astype(np.int32)
    rows = np.arange(d1, dtype=np.int32)
    return rows.repeat(len(offsets)), ((rows[:, None] + offsets) % d2).ravel()


@jit
def signal(factors: Factors) -> Inexact[Array, "... length"]:
    """The signal of a matrix from `hankel`: the mean of each antidiagonal."""
    return _means(check_pair("factors", factors))


def _means(factors: Factors) -> Array:
    """The sums along the antidiagonals of U V' are convolutions of U's columns with V's."""
    shape = factors.u.shape[-2], factors.v.shape[-2]
    length = sum(shape) - 1
    padded = 1 << (length - 1).bit_length()
    is_complex = jnp.iscomplexobj(factors.u)
    forward, inverse = (jnp.fft.fft, jnp.fft.ifft) if is_complex else (jnp.fft.rfft, jnp.fft.irfft)
    spectrum = (forward(factors.u.mT, padded) * forward(conj(factors.v).mT, padded)).sum(-2)
    sums = inverse(spectrum, padded)[..., :length]
    return sums / jnp.broadcast_to(_counts(shape, sums.real.dtype), sums.shape)


def _counts(shape: tuple[int, int], dtype: Any) -> Array:
    """The number of entries on each antidiagonal."""
    position = jnp.arange(1, sum(shape), dtype=dtype)
    return jnp.minimum(jnp.minimum(position, position[::-1]), min(shape))
