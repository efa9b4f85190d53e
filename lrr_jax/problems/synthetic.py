"""The random problems of Section 6. Each generator returns `(problem, truth)`."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, PRNGKeyArray

from ..kernels import lapack, sense
from ..kernels.compiling import F, effort_for, jit_with, quick_key
from .arithmetic import conj, real, square
from .checks import check_key, check_rank, check_shape, numeric, owned, positive_integer, require
from .factors import Factors, balanced, largest_entry
from .link_check import checked_link
from .losses import Link, probit
from .models import completion, one_bit, sensing
from .problem import Problem

_CELLS_TO_LIST = 20  # for each one drawn: up to here all cells draw lots, and beyond it few repeat


class _Wanted(NamedTuple):
    shape: tuple[int, int]
    rank: int
    size: int
    dtype: DTypeLike


class _Cells(NamedTuple):
    key: PRNGKeyArray
    rows: Array
    cols: Array
    repeated: Array


def random_sensing(
    key: PRNGKeyArray,
    shape: tuple[int, int],
    rank: int,
    size: int,
    *,
    noise: ArrayLike = 0.0,
    condition_number: ArrayLike | None = None,
    correlation: ArrayLike | None = None,
    dtype: DTypeLike = float,
) -> tuple[Problem, Factors]:
    """Gaussian measurements of a product of standard normal factors.

    Args:
        shape, rank: those of the truth.
        size: N, the number of measurements.
        noise: the deviation of the normal noise on each.
        condition_number: replaces the singular values by log-spaced ones, from sqrt(d1 d2) down.
        correlation: c in (-1, 1), for the Sigma-ensemble of Appendix A.1, which has
            `cov(A[i, j], A[k, l]) = c ** (|i-k| + |j-l|)`.
        dtype: that of the truth, real or complex. The sensing matrices are real.

    Returns:
        The problem, and the truth's balanced factors.

    >>> random_sensing(jax.random.key(0), (6, 5), 2, 40)[0]
    Problem(Sensing, shape=(6, 5), size=40, dtype=float32)
    """
    key, wanted = check_key(key), _checked(shape, rank, size, dtype)
    if correlation is not None:
        require(
            abs(numeric("correlation", correlation, 0)) < 1, "correlation must lie between -1 and 1"
        )
    options = owned((noise, _checked_condition(condition_number), correlation))
    design, values, truth = _draw_sensing(wanted, key, *options)
    return sensing(design, values), truth


def random_completion(
    key: PRNGKeyArray,
    shape: tuple[int, int],
    rank: int,
    size: int,
    *,
    noise: ArrayLike = 0.0,
    condition_number: ArrayLike | None = None,
    dtype: DTypeLike = float,
) -> tuple[Problem, Factors]:
    """Distinct entries, drawn uniformly, of a product of standard normal factors.

    Args:
        shape, rank, size, noise, condition_number, dtype: as for `random_sensing`.

    Returns:
        The problem, and the truth's balanced factors.

    >>> random_completion(jax.random.key(0), (6, 5), 2, 20)[0]
    Problem(Sampling, shape=(6, 5), size=20, dtype=float32)
    """
    key, wanted = check_key(key), _checked(shape, rank, size, dtype)
    options = owned((noise, _checked_condition(condition_number)))
    rows, cols, values, truth = _draw_completion(wanted, key, *options)
    return completion(rows, cols, values, shape), truth


def random_one_bit(
    key: PRNGKeyArray,
    shape: tuple[int, int],
    rank: int,
    size: int,
    *,
    link: Link | None = None,
    alpha: ArrayLike = 1.0,
    condition_number: ArrayLike | None = None,
    dtype: DTypeLike = float,
) -> tuple[Problem, Factors]:
    """Signs of distinct entries of a product of uniform factors.

    Args:
        shape, rank, size, condition_number, dtype: as for `random_sensing`, but real.
        link: by default the paper's `probit(0.5)`.
        alpha: the size of the truth's largest entry.

    Returns:
        The problem, and the truth's balanced factors.

    >>> random_one_bit(jax.random.key(0), (6, 5), 2, 20)[0].size
    20
    """
    key, wanted = check_key(key), _checked(shape, rank, size, dtype, is_real=True)
    link, _ = checked_link(probit(0.5) if link is None else link)
    require(numeric("alpha", alpha, 0) > 0, "alpha must be positive")
    options = owned((link, alpha, _checked_condition(condition_number)))
    rows, cols, signs, truth = _draw_signs(wanted, key, *options)
    return one_bit(rows, cols, signs, shape, link), truth


def _checked(
    shape: tuple[int, int], rank: int, size: int, dtype: DTypeLike, is_real: bool = False
) -> _Wanted:
    allowed = ("float32", "float64") + (() if is_real else ("complex64", "complex128"))
    if jnp.dtype(dtype).name not in allowed:
        raise ValueError(f"dtype must be {' or '.join(allowed)}, not {jnp.dtype(dtype)}")
    shape = check_shape(shape)
    return _Wanted(shape, check_rank(rank, shape), positive_integer("size", size), dtype)


def _checked_condition(number: ArrayLike | None) -> ArrayLike | None:
    if number is not None:
        require(numeric("condition_number", number, 0) >= 1, "condition_number must be at least 1")
    return number


def _generator(work: Callable[[_Wanted], int]) -> Callable[[F], F]:
    """Compiles a function whose first argument says what to draw, and so how much `work` it is."""
    return partial(jit_with, lambda wanted, *_: effort_for(work(wanted)), static_argnums=(0,))


@_generator(lambda wanted: wanted.size * math.prod(wanted.shape))
def _draw_sensing(
    wanted: _Wanted,
    key: PRNGKeyArray,
    noise: ArrayLike,
    condition_number: ArrayLike | None,
    correlation: ArrayLike | None,
) -> tuple[Array, Array, Factors]:
    truth_key, design_key, noise_key = jax.random.split(quick_key(key), 3)
    truth, shape, size = _truth(truth_key, wanted, condition_number), wanted.shape, wanted.size
    design = _normal_rows(design_key, size, math.prod(shape)).reshape(size, *shape)
    if correlation is not None:
        c = jnp.asarray(correlation, real(truth.u).dtype)
        left, right = (lapack.cholesky(jax.scipy.linalg.toeplitz(_powers(c, d))) for d in shape)
        design = left @ design.astype(c.dtype) @ right.T
    index, zeros = jnp.arange(size, dtype=jnp.int32), jnp.zeros(size, truth.u.dtype)
    clean, _ = sense(design.reshape(size, -1), index, truth.matrix().ravel(), zeros, zeros)
    return design, _noisy(noise_key, clean, noise), truth


@_generator(lambda wanted: wanted.size * wanted.rank)
def _draw_completion(
    wanted: _Wanted, key: PRNGKeyArray, noise: ArrayLike, condition_number: ArrayLike | None
) -> tuple[Array, Array, Array, Factors]:
    truth_key, cell_key, noise_key = jax.random.split(quick_key(key), 3)
    truth = _truth(truth_key, wanted, condition_number)
    rows, cols, clean = _cells(cell_key, truth, wanted.size)
    return rows, cols, _noisy(noise_key, clean, noise), truth


@_generator(lambda wanted: math.prod(wanted.shape))
def _draw_signs(
    wanted: _Wanted,
    key: PRNGKeyArray,
    link: Link,
    alpha: ArrayLike,
    condition_number: ArrayLike | None,
) -> tuple[Array, Array, Array, Factors]:
    truth_key, cell_key, sign_key = jax.random.split(quick_key(key), 3)
    truth = _truth(truth_key, wanted, condition_number, uniform=True)
    largest = largest_entry(truth)
    truth *= jnp.sqrt(jnp.asarray(alpha, largest.dtype) / largest)
    rows, cols, clean = _cells(cell_key, truth, wanted.size)
    is_positive = jax.random.bernoulli(sign_key, jnp.exp(jax.vmap(link)(clean)))
    return rows, cols, 2 * is_positive.astype(clean.dtype) - 1, truth


def _truth(
    key: PRNGKeyArray, wanted: _Wanted, condition_number: ArrayLike | None, uniform: bool = False
) -> Factors:
    shape, rank, dtype = wanted.shape, wanted.rank, wanted.dtype
    size = sum(shape), rank
    if uniform:
        draw = jax.random.uniform(key, size, dtype, -0.5, 0.5)
    else:
        draw = jax.random.normal(key, size, dtype)
    truth = balanced(Factors(draw[: shape[0]], draw[shape[0] :]))
    if condition_number is None:
        return truth
    kappa = jnp.asarray(condition_number, real(draw).dtype)
    values = math.sqrt(math.prod(shape)) * kappa ** -jnp.linspace(0, 1, rank, dtype=kappa.dtype)
    return Factors(*(x * jnp.sqrt(values / square(x).sum(0))[None] for x in truth))


def _normal_rows(key: PRNGKeyArray, count: int, width: int) -> Array:
    """A row at a time, which needs no spare copies; in float32, which halves draws and reads."""
    keys = jax.random.split(key, count)
    return jax.lax.map(lambda k: jax.random.normal(k, (width,), jnp.float32), keys)


def _powers(base: Array, count: int) -> Array:
    return jnp.cumprod(jnp.full(count, base).at[0].set(1))


def _noisy(key: PRNGKeyArray, clean: Array, noise: ArrayLike) -> Array:
    standard = jax.random.normal(key, clean.shape, clean.dtype)
    return clean + jnp.asarray(noise, clean.dtype) * standard


def _cells(key: PRNGKeyArray, truth: Factors, size: int) -> tuple[Array, Array, Array]:
    """Distinct cells and the truth's values there, in memory proportional to their number."""
    d1, d2 = len(truth.u), len(truth.v)
    if size > d1 * d2:
        raise ValueError(f"cannot draw {size} distinct entries from a {d1} x {d2} matrix")

    def redraw(cells: _Cells) -> _Cells:
        key, rows, cols, repeated = cells
        key, row_key, col_key = jax.random.split(key, 3)
        rows = jnp.where(repeated, jax.random.randint(row_key, (size,), 0, d1, jnp.int32), rows)
        cols = jnp.where(repeated, jax.random.randint(col_key, (size,), 0, d2, jnp.int32), cols)
        rows, cols = jax.lax.sort((rows, cols), num_keys=2)
        like_the_last = (jnp.diff(rows) == 0) & (jnp.diff(cols) == 0)
        return _Cells(key, rows, cols, jnp.insert(like_the_last, 0, False))

    if d1 * d2 <= _CELLS_TO_LIST * size:
        lots = jax.random.uniform(key, (d1 * d2,), jnp.float32)
        rows, cols = jnp.divmod(jax.lax.top_k(lots, size)[1], d2)  # faster than a permutation
    else:
        zeros = jnp.zeros(size, jnp.int32)
        cells = _Cells(key, zeros, zeros, repeated=jnp.ones(size, bool))
        _, rows, cols, _ = jax.lax.while_loop(lambda cells: cells.repeated.any(), redraw, cells)
    return rows, cols, jnp.sum(truth.u[rows] * conj(truth.v[cols]), axis=1)
