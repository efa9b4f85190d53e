"""What a linear operator offers to the solvers. None of them asks which operator it has."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Inexact

from .. import kernels
from .arithmetic import as_real, conj, dagger, ratio
from .counting import Census, Support, generic_factors, has_enough
from .factors import THIN, Factors, transformed

Pick = Callable[[Array], Array]  # takes some observations from an array with a row for each
Reduce = Callable[[Array], Array]  # over the devices that share the observations
Operation = Callable[[Factors], Factors]

STEP_WORK = 30_000  # multiply-adds that take as long as XLA needs to go through one inner step
PER_OBSERVATION = {"per_observation": True}  # marks a field whose arrays have a row for each


class Matrix(Protocol):
    """A d1 x d2 matrix G, such as a gradient in X, that need never be formed."""

    def times(self, v: Array) -> Array:
        """G V."""

    def transposed_times(self, u: Array) -> Array:
        """G' U, with the conjugate transpose."""

    def factor_gradient(self, factors: Factors) -> Factors:
        """(G V, G' U): by the chain rule, the gradient in U and V if G is the one in X."""

    def for_reuse(self) -> "Matrix":
        """The form of G that is fastest over many products."""


class Costs(NamedTuple):
    """What a stochastic method must know of an operator, counted in observations read."""

    # A smaller batch is not worth a step: the step's own work would take over, or its size would
    # shrink in proportion, as one observation has so much more curvature than the mean of all.
    least_batch: int
    full_product: int  # of the gradient in X of all observations with the factors


class Basis(NamedTuple):
    """Orthonormal coordinates for the rows of U and V, in which the rows hardly interact."""

    row_blocks: Callable[[Array, Factors], Factors]  # the operator's, for these coordinates
    into: Operation = lambda x: x
    back: Operation = lambda x: x


class Whitening(NamedTuple):
    """An operator in other coordinates, and the matrices that take each factor there and back."""

    operator: "Operator"
    into: Factors
    back: Factors

    def carried(self, function: Callable[[Factors], Any]) -> Partial:
        """A function of the caller's factors, as one of those in these coordinates."""
        return Partial(_after_transform, function, self.back)


def _after_transform(function: Callable[[Factors], Any], matrices: Factors, x: Factors) -> Any:
    return function(transformed(matrices, x))


@dataclass(frozen=True, kw_only=True)
class Operator:
    """A linear map A from d1 x d2 matrices to predictions.

    A new one is a frozen dataclass that is registered as a pytree, marks its design as
    `PER_OBSERVATION`, and defines `measure`. Any other default can be replaced by a faster one.
    """

    shape: tuple[int, int] = field(metadata={"static": True})
    # The mean square of the observations' matrices in each row of X, and in each column, as a
    # column of numbers; halved for real values of a complex X. `posed` estimates it if it is None.
    row_gains: Any = None

    psd = False  # whether X = U U'. `measure` must then see only the Hermitian part of U V'.
    gives_intensities = False  # whether each value is |a' x|^2, for an a that is spread out
    has_exact_blocks = False  # whether the rows of U do not interact, and `row_grams` is exact

    def measure(self, factors: Factors) -> Array:
        """A(U V')."""
        raise NotImplementedError

    @property
    def volume(self) -> float:
        """L_N is the mean loss times this. The regulariser of (3.3) expects a `gain` near 1.

        The default gives that if an observation's matrix has a norm of 1, as an entry's has.
        """
        return float(self.shape[0] * self.shape[1])

    @property
    def gain(self) -> Array | float:
        """The mean eigenvalue of L_N's Hessian in X, under the squared loss."""
        return self.row_gains.u.mean() * self.volume

    def adjoint(self, values: Array) -> Matrix:
        """A*(values)."""
        return Implicit(self.shape, lambda x: gradient_of(self.measure, x, values))

    def normal(self, factors: Factors, gains: Array, shifts: Array) -> tuple[Array, Matrix]:
        """y = A(U V') and A*(gains * y - shifts), in one read of the observations if possible."""
        measured = self.measure(factors)
        return measured, self.adjoint(gains * measured - shifts)

    def gauss_newton(self, factors: Factors, gains: Array) -> Operation:
        """Multiplies by the Gauss-Newton matrix at `factors`, whose own transforms are kept."""
        if not self.psd:
            return linearised(self.measure, factors, gains)
        times = linearised(lambda v: self.measure(Factors(factors.u, v)), factors.u, 2 * gains)
        return lambda move: Factors(*[times(move.u)] * 2)

    def row_grams(self, gains: Array, factors: Factors) -> Factors:
        """For real factors: the packed r x r block of each row in the Gauss-Newton matrix.

        They only precondition, so an estimate will do. This one is exact in expectation if an
        observation's matrix is random, with variances that are a row's times a column's.
        """
        gram_u, gram_v = (
            gains.sum() * (ratio(shares, shares.mean()) * kernels.outer(x)).sum(0, keepdims=True)
            for shares, x in zip(self.row_gains, factors, strict=True)
        )
        return Factors(self.row_gains.u * gram_v, self.row_gains.v * gram_u)

    def row_blocks(self, gains: Array, factors: Factors) -> Factors:
        """The same for any factors.

        A complex row counts as 2r real numbers. Re(u v') and Im(u v') are their inner products with
        v and with i v, so its block is the sum of two real ones.
        """
        if not jnp.iscomplexobj(factors.u):
            return self.row_grams(gains, factors)
        real, imaginary = (Factors(*map(as_real, x)) for x in (factors, 1j * factors))
        return self.row_grams(gains, real) + self.row_grams(gains, imaginary)

    def basis(self) -> Basis:
        """That in which those blocks precondition best."""
        return Basis(self.row_blocks)

    def whitening(self, weights: Array) -> Whitening | None:
        """For an operator that may see some directions of X far better than others."""
        return None

    def support(self, seen: Bool[Array, "n ..."], census: Census) -> Support:
        """Whether the observations that are `seen` are enough, by counting.

        By default, a row has enough if any of them depends on it.
        """
        generic = generic_factors(self.shape, census.dtype)
        measured = self.measure(generic)
        gradient = self.adjoint(jnp.where(seen, measured, 0)).factor_gradient(generic)
        rows, cols = (~census.greatest((x != 0).any(1)) for x in gradient)
        return Support(rows, cols, has_enough(measured, seen, census))

    def noise_pattern(self) -> Array | float:
        """In proportion to each value's variance times its weight. Zero if it cannot be wrong."""
        return 1.0

    def costs(self, size: int) -> Costs:
        """Those of `size` such observations. By default a batch is as dear as all of them."""
        return Costs(least_batch=size, full_product=size)

    def select(self, pick: Pick) -> Self:
        """The operator of some of the observations."""
        names = [x.name for x in dataclasses.fields(self) if x.metadata == PER_OBSERVATION]
        return dataclasses.replace(self, **{x: jax.tree.map(pick, getattr(self, x)) for x in names})

    def compact(self) -> Self:
        """The same operator, holding nothing of other observations."""
        return self

    def pooled(self, mean: Reduce) -> Self:
        """With its summaries averaged over the devices."""
        return dataclasses.replace(self, row_gains=jax.tree.map(mean, self.row_gains))


