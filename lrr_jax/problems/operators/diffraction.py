"""Coded diffraction (Candès, Li and Soltanolkotabi, 2015): phase retrieval through masks."""

import math
from dataclasses import dataclass, field
from functools import reduce

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Inexact

from ..arithmetic import complex_dtype, square
from ..checks import numeric, private_copies, require
from ..factors import Factors
from ..interface import PER_OBSERVATION, Costs, Operator
from ..losses import Loss
from ..observations import finite_in, working_dtype
from ..problem import Problem
from .posing import FFT_AXES, matrix_dtype, posed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CodedDiffraction(Operator):
    """Observation l is the pattern `|FFT(masks[l] * x)|^2`, which is linear in X = x x'."""

    masks: Inexact[Array, "L ..."] = field(metadata=PER_OBSERVATION)

    psd = gives_intensities = True

    def measure(self, factors: Factors) -> Array:
        left, right = map(self._waves, factors)
        # Term by term, which XLA fuses with the products.
        return reduce(jnp.add, list((left * right.conj()).real)) / self.shape[0]

    def _waves(self, factor: Array) -> Inexact[Array, "rank L ..."]:
        images = factor.T.reshape(-1, 1, *self.masks.shape[1:]).astype(self.masks.dtype)
        return jnp.fft.fftn(self.masks[None] * images, axes=range(2, images.ndim))

    def costs(self, size: int) -> Costs:
        return Costs(least_batch=1, full_product=size)


def coded_diffraction(
    masks: ArrayLike,
    intensities: ArrayLike,
    *,
    loss: Loss | None = None,
    weights: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> Problem:
    """Phase retrieval of x from `intensities[l] = abs(fftn(masks[l] * x, norm="ortho")) ** 2`.

    Args:
        masks: of shape (L, *x.shape), for an x of one, two or three axes.
        intensities: of the same shape.
        loss, weights: as for `measurements`. A weight of zero hides a pixel of the detector.
        dtype: that of x, by default complex. Pass `float` if x is known to be real.

    Returns:
        A PSD problem. At rank 1, `result.factors.u` is the flat x, up to one phase.

    >>> coded_diffraction(jnp.ones((3, 4, 4)), jnp.ones((3, 4, 4)))
    Problem(CodedDiffraction, shape=(16, 16), size=3, dtype=complex64, psd=True)
    """
    masks, intensities, weights = private_copies(masks, intensities, weights)
    m, y = numeric("masks", masks, None, or_complex=True), numeric("intensities", intensities, None)
    if m.shape != y.shape or not 1 < m.ndim <= 1 + FFT_AXES or not m.size:
        raise ValueError(
            "masks and intensities must both have shape (L, *shape), for a signal of one to three"
            f" axes, not {m.shape} and {y.shape}"
        )
    dtype, size = matrix_dtype(dtype, working_dtype(m, y), is_complex=True), math.prod(m.shape[1:])
    m, valid = finite_in(complex_dtype(dtype), "masks", m, None)
    valid &= require((m != 0).any(), "the masks are all zero")
    # An intensity's matrix is a a', with |a|^2 = |mask|^2 / size. A real value halves the gain.
    energies = square(m).reshape(len(m), size) / size
    gains = (energies * energies.mean(1, keepdims=True)).mean(0)[:, None] / 2
    operator = CodedDiffraction(m, shape=(size, size), row_gains=Factors(gains, gains))
    return posed(operator, y, dtype, loss=loss, weights=weights, valid=valid)
