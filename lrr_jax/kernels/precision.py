"""Matrix products in the precision of their operands, on every platform."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with every matrix product in it at `Precision.HIGHEST`.

    By default a recent GPU keeps 10 bits of each float32 operand, and a TPU 7. Gradients near a
    solution are small differences of such products, so a solver could not meet its tolerance.
    """

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise
