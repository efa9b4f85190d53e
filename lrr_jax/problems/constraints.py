"""Where the factors may lie: a set for each of them, and perhaps a preference within those."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from ..kernels import lapack
from ..kernels.compiling import jit
from .arithmetic import real
from .checks import described, numeric, one_of, owned, positive, require
from .factors import Factors, gram
from .problem import Problem
from .sets import Anywhere, Box, Columns, Orthant, Simplex, Sphere, intersection
from .working_values import for_starting

Side = Literal["u", "v", "both"]

_VOLUME_WEIGHT = 1e-5  # under the energy of any component that stands clear of usual noise
_SLACK = 1e-5  # of a column's largest entry, by which a start from float32 may lie outside
_ROUNDING = 3e-7  # of the factor's largest entry, for a column of almost nothing
_THINNEST = 1e-3  # added to the Gram matrix, so that a flat simplex earns no endless reward


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constraint:
    """A solver's `constraint`, and a pytree. `a & b` asks for both."""

    u: Anywhere = field(default_factory=Anywhere)
    v: Anywhere = field(default_factory=Anywhere)
    volume_weights: tuple[Any, Any] = (None, None)  # of the penalty on U, and on V
    columns: Columns | None = None  # those in use, if not all

    def __and__(self, other: "Constraint") -> "Constraint":
        if not isinstance(other, Constraint):
            return NotImplemented
        pairs = zip(self.volume_weights, other.volume_weights, strict=True)
        on_u, on_v = (a if b is None else b if a is None else a + b for a, b in pairs)
        return Constraint(
            intersection(self.u, other.u), intersection(self.v, other.v), (on_u, on_v)
        )

    @property
    def is_cone(self) -> bool:
        """Whether each component's scale may move from one factor to the other."""
        return self.u.is_cone and self.v.is_cone

    @property
    def is_bounded(self) -> ArrayLike:
        return self.u.is_bounded & self.v.is_bounded

    def in_use(self, rank: int) -> Columns:
        return jnp.ones(rank, bool) if self.columns is None else self.columns

    def project(self, factors: Factors) -> Factors:
        columns = self.in_use(factors.u.shape[1])
        return Factors(self.u.project(factors.u, columns), self.v.project(factors.v, columns))

    def penalty(self, factors: Factors) -> Float[Array, ""]:
        pairs = zip(self.volume_weights, factors, strict=True)
        terms = (weight * _log_volume(x) for weight, x in pairs if weight is not None)
        return sum(terms, jnp.zeros((), real(factors.u).dtype))

    def penalty_gradient(self, factors: Factors) -> Factors:
        return jax.grad(self.penalty)(factors)

    def in_units(self, problem: Problem, unit: Array) -> "Constraint":
        """For the normalised `problem`, whose factors were divided by `unit`."""
        energy = abs(for_starting(problem).value(jnp.zeros_like(problem.values)))
        weights = jax.tree.map(lambda x: jnp.asarray(x, unit.dtype) * energy, self.volume_weights)
        return Constraint(self.u.over(unit), self.v.over(unit), weights, self.columns)


def _log_volume(x: Float[Array, "d rank"]) -> Float[Array, ""]:
    """log det of the Gram matrix of the columns, each scaled to a mean of 1."""
    means = x.mean(0, keepdims=True)
    scaled = x / jnp.where(means > 0, means, 1)
    lifted = gram(scaled) / len(x) + _THINNEST * jnp.eye(x.shape[1], dtype=x.dtype)
    return 2 * jnp.log(lapack.cholesky(lifted).diagonal()).sum()


def nonnegative(side: Side = "both") -> Constraint:
    """No entry of U, of V or of both is negative. With both, this is non-negative factorisation.

    >>> import lrr_jax as lrr
    >>> problem = lrr.completion([0, 0, 1], [0, 1, 0], [1.0, 2.0, 2.0], (2, 2))
    >>> result = lrr.solve(jax.random.key(0), problem, 1, constraint=nonnegative())
    >>> bool((result.factors.u > 0).all())
    True
    """
    return _on(side, Orthant())


def simplex(side: Side = "v") -> Constraint:
    """Each row of that factor is non-negative and sums to 1.

    With `"v"`, each column of the matrix is a mixture of the columns of U.
    """
    return _on(side, Simplex(1.0))  # type: ignore[arg-type]


