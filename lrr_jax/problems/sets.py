"""The sets in which one factor may lie. Each is a Euclidean projection.

The derivative of a projection is the projection onto the tangent space, so `project` is written
for autodiff to be right and cheap: what is found by a search has no derivative.
"""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .arithmetic import ratio, square

Factor = Inexact[Array, "d rank"]
Columns = Bool[Array, " rank"]  # those in use; the others are held at zero


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Anywhere:
    """No constraint. Every field of a subclass is a size, in the units of the factor."""

    is_cone: ClassVar[bool] = True  # whether a column may be scaled by any positive number

    @property
    def is_bounded(self) -> Array | bool:
        return not self.is_cone

    def project(self, x: Factor, columns: Columns) -> Factor:
        return jnp.where(columns[None], x, 0)

    def normals(self, x: Factor, columns: Columns) -> Float[Array, "d rank rank"] | None:
        """For each row of `project(x)`, the projection onto the directions that are blocked."""
        return None

    def fitting_scales(self, x: Factor) -> Float[Array, " rank"]:
        """Those by which the columns of `x` come near to the set; 1 if any will do."""
        return jnp.ones(x.shape[1], x.real.dtype)

    def over(self, unit: Array) -> Self:
        """The set of the factors that were divided by `unit`."""
        return jax.tree.map(lambda size: jnp.asarray(size, unit.dtype) / unit, self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Orthant(Anywhere):
    def project(self, x: Factor, columns: Columns) -> Factor:
        return jnp.where(~columns[None] | (x < 0), 0, x)

    def normals(self, x: Factor, columns: Columns) -> Array:
        return _diagonals(~columns[None] | (x < 0), x.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Box(Anywhere):
    low: Float[Array, "#d #rank"]
    high: Float[Array, "#d #rank"]

    is_cone: ClassVar[bool] = False

    @property
    def is_bounded(self) -> Array:
        return jnp.isfinite(self.high - self.low).all()

    def project(self, x: Factor, columns: Columns) -> Factor:
        inside = jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))
        return jnp.where(columns[None], inside, 0)

    def normals(self, x: Factor, columns: Columns) -> Array:
        return _diagonals(~columns[None] | (x < self.low) | (x > self.high), x.dtype)

    def fitting_scales(self, x: Factor) -> Array:
        """A column shrinks until it is under its upper bounds, or grows up to its lower ones."""
        outer, inner = (
            jnp.where(x > 0, *ends) for ends in ((self.high, self.low), (self.low, self.high))
        )
        most = jnp.where(outer * x > 0, outer / x, jnp.inf).min(0)
        least = ratio(jnp.maximum(inner * x, 0).sum(0), square(x).sum(0))
        return jnp.minimum(jnp.maximum(least, 1), most)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simplex(Anywhere):
    """Each row is non-negative, with the sum `total`."""

    total: Float[Array, ""]

    is_cone: ClassVar[bool] = False

    def project(self, x: Factor, columns: Columns) -> Factor:
        x = self._from_the_top(x, columns)
        support = self._support(lax.stop_gradient(x), columns)
        return jnp.where(support, x - self._threshold(x, support), 0 * abs(x))  # NaN stays

    def normals(self, x: Factor, columns: Columns) -> Array:
        support = self._support(self._from_the_top(x, columns), columns)
        ones = support.astype(x.dtype)
        along_the_sum = ones[:, :, None] * ones[:, None] / ones.sum(1)[:, None, None]
        return _diagonals(~support, x.dtype) + along_the_sum

    def fitting_scales(self, x: Factor) -> Array:
        """Those with which each column has its share of all rows together."""
        positive = jnp.maximum(x, 0)
        shares = ratio(positive, positive.sum(1, keepdims=True))
        return self.total * ratio(shares.sum(0), positive.sum(0))

    def _from_the_top(self, x: Factor, columns: Columns) -> Factor:
        """A shift does not change the projection, and this one keeps its digits."""
        return x - lax.stop_gradient(jnp.where(columns[None], x, -jnp.inf).max(1, keepdims=True))

    def _threshold(self, x: Factor, support: Array) -> Array:
        count = support.sum(1, keepdims=True).astype(x.dtype)
        return (jnp.where(support, x, 0).sum(1, keepdims=True) - self.total) / count

    def _support(self, x: Factor, columns: Columns) -> Bool[Array, "d rank"]:
        """Michelot's (1986) algorithm, which is quicker than a sort for short rows."""
        fixed = lax.stop_gradient(self)

        def drop(_: int, support: Array) -> Array:
            return support & (x >= fixed._threshold(x, support))

        return lax.fori_loop(1, x.shape[1], drop, jnp.broadcast_to(columns[None], x.shape))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sphere(Anywhere):
    """The Frobenius norm is `radius`, so U U' has its square as the trace."""

    radius: Float[Array, ""]

    is_cone: ClassVar[bool] = False

    def project(self, x: Factor, columns: Columns) -> Factor:
        x = jnp.where(columns[None], x, 0)
        anywhere = jnp.eye(len(x), x.shape[1], dtype=x.dtype)  # all points are as near to zero
        x = jnp.where((x == 0).all() & columns[None], anywhere, x)
        return x * (self.radius / jnp.sqrt(square(x).sum()))


_NAMES = {Orthant: "nonnegative", Box: "box", Simplex: "simplex", Sphere: "unit_trace"}


def intersection(first: Anywhere, second: Anywhere) -> Anywhere:
    for one, other in (first, second), (second, first):
        if type(one) is Anywhere:
            return other
        if isinstance(one, Orthant) and isinstance(other, Orthant | Simplex):
            return other
        if isinstance(one, Orthant) and isinstance(other, Box):
            return dataclasses.replace(other, low=jnp.maximum(other.low, 0))
    if isinstance(first, Box) and isinstance(second, Box):
        return Box(jnp.maximum(first.low, second.low), jnp.minimum(first.high, second.high))
    raise ValueError(
        f"one factor cannot have both {_NAMES[type(first)]} and {_NAMES[type(second)]}"
    )


def _diagonals(flags: Bool[Array, "d rank"], dtype: jnp.dtype) -> Float[Array, "d rank rank"]:
    return flags.astype(dtype)[:, :, None] * jnp.eye(flags.shape[1], dtype=dtype)[None]
