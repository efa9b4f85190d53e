"""`linear`: a problem from any linear function of the whole matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from ..arithmetic import dagger
from ..checks import numeric, private_copies
from ..factors import Factors
from ..interface import Costs, Dense, Operation, gradient_of, in_one_read
from ..losses import Loss
from ..observations import check_lengths, working_dtype
from ..problem import Problem
from .measurements import checked_arguments, user_problem
from .posing import matrix_dtype
from .user import Measurements


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Linear(Measurements):
    """Observation n is `function(X).ravel()[design[n]]`."""

    outputs: tuple[int, ...] = field(metadata={"static": True})  # the shape of those

    argument = "function"
    complex_hint = ""
    usage = "function(matrix) failed on a matrix of shape {shape}"

    @property
    def volume(self) -> float:
        """As in completion, which suits an orthonormal transform."""
        return float(math.prod(self.shape))

    def raw(self, factors: Factors) -> Array:
        return self._picked(factors.matrix())

    def measure(self, factors: Factors) -> Array:
        return self._of_matrix(factors.matrix())

    def adjoint(self, values: Array) -> Dense:
        zero = jnp.zeros(self.shape, self.dtype)
        return Dense(gradient_of(self._of_matrix, zero, values))

    def gauss_newton(self, factors: Factors, gains: Array) -> Operation:
        return in_one_read(self, factors, gains)

    def costs(self, size: int) -> Costs:
        return Costs(least_batch=size, full_product=1)

    def _of_matrix(self, matrix: Array) -> Array:
        return self.cast(self._picked((matrix + dagger(matrix)) / 2 if self.psd else matrix))

    def _picked(self, matrix: Array) -> Array:
        outputs = self.function(matrix)
        if getattr(outputs, "shape", None) != self.outputs:
            found = f"shape {outputs.shape}" if hasattr(outputs, "shape") else "no single array"
            raise ValueError(f"it returns {found}, but values has shape {self.outputs}")
        return outputs.ravel()[self.design]


def linear(
    function: Callable[[Array], Array],
    values: ArrayLike,
    shape: tuple[int, int],
    *,
    loss: Loss | None = None,
    weights: ArrayLike | None = None,
    psd: bool = False,
    dtype: DTypeLike | None = None,
) -> Problem:
    """Any linear function of the whole matrix: `values` measures `function(X)`.

    Each output is one observation, so batches, folds and meshes split them. X is formed, and a
    batch costs a whole call; `measurements` avoids both.

    Args:
        function: maps a d1 x d2 array to one array. It is refused if it is not linear. Each
            function object compiles once, so keep it between calls.
        values: of the shape that `function` returns.
        shape, loss, psd: as for `measurements`.
        weights: of the shape of `values`.
        dtype: that of X. By default it is complex if the values are, so a blur by FFT keeps X real.
            A PSD matrix is also complex if anything in `function` is.

    Returns:
        The problem, whose observations are the flattened values.

    >>> linear(jnp.fft.fft2, np.ones((4, 3), complex), (4, 3))
    Problem(Linear, shape=(4, 3), size=12, dtype=complex64)
    """
    bound, shape = checked_arguments("function", function, shape, psd)
    values, weights = private_copies(values, weights)
    y = numeric("values", values, None, or_complex=True)
    check_lengths(values=y.ravel())
    if weights is not None:
        if (weights := numeric("weights", weights, None)).shape != y.shape:
            raise ValueError(f"weights must have shape {y.shape}, not {weights.shape}")
        weights = weights.ravel()
    index, found = np.arange(math.prod(y.shape), dtype=np.int32), working_dtype(y)
    operator = Linear(bound, index, bool(psd), matrix_dtype(dtype, found), y.shape, shape=shape)
    return user_problem(operator, y.ravel(), loss, weights, may_be_complex=psd and dtype is None)