def box(low: ArrayLike, high: ArrayLike, side: Side = "both") -> Constraint:
    """Each entry of U, of V or of both lies from `low` to `high`.

    A bound is a number, which may be infinite, or an array that broadcasts to the factor's shape.
    Where the two are equal, the entry is known.
    """
    bounds = numeric("low", owned(low), None), numeric("high", owned(high), None)
    sizes = zip(*(x.shape[::-1] for x in bounds), strict=False)
    if any(x.ndim > 2 for x in bounds) or any(a != b and 1 not in (a, b) for a, b in sizes):
        shapes = " and ".join(str(x.shape) for x in bounds)
        raise ValueError(f"low and high must broadcast to a factor's shape, but have {shapes}")
    lows, highs = (x.reshape((1,) * (2 - x.ndim) + x.shape).astype(float) for x in bounds)
    _is_not_empty(Box(lows, highs))
    return _on(side, Box(lows, highs))


def unit_trace() -> Constraint:
    """The trace of X = U U' is 1, as of a density matrix. The problem must have `psd=True`."""
    return _on("both", Sphere(1.0))  # type: ignore[arg-type]


def minimum_volume(weight: ArrayLike = _VOLUME_WEIGHT, side: Literal["u", "v"] = "u") -> Constraint:
    """Non-negative factors, with a penalty on the volume that the columns of one of them span.

    Many non-negative factorisations may fit one matrix. The penalty picks the tightest.

    Args:
        weight: of `log det(W'W / d + 0.001 I)`, as a share of the loss at X = 0. W is the factor,
            with each column scaled to a mean of 1.
        side: the factor whose columns are the sources, such as spectra.
    """
    one_of("side", side, "u", "v")
    positive("weight", weight, or_zero=True)
    weights = (owned(weight), None) if side == "u" else (None, owned(weight))
    return dataclasses.replace(nonnegative(), volume_weights=weights)


def _on(side: Side, where: Anywhere) -> Constraint:
    one_of("side", side, "u", "v", "both")
    return Constraint(**{name: where for name in "uv" if side in (name, "both")})  # type: ignore[arg-type]


def _is_not_empty(bounds: Box) -> Any:
    holds = (bounds.low <= bounds.high) & (bounds.low < np.inf) & (bounds.high > -np.inf)
    return require(holds, "the constraint cannot hold: a box needs low <= high")


def checked_constraint(
    problem: Problem, constraint: Any, rank: int | None
) -> tuple[Constraint | None, Any]:
    """The constraint as a solver takes it, and whether it passed if it is traced."""
    if constraint is None:
        return None, True
    if not isinstance(constraint, Constraint):
        raise TypeError(
            "constraint must come from lrr.constraints, such as nonnegative(), or be several"
            f" joined by &, not {described(constraint)}"
        )
    if isinstance(constraint.u, Sphere) and not problem.psd:
        raise ValueError("unit_trace needs a positive semidefinite matrix; pass psd=True")
    if problem.is_complex and not isinstance(constraint.u, Sphere):
        raise ValueError("the matrix is complex, and its factors cannot be compared with bounds")
    if problem.psd:
        constraint = _tied(constraint)
    valid: Any = True
    for side, size, where in zip("UV", problem.shape, (constraint.u, constraint.v), strict=True):
        if isinstance(where, Box):
            valid &= _is_not_empty(where)
            for rows, columns in where.low.shape, where.high.shape:
                if rows not in (1, size) or columns not in (1, rank or columns):
                    raise ValueError(
                        f"bounds of shape {(rows, columns)} do not fit {side}, of shape"
                        f" {(size, rank or 'rank')}; bounds for each column need the rank"
                    )
    for weight in jax.tree.leaves(constraint.volume_weights):
        valid &= positive("weight", weight, or_zero=True)
    return constraint, valid


@jit
def contains(constraint: Constraint, factors: Factors) -> Bool[Array, ""]:
    """To within rounding error."""
    nearest = jax.tree.map(lambda x: jnp.asarray(x, real(factors.u).dtype), constraint).project(
        factors
    )
    u, v = (
        (abs(x - y).max(0) <= _SLACK * abs(y).max(0) + _ROUNDING * abs(y).max()).all()
        for x, y in zip(factors, nearest, strict=True)
    )
    return u & v


def _tied(constraint: Constraint) -> Constraint:
    """V is U, so both get all that was asked of either."""
    u, v = constraint.u, constraint.v
    where = u if type(u) is type(v) and not isinstance(u, Box) else intersection(u, v)
    weights = jax.tree.leaves(constraint.volume_weights)
    half = sum(weights) / 2 if weights else None
    return Constraint(where, where, (half, half), constraint.columns)
