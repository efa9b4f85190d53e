"""A sum of r tones, as the Hankel matrix X[i, j] = x[i + j], which has rank r.

A sample observes the mean of one antidiagonal. Further observations, all of value zero, say that
an entry equals the mean of its antidiagonal. With every entry among them, the loss is that of Cai,
Wang and Wei (2018). A long signal takes only some diagonals, which determine a matrix of low rank
as they would in completion.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from ...kernels.compiling import Effort, jit, jit_with
from ..arithmetic import conj
from ..checks import check_shape, numeric, positive_integer, private_copies
from ..factors import Factors, check_pair
from ..interface import PER_OBSERVATION, Operator, even_gains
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
    """Observation n is `of_entry[n]` times an entry, plus `of_mean[n]` times the mean there."""

    cells: Sampling = field(metadata=PER_OBSERVATION)
    of_entry: Float[Array, " n"] = field(metadata=PER_OBSERVATION)
    of_mean: Float[Array, " n"] = field(metadata=PER_OBSERVATION)

    def measure(self, factors: Factors) -> Array:
        means = _means(factors)[self.cells.rows + self.cells.cols]
        return self.of_entry * self.cells.measure(factors) + self.of_mean * means

    def noise_pattern(self) -> Array:
        """A sample's noise stands on its whole antidiagonal, and the structure has none."""
        return (self.of_entry + self.of_mean) ** 2


def hankel(
    indices: ArrayLike,
    values: ArrayLike,
    length: int,
    *,
    weights: ArrayLike | None = None,
    max_rank: int | None = None,
) -> Problem:
    """A signal that is a sum of a few tones, damped or not, from some of its samples.

    Its Hankel matrix has a rank of one for each complex tone, and of two for each real one.

    Args:
        indices: the positions of the samples, counted from 0.
        values: the samples, real or complex.
        length: that of the whole signal.
        weights: as for `completion`.
        max_rank: the highest rank that you will fit, to which a pass's work is in proportion. The
            default serves a rank of 16, and any rank up to a length of 511.

    Returns:
        The problem, whose first observations are the samples. `signal` reads its solution.

    >>> hankel([0, 2, 3], [1.0, 4.0, 8.0], 5).shape
    (3, 3)
    """
    indices, values, weights = private_copies(indices, values, weights)
    at, y = numeric("indices", indices, 1), numeric("values", values, 1, or_complex=True)
    check_lengths(indices=at, values=y)
    length, dtype = positive_integer("length", length), working_dtype(y)
    weights, valid = checked_weights(weights, y, dtype)
    at, in_range = checked_indices("indices", at, length, weights)
    y, finite = finite_in(dtype, "values", y, weights)
    structure = _diagonals(check_shape((length // 2 + 1, (length + 1) // 2)), max_rank)
    operator, y, weights = _joined(at, y, weights, structure)
    return posed(operator, y, dtype, weights=weights, valid=valid & in_range & finite)


@partial(jit_with, lambda *_: Effort.NONE)
def _joined(
    at: Array, y: Array, weights: Array | None, structure: Sampling
) -> tuple[Hankel, Array, Array]:
    """The samples, then the structure. Each has a norm near 1, and the paper's weight 1 / p."""
    shape, dtype = structure.shape, jnp.finfo(y.dtype).dtype
    root, ones = jnp.sqrt(_counts(shape, dtype)[at]), jnp.ones(len(structure.rows), dtype)
    rows = jnp.minimum(at, shape[0] - 1)
    samples = Sampling(rows, at - rows, shape=shape)
    operator = Hankel(
        jax.tree.map(jnp.append, samples, structure),
        of_entry=jnp.append(0 * root, ones),
        of_mean=jnp.append(root, -ones),
        shape=shape,
        row_gains=even_gains(shape, jnp.asarray(1 / structure.volume, dtype)),
    )
    shares = jnp.ones_like(root) if weights is None else weights
    of_samples = shares / shares.sum() * (sum(shape) - 1)
    weights = jnp.append(of_samples, structure.volume / len(ones) * ones)
    return operator, jnp.append(root * y, 0 * ones), weights


def _diagonals(shape: tuple[int, int], max_rank: int | None) -> Sampling:
    """The cells of some cyclic diagonals, row by row. They are random, but always the same."""
    d1, d2 = shape
    if max_rank is None:
        count = max(_DIAGONALS_A_RANK * _USUAL_RANK, _FEW_ENTRIES // d1)
    else:
        count = _DIAGONALS_A_RANK * positive_integer("max_rank", max_rank)
    offsets = np.sort(np.random.default_rng(0).permutation(d2)[:count]).astype(np.int32)
    rows = np.arange(d1, dtype=np.int32)
    cells = rows.repeat(len(offsets)), ((rows[:, None] + offsets) % d2).ravel()
    return Sampling(*jax.device_put(cells), shape=shape)


@jit
def signal(factors: Factors) -> Inexact[Array, "... length"]:
    """The signal of a solution to `hankel`: the mean of each antidiagonal.

    Args:
        factors: those of a result. Leading axes, as from `run_trials`, are kept.

    >>> signal(Factors(jnp.array([[1.0], [2.0]]), jnp.array([[1.0], [2.0]]))).round(3).tolist()
    [1.0, 2.0, 4.0]
    """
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
