"""Factorisations that are safe under `vmap`.

On a CPU, a batched LAPACK call waits in XLA's thread pool for work that it put there. As many
such calls at once as there are cores never return. So there, these and all their derivatives take
one matrix at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .platforms import Variants, by_platform


def _one_by_one(name: str, plain: Callable[[jax.Array], Any]) -> Callable[[jax.Array], Any]:
    def flat(matrix: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(plain(matrix))

    def factorise(matrix: jax.Array) -> Any:
        matrix = jnp.asarray(matrix)
        found = jax.eval_shape(plain, jax.ShapeDtypeStruct(matrix.shape, matrix.dtype))
        types, structure = jax.tree.flatten(found)
        results = by_platform(variants, [matrix], [(x.shape, x.dtype) for x in types])
        return jax.tree.unflatten(structure, results)

    variants = Variants(name, cpu=flat, accelerator=flat, looped=True)
    return factorise


qr = _one_by_one("qr", jnp.linalg.qr)
triangle = _one_by_one("triangle", partial(jnp.linalg.qr, mode="r"))
svd = _one_by_one("svd", partial(jnp.linalg.svd, full_matrices=False))
inverse = _one_by_one("inverse", jnp.linalg.inv)
eigh = _one_by_one("eigh", partial(jnp.linalg.eigh, symmetrize_input=False))
cholesky = _one_by_one("cholesky", jnp.linalg.cholesky)
