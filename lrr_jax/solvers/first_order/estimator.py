"""A gradient estimator: the one line of Algorithm 1 that other stochastic methods replace."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ...kernels.compiling import static
from ...problems.checks import positive
from ...problems.factors import Factors
from ...problems.interface import Matrix
from ...problems.losses import as_pytree
from .batches import Draw, FiniteSum

Memory = Any  # an estimator's own pytree of arrays


class Snapshot(NamedTuple):
    """The start of an epoch, where a full pass was taken. Only the first two are public."""

    factors: Factors
    gradient: Factors  # of L_N, in U and V
    matrix_gradient: Matrix  # of L_N, in X; this device's part
    slopes: Inexact[Array, "n ..."]  # of each observation's L_i


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimator:
    """How to estimate the loss's gradient in an inner step. Pass it to `descend` or `minimize`.

    The solver adds the regulariser's gradient, and does everything else.

    Args:
        estimate: `(loss, snapshot, draw, factors, memory) -> (gradient, memory)`. Here
            `loss.gradient(factors, i)` is the gradient of batch i, `loss.gradient(factors)` the
            mean of those and `loss.batches` their number. `snapshot.factors` and
            `snapshot.gradient` are from the start of the epoch. `draw` has a random `batch`, the
            `step` within the epoch, and a `key`.
        init: `(loss, snapshot) -> memory`, any pytree of arrays; by default None. It is called at
            the start, and again when the step rule has undone an epoch.
        reads: the batches that `estimate` reads on average, for the count of passes. An estimator
            that reads none gets one batch and one step in an epoch.
        init_passes: the passes that `init` takes.
        full_product: whether each step multiplies the full gradient by the factors, as the paper's
            does. The default batch then costs no less than that product.

    Plain stochastic gradients:

    >>> def estimate(loss, snapshot, draw, factors, memory):
    ...     return loss.gradient(factors, draw.batch), memory
    >>> Estimator(estimate).reads
    1
    """

    estimate: Callable[[FiniteSum, Snapshot, Draw, Factors, Memory], tuple[Factors, Memory]]
    init: Callable[[FiniteSum, Snapshot], Memory] | None = None
    reads: float = static(default=1)
    init_passes: float = static(default=0)
    full_product: bool = static(default=False)

    def __post_init__(self) -> None:
        # As pytrees the functions cross `jit`, and the arrays that a `Partial` binds are traced.
        object.__setattr__(self, "estimate", as_pytree(self.estimate, "estimate"))
        object.__setattr__(self, "init", as_pytree(self.init, "init"))

    def step(
        self, loss: FiniteSum, snapshot: Snapshot, draw: Draw, factors: Factors, memory: Memory
    ) -> tuple[Factors, Memory]:
        """`estimate`, with what it returns checked while it is traced."""
        returned = self.estimate(loss, snapshot, draw, factors, memory)
        is_pair = isinstance(returned, tuple) and len(returned) == 2
        if not is_pair or _shapes(returned[0]) != _shapes(factors):
            raise TypeError(
                f"estimate must return (gradient, memory), with a gradient like {_shapes(factors)},"
                f" not {_shapes(returned)}"
            )
        if _shapes(returned[1]) != _shapes(memory):
            raise TypeError(
                f"estimate returns the memory {_shapes(returned[1])}, but the estimator's init gave"
                f" {_shapes(memory)}"
            )
        return returned

    def first_memory(self, loss: FiniteSum, snapshot: Snapshot) -> Memory:
        return None if self.init is None else self.init(loss, snapshot)


def _shapes(tree: Any) -> str:
    return str(jax.tree.map(jnp.shape, tree))


def check_estimator(estimator: Any) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"estimator must be an lrr.Estimator, such as lrr.estimators.saga(), not {estimator!r}"
        )
    positive("the estimator's reads", estimator.reads, or_zero=True)
    positive("the estimator's init_passes", estimator.init_passes, or_zero=True)
    return estimator
