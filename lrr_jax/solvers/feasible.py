"""What the methods share under a constraint: projected steps, and the face that they end on."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import kernels
from ..problems.arithmetic import ratio, square
from ..problems.constraints import Constraint
from ..problems.factors import Factors, gram
from ..problems.interface import Operation
from ..problems.sets import Anywhere, Simplex

_BLOCKING = 1e3  # times a row's curvature: a blocked direction is all but fixed, even in float32


def step_lengths(
    factors: Factors, stiffness: Array, ridge: Array, constraint: Constraint | None
) -> Factors:
    """For each column of each factor, one over the largest curvature along it, roughly.

    A constraint may hold U and V at very different scales, and no one length would suit both. These
    are the lengths of factors whose columns are balanced. A simplex ties the columns together, so
    that its projection is right only if they have equal lengths.
    """
    norms_u, norms_v = (jnp.linalg.norm(x, axis=0) for x in factors)
    has_simplex = constraint and Simplex in (type(constraint.u), type(constraint.v))
    skews = jnp.where((norms_u > 0) & (norms_v > 0) & (not has_simplex), norms_v / norms_u, 1)
    root = jnp.sqrt(skews)[None]
    on_u = jnp.linalg.norm(gram(factors.v / root)) * skews
    on_v = jnp.linalg.norm(gram(factors.u * root)) / skews
    curvatures = (stiffness * x + ridge.max() for x in (on_u, on_v))
    return lax.stop_gradient(Factors(*(1 / jnp.where(x > 0, x, 1) for x in curvatures)))


def scaled(numbers: Factors, x: Factors) -> Factors:
    """Each factor times its own number, or times one for each of its columns."""
    return Factors(numbers.u.reshape(1, -1) * x.u, numbers.v.reshape(1, -1) * x.v)


def reciprocal(numbers: Factors) -> Factors:
    return Factors(1 / numbers.u, 1 / numbers.v)


def projected_stationarity(
    project: Operation, factors: Factors, gradient: Factors, lengths: Factors
) -> Array:
    """How far a projected gradient step would move the factors, each relative to its own size."""

    def share(old: Array, new: Array, length: Array) -> Array:
        move, before, after = (
            square(x).sum(0) @ (length.min() / length) for x in (new - old, old, new)
        )
        return ratio(move, jnp.maximum(before, after))

    u, v = map(share, factors, project(factors - scaled(lengths, gradient)), lengths)
    return jnp.sqrt((u + v) / 2)


def on_face(tangent: Operation, hessian: Operation, lengths: Factors) -> Operation:
    """The Hessian H on a face, for moves `tangent(x)`: P H P, and the face's own curvature.

    `tangent` is P, the derivative of the projection after a gradient step of these `lengths`. On a
    flat face P P = P, and the second term vanishes.
    """

    def times(x: Factors) -> Factors:
        move = tangent(x)
        return tangent(hessian(move) + scaled(reciprocal(lengths), x - move))

    return times


def blocked(constraint: Constraint, stepped: Factors, blocks: Factors, lengths: Factors) -> Factors:
    """Row `blocks` that are stiff along what the constraint blocks at `project(stepped)`."""
    columns = constraint.in_use(stepped.u.shape[1])

    def side(where: Anywhere, x: Array, block: Array, length: Array) -> Array:
        normals = where.normals(x, columns)
        if normals is None:
            return block
        size = jnp.where(
            block.any(1, keepdims=True), abs(block).max(1, keepdims=True), 1 / length.min()
        )
        return block + _BLOCKING * size * kernels.pack(normals)

    return Factors(*map(side, (constraint.u, constraint.v), stepped, blocks, lengths))
