"""Alternating least squares for clicks (Hu, Koren and Volinsky, 2008).

A listed cell is a 1, and every other cell is a 0 that counts for less. With a listed cell's
strength as its value, the loss is half of

    background sum over all cells of (x - y)^2  +  sum over listed cells of value (x - 1)^2
    + penalty (|U|^2 + |V|^2).

The first sum is the same Gram matrix for every row, so nothing costs d1 d2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .. import kernels
from ..kernels import lapack
from ..kernels.precision import full_precision
from ..kernels.row_solves import conjugate_gradients
from ..problems.factors import Factors
from ..problems.problem import Problem
from .result import Status
from .variational.cells import cells_of, gathered
from .variational.gaussians import COLS, ROWS
from .variational.posterior import RELAXATION
from .variational.sweep import CALM_SWEEPS, sweep_status


class ALSState(NamedTuple):
    factors: Factors
    background: Float[Array, ""]  # the weight of every cell
    penalty: Float[Array, ""]
    by_column: Int[Array, " n"] | None  # the entries in that order, if they lie on one device
    clicks: Float[Array, ""]  # their number, on all devices
    status: Int[Array, ""]
    sweeps: Int[Array, ""]
    evidence: Float[Array, ""]  # the negative loss for each listed cell
    calm_sweeps: Int[Array, ""]  # how many in a row have gained less than the tolerance


def init(start: Factors, background: Any, penalty: Any, by_column: Any, clicks: int) -> ALSState:
    """The first state, in NumPy, so that it compiles nothing."""
    real = start.u.dtype.type
    fields: dict[str, Any] = {
        "background": real(background),
        "penalty": real(penalty),
        "clicks": real(clicks),
        "status": np.int32(Status.OUT_OF_BUDGET),
        "sweeps": np.int32(0),
        "evidence": np.finfo(real).min,
        "calm_sweeps": np.int32(0),
    }
    return ALSState(factors=start, by_column=by_column, **fields)


@full_precision
def step(state: ALSState, problem: Problem, tolerance: ArrayLike) -> ALSState:
    """Update the columns, and then the rows."""
    u, v = state.factors
    sorted_by_column = problem
    if (order := state.by_column) is not None:
        sorted_by_column = jax.tree.map(
            lambda x: x.at[order].get(mode="clip") if x.ndim else x, problem
        )
    v = _update(state, sorted_by_column, COLS, v, u)
    evidence = -_loss(state, problem, u, v) / state.clicks
    u = _update(state, problem, ROWS, u, v)

    is_calm = jnp.abs(evidence - state.evidence) < jnp.asarray(tolerance, evidence.dtype)
    calm_sweeps = jnp.where(is_calm, state.calm_sweeps + 1, 0)
    status = sweep_status(calm_sweeps >= CALM_SWEEPS, evidence + jnp.vdot(u, u))
    return state._replace(
        factors=Factors(u, v),
        status=status,
        sweeps=state.sweeps + 1,
        evidence=evidence,
        calm_sweeps=calm_sweeps,
    )


def _update(state: ALSState, problem: Problem, side: int, own: Array, other: Array) -> Array:
    """Move one side's factors towards their ridge regression on the other's.

    In coordinates that turn what all rows share into the identity, few steps suffice.
    """
    identity = jnp.eye(own.shape[1], dtype=own.dtype)
    root = lapack.cholesky(state.background * _gram(other) + state.penalty * identity)
    inverse = solve_triangular(root, identity, lower=True)
    new = _solve(state, problem, side, own @ root, other @ inverse.T) @ inverse
    return jnp.where(state.sweeps == 0, new, own + RELAXATION * (new - own))


def _solve(state: ALSState, problem: Problem, side: int, start: Array, other: Array) -> Array:
    cells, (precisions, shifts) = cells_of(problem), _sites(state, problem)
    index = (cells.rows, cells.cols)[side], (cells.cols, cells.rows)[side]
    if problem.axis is None:
        return kernels.ridge_rows(*index, precisions, shifts, other, start)

    def product(x: Array) -> Array:  # a row's entries lie on several devices
        return gathered(problem, side, precisions * kernels.sample(*index, x, other), other)

    return conjugate_gradients(product, gathered(problem, side, shifts, other), start)


def _sites(state: ALSState, problem: Problem) -> tuple[Array, Array]:
    """A listed cell adds `precision x^2 / 2 - shift x` to the loss that every cell has."""
    precisions = problem.weights * problem.values
    return precisions, precisions + state.background * problem.weights


def _loss(state: ALSState, problem: Problem, u: Array, v: Array) -> Array:
    cells, (precisions, shifts) = cells_of(problem), _sites(state, problem)
    x = kernels.sample(cells.rows, cells.cols, u, v)
    listed = problem.total(precisions @ x**2 + shifts @ (1 - 2 * x))
    everywhere = state.background * jnp.vdot(_gram(u), _gram(v))
    return (listed + everywhere + state.penalty * (jnp.vdot(u, u) + jnp.vdot(v, v))) / 2


def _gram(x: Float[Array, "d k"]) -> Float[Array, "k k"]:
    return jnp.tensordot(x, x, (0, 0))
