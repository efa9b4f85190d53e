"""What the methods share under a constraint: projected steps, and the face that they end on."""

import jax.numpy as jnp
from jaxtyping import Array

from .. import kernels
from ..problems.arithmetic import ratio, square
from ..problems.constraints import Constraint
from ..problems.factors import Factors, gram
from ..problems.sets import Anywhere
from .linear_system import Operation

_BLOCKING = 1e3  # times a row's curvature: a blocked direction is all but fixed, even in float32


def step_lengths(factors: Factors, stiffness: Array, ridge: Array) -> Factors:
    """For each factor, one over the largest curvature along it, roughly.

    A constraint may hold U and V at very different scales, and no one length would suit both. With
    a single number for each, the Euclidean projection is still the right one.
    """
    curvatures = [stiffness * jnp.linalg.norm(gram(x)) + ridge.max() for x in factors[::-1]]
    return Factors(*(1 / jnp.where(x > 0, x, 1) for x in curvatures))


def scaled(lengths: Factors, x: Factors) -> Factors:
    return Factors(lengths.u * x.u, lengths.v * x.v)


def projected_stationarity(
    project: Operation, factors: Factors, gradient: Factors, lengths: Factors
) -> Array:
    """How far a projected gradient step would move the factors, each relative to its own size."""
    moved = project(factors - scaled(lengths, gradient))
    shares = (
        ratio(square(new - old).sum(), jnp.maximum(square(old).sum(), square(new).sum()))
        for old, new in zip(factors, moved, strict=True)
    )
    return jnp.sqrt(sum(shares) / 2)


def on_face(tangent: Operation, hessian: Operation, lengths: Factors) -> Operation:
    """The Hessian H on a face, for moves `tangent(x)`: P H P, and the face's own curvature.

    `tangent` is P, the derivative of the projection after a gradient step of these `lengths`. On a
    flat face P P = P, and the second term vanishes.
    """
    inverse_lengths = Factors(1 / lengths.u, 1 / lengths.v)

    def times(x: Factors) -> Factors:
        move = tangent(x)
        return tangent(hessian(move) + scaled(inverse_lengths, x - move))

    return times


def blocked(constraint: Constraint, stepped: Factors, blocks: Factors, lengths: Factors) -> Factors:
    """Row `blocks` that are stiff along what the constraint blocks at `project(stepped)`."""
    columns = constraint.in_use(stepped.u.shape[1])

    def side(where: Anywhere, x: Array, block: Array, length: Array) -> Array:
        normals = where.normals(x, columns)
        if normals is None:
            return block
        size = jnp.where(block.any(1, keepdims=True), abs(block).max(1, keepdims=True), 1 / length)
        return block + _BLOCKING * size * kernels.pack(normals)

    return Factors(*map(side, (constraint.u, constraint.v), stepped, blocks, lengths))
