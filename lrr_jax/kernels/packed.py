"""Symmetric k x k matrices as their k (k + 1) / 2 lower entries, in `tril_indices` order."""

import math

import numpy as np
from jaxtyping import Array, Float


def aligned(size: int) -> int:
    """`size`, rounded up so that rows of that many numbers start on a cache line."""
    return -(-size // 16) * 16


def outer(v: Float[Array, "*d k"]) -> Float[Array, "*d packed"]:
    """Each row's outer product with itself."""
    i, j = np.tril_indices(v.shape[-1])
    return v[..., i] * v[..., j]


def pack(matrices: Float[Array, "*d k k"]) -> Float[Array, "*d packed"]:
    i, j = np.tril_indices(matrices.shape[-1])
    return matrices[..., i, j]


def unpack(packed: Float[Array, "*d packed"]) -> Float[Array, "*d k k"]:
    index = np.arange(math.isqrt(2 * packed.shape[-1]))
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return packed[..., high * (high + 1) // 2 + low]