def even_gains(shape: tuple[int, int], gain: Any) -> Factors:
    """The `row_gains` of an operator that sees all rows and columns alike. NumPy stays NumPy."""
    xp = jnp if isinstance(gain, jax.Array) else gain.__array_namespace__()
    return Factors(*(xp.full((d, 1), gain) for d in shape))


def gradient_of(function: Callable[[Any], Array], at: Any, values: Array) -> Any:
    """That of Re <values, function(at)>. JAX transposes without conjugating."""
    predictions, transposed = jax.vjp(function, at)
    return jax.tree.map(conj, transposed(conj(values).astype(predictions.dtype))[0])


def linearised(function: Callable[[Any], Array], at: Any, gains: Array) -> Callable[[Any], Any]:
    """Multiplies by J' diag(gains) J, for the Jacobian J of `function`."""
    _, change = jax.linearize(function, at)
    transposed = jax.linear_transpose(change, at)
    return lambda move: jax.tree.map(conj, transposed(conj(gains * change(move)))[0])


def in_one_read(operator: Operator, factors: Factors, gains: Array) -> Operation:
    """`gauss_newton` for an operator whose time goes into reading its design."""

    def times(move: Factors) -> Factors:
        change = Factors(jnp.hstack([factors.u, move.u]), jnp.hstack([move.v, factors.v]))
        return operator.normal(change, gains, jnp.zeros_like(gains))[1].factor_gradient(factors)

    return times


class Dense(NamedTuple):
    """A `Matrix` that is held as it is."""

    matrix: Inexact[Array, "d1 d2"]

    def times(self, v: Array) -> Array:
        return self.matrix @ v

    def transposed_times(self, u: Array) -> Array:
        return dagger(dagger(u) @ self.matrix)

    def factor_gradient(self, factors: Factors) -> Factors:
        if factors.u.shape[1] <= THIN:
            return Factors(*kernels.two_sided(self.matrix, *factors))
        return Factors(self.times(factors.v), self.transposed_times(factors.u))

    def for_reuse(self) -> "Dense":
        return self


class Implicit(NamedTuple):
    """A `Matrix` that is known by its `factor_gradient`. XLA drops the half that is not used."""

    shape: tuple[int, int]
    function: Operation

    def times(self, v: Array) -> Array:
        return self.function(Factors(jnp.zeros((self.shape[0], v.shape[1]), v.dtype), v)).u

    def transposed_times(self, u: Array) -> Array:
        return self.function(Factors(u, jnp.zeros((self.shape[1], u.shape[1]), u.dtype))).v

    def factor_gradient(self, factors: Factors) -> Factors:
        return self.function(factors)

    def for_reuse(self) -> "Implicit":
        return self
