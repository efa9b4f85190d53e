"""Factorisations that are safe under `vmap`.

On a CPU, a batched LAPACK call waits in XLA's thread pool for work that it put there. As many
such calls at once as there are cores never return. So these take one matrix at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp


def _one_by_one(plain: Callable[[jax.Array], Any]) -> Callable[[jax.Array], Any]:
    looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(lambda matrix: plain(matrix)))
    looped.defjvp(partial(jax.jvp, plain))
    return lambda matrix: (looped if jax.default_backend() == "cpu" else plain)(matrix)


qr = _one_by_one(jnp.linalg.qr)
triangle = _one_by_one(partial(jnp.linalg.qr, mode="r"))
svd = _one_by_one(partial(jnp.linalg.svd, full_matrices=False))
inverse = _one_by_one(jnp.linalg.inv)
eigh = _one_by_one(partial(jnp.linalg.eigh, symmetrize_input=False))
cholesky = _one_by_one(jnp.linalg.cholesky)
