"""What a linear operator offers to the solvers. None of them asks which operator it has."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from jaxtyping import Array, Bool, Inexact

from .. import kernels
from .arithmetic import dagger
from .counting import Census, Support
from .factors import THIN, Factors

Pick = Callable[[Array], Array]  # takes some observations from an array with a row for each
Reduce = Callable[[Array], Array]  # over the devices that share the observations

STEP_WORK = 30_000  # multiply-adds that take as long as XLA needs to go through one inner step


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


class Operator(Protocol):
    """A linear map A from d1 x d2 matrices to predictions. It must be a pytree."""

    @property
    def shape(self) -> tuple[int, int]:
        """(d1, d2)."""

    @property
    def volume(self) -> float:
        """L_N is the mean loss times this."""

    @property
    def gain(self) -> Array | float:
        """The mean eigenvalue of L_N's Hessian in X, under the squared loss."""

    def measure(self, factors: Factors) -> Array:
        """A(U V')."""

    def adjoint(self, values: Array) -> Matrix:
        """A*(values)."""

    def normal(self, factors: Factors, gains: Array, shifts: Array) -> tuple[Array, Matrix]:
        """y = A(U V') and A*(gains * y - shifts), in one read of the observations if possible."""

    def row_grams(self, gains: Array, factors: Factors) -> Factors:
        """For real factors: the packed r x r block of each row in the Gauss-Newton matrix.

        They only precondition, so an estimate will do.
        """

    def support(self, seen: Bool[Array, "n ..."], census: Census) -> Support:
        """Whether the observations that are `seen` are enough, by counting."""

    def costs(self, size: int) -> Costs:
        """Those of `size` such observations, from the shapes alone."""

    def select(self, pick: Pick) -> Self:
        """The operator of some of the observations."""

    def compact(self) -> Self:
        """The same operator, holding nothing of other observations."""

    def pooled(self, mean: Reduce) -> Self:
        """With its summaries, such as `gain`, averaged over the devices."""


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


def isotropic_grams(row_gains: Factors, gains: Array, factors: Factors) -> Factors:
    """`row_grams` in expectation, if an observation sees all directions within a row alike.

    `row_gains` has the operator's gain on each row of U and of V, as one column each.
    """
    gram_u, gram_v = (gains.sum() * kernels.outer(x).sum(0, keepdims=True) for x in factors)
    return Factors(row_gains.u * gram_v, row_gains.v * gram_u)
