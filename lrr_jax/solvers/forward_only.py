"""An identity that explains why reverse-mode differentiation cannot pass, should it be tried.

`jax.custom_vjp` could raise the same error, but would forbid forward mode, which does work.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

_MESSAGE = (
    "jax.grad cannot pass through a run that stops early. Call svrg, gradient_descent or minimize"
    " with tolerance=0 (a plain number) and a modest max_passes; they can start from"
    " jax.lax.stop_gradient of what solve or gauss_newton found. Or use forward mode: jax.jacfwd."
)


def forward_only(tree: T) -> T:
    return jax.tree.map(
        lambda x: _identity.bind(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x, tree
    )


def _transpose(cotangent: Any, _: Any) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [cotangent]
    raise ValueError(_MESSAGE)


_identity = Primitive("lrr_forward_only")
_identity.def_impl(lambda x: x)
_identity.def_abstract_eval(lambda x: x)
mlir.register_lowering(_identity, lambda _, x: [x])
batching.defvectorized(_identity)
ad.deflinear2(_identity, _transpose)
