"""Algorithm 2: a start by gradient steps on X, each cut back to the rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array

from ...problems.checks import check_rank, owned, positive, positive_integer
from ...problems.decompositions import on_diagonal, safe_sqrt
from ...problems.factors import Factors, mixed, ratio, scaled
from ...problems.operators import Matrix
from ...problems.problem import Problem, check_problem
from ..branching import select
from ..sharding import on_mesh
from ..subspace import leading
from ..units import normalised

_SPARE = 4  # extra vectors, so that subspace iteration needs no gap just below the rank
_FIRST_SWEEPS, _LATER_SWEEPS = 8, 2  # later steps start from the previous subspace


class _Iterate(NamedTuple):
    factors: Factors
    loss: Array
    gradient: Matrix


def initialize(
    problem: Problem,
    rank: int,
    *,
    step_size: ArrayLike | None = None,
    iterations: int = 10,
    mesh: Mesh | None = None,
) -> Factors:
    """Algorithm 2: balanced factors after `iterations` (T) steps from X = 0.

    With a `step_size` (tau) this is the printed algorithm. Without, the first step is a Newton
    step along the spectral estimate, a later one that does not lower the loss is undone and
    halved, and components that do not stand clear of the discarded ones are held small.
    """
    rank = check_rank(rank, check_problem(problem).shape)
    static = (rank, positive_integer("iterations", iterations))
    if step_size is not None:
        positive("step_size", step_size)
    return on_mesh(mesh, _initialize, static, problem, owned(step_size))


def _initialize(rank: int, iterations: int, problem: Problem, given: ArrayLike | None) -> Factors:
    problem, units = normalised(problem)

    def visit(factors: Factors) -> _Iterate:
        predictions, gradient = problem.evaluate(factors)
        return _Iterate(factors, problem.value(predictions), gradient)

    def truncate(here: _Iterate, tau: Array, basis: Array, sweeps: int) -> tuple[Factors, Array]:
        """P_r(X - tau G), never formed."""
        (u, v), gradient = here.factors, here.gradient
        left, diagonal, basis = leading(
            lambda x: u @ (v.T @ x) - tau * problem.total(gradient.times(x)),
            lambda x: v @ (u.T @ x) - tau * problem.total(gradient.transposed_times(x)),
            basis,
            sweeps,
        )

        def root(values: Array) -> Array:
            values = jnp.where(
                values > jnp.finfo(values.dtype).eps ** 2 * diagonal[0, 0], values, 0
            )
            if given is None and len(diagonal) > rank:
                # What does not stand clear of the rest is sampling noise, and would stay a spike.
                rest = ratio(1.3 * diagonal[rank, rank], jnp.where(values > 0, values, 1))
                values *= jnp.maximum(1 - rest**3, 0.01)
            return safe_sqrt(values)

        roots = on_diagonal(root, diagonal[:rank, :rank])
        return Factors(mixed(left[:, :rank], roots), mixed(basis[:, :rank], roots.T)), basis

    def step(_: int, carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        here, tau, basis = carry
        factors, next_basis = truncate(here, tau, basis, _LATER_SWEEPS)
        there = visit(factors)
        if given is not None:
            return select(jnp.isfinite(there.loss), (there, tau, next_basis), carry)
        return select(
            there.loss <= here.loss, (there, 1.1 * tau, next_basis), (here, tau / 2, basis)
        )

    zero = visit(Factors(*(jnp.zeros((d, rank), problem.dtype) for d in problem.shape)))
    width = min(rank + _SPARE, *problem.shape)
    basis = jax.random.normal(jax.random.key(0), (problem.shape[1], width), problem.dtype)
    spectral, basis = truncate(zero, jnp.ones((), problem.dtype), basis, _FIRST_SWEEPS)
    if given is None:
        tau = _line_search(problem, problem.operator.measure(spectral))
    else:
        tau = jnp.asarray(given, problem.dtype) * units.curvature
    first = visit(scaled(safe_sqrt(tau), spectral))
    return units.outward(lax.fori_loop(1, iterations, step, (first, tau, basis))[0].factors)


def _line_search(problem: Problem, direction: Array) -> Array:
    """The best multiple of these predictions, among powers of two times the Newton step."""
    zeros = jnp.zeros_like(direction)
    slope = problem.total(jnp.vdot(problem.slopes(zeros), direction))
    newton = ratio(-slope, problem.total(jnp.vdot(problem.curvatures(zeros), direction**2)))
    if problem.is_quadratic:
        return newton
    steps = newton * 2 ** jnp.arange(-12, 4, dtype=problem.dtype)
    losses = lax.map(lambda step: problem.value(step * direction), steps)
    return steps[jnp.argmin(jnp.nan_to_num(losses, nan=jnp.inf))]
