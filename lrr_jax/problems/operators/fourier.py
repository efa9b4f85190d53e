"""Dynamic MRI: each frame is a column of X, and is sampled in its Fourier transform, k-space."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex

from ..arithmetic import complex_dtype, conj, square
from ..checks import numeric, private_copies, require
from ..factors import Factors
from ..interface import Basis
from ..losses import Loss
from ..observations import finite_in, working_dtype
from ..problem import Problem
from .entries import Sampling
from .posing import FFT_AXES, posed
from .transformed import TransformedEntries


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fourier(TransformedEntries):
    """The transformed matrix has a row for each coil and frequency, and a column for each frame."""

    coils: Complex[Array, "coils ..."]

    def transform(self, factors: Factors) -> Factors:
        spectra = self._fft(self._images(factors.u)[:, None] * self.coils[None])
        return factors._replace(u=_columns(spectra))

    def basis(self) -> Basis:
        """k-space, of which some parts are sampled far more often than others."""

        def into(x: Factors) -> Factors:
            return x._replace(u=_columns(self._fft(self._images(x.u))))

        def back(x: Factors) -> Factors:
            return x._replace(u=_columns(self._fft(self._images(x.u), jnp.fft.ifftn)))

        return Basis(self._frequency_blocks, into, back)

    def _frequency_blocks(self, gains: Array, factors: Factors) -> Factors:
        """A coil spreads each frequency over its neighbours, by the power of its own spectrum."""
        blocks = self.cells.row_blocks(gains, self.transform(factors))
        if len(self.coils) == 1:
            return blocks._replace(u=blocks.u * square(self.coils).mean())
        spread = conj(self._fft(square(self._fft(self.coils))))
        each = blocks.u.T.reshape(-1, *self.coils.shape)
        mixed = self._fft((self._fft(each) * spread[None]).sum(1), jnp.fft.ifftn).real
        return blocks._replace(u=_columns(mixed) / self.shape[0] ** 0.5)

    def _images(self, columns: Array) -> Array:
        return columns.T.reshape(-1, *self.coils.shape[1:])

    def _fft(self, images: Array, transform: Any = jnp.fft.fftn) -> Array:
        return transform(images, axes=range(1 - self.coils.ndim, 0), norm="ortho")


def _columns(images: Array) -> Array:
    return images.reshape(len(images), -1).T


def fourier(
    mask: ArrayLike, kspace: ArrayLike, *, coils: ArrayLike | None = None, loss: Loss | None = None
) -> Problem:
    """Frames from parts of `kspace[t] = fftn(frames[t], norm="ortho")`, as in dynamic MRI.

    Frequency zero has index 0. Pass centred data through `ifftshift` first, and the mask too.

    Args:
        mask: booleans of shape (frames, *image), true where k-space was sampled.
        kspace: of the same shape, or with `coils` of shape (frames, coils, *image). It may hold
            anything outside the mask.
        coils: sensitivity maps of shape (coils, *image). Coil c sees `coils[c] * frames[t]`.
        loss: as for `completion`.

    Returns:
        The problem. X has a row for each pixel and a column for each frame, so the frames are
        `result.factors.matrix().T.reshape(mask.shape)`.

    >>> fourier(np.ones((5, 4, 4), bool), np.ones((5, 4, 4)))
    Problem(Fourier, shape=(16, 5), size=80, dtype=complex64)
    """
    mask, kspace, coils = private_copies(mask, kspace, coils)
    seen, y = numeric("mask", mask, None), numeric("kspace", kspace, None, or_complex=True)
    if not 1 < seen.ndim <= 1 + FFT_AXES:
        raise ValueError(f"mask must have shape (frames, *image), not {seen.shape}")
    frames, *image = seen.shape
    valid = require((seen == 0) | (seen == 1), "mask must hold booleans", seen)
    maps = np.ones((1, *image), bool)
    if coils is not None:
        maps = numeric("coils", coils, None, or_complex=True)
    if list(maps.shape[1:]) != image:
        raise ValueError(f"coils must have shape (coils, *{tuple(image)}), not {maps.shape}")
    if y.shape != (wanted := seen.shape if coils is None else (frames, *maps.shape)):
        given = "a mask" if coils is None else "coils and a mask"
        raise ValueError(f"for {given} like these, kspace must have shape {wanted}, not {y.shape}")
    dtype, pixels = complex_dtype(working_dtype(y, maps)), math.prod(image)
    maps, finite = finite_in(dtype, "coils", maps, None)
    valid &= finite & require((maps != 0).any(), "the coils are all zero")
    valid &= require((seen != 0).any(), "there are no observations: the mask is all false")

    # A traced mask gives no count, so every cell is then an observation, of weight 0 or 1.
    seen, is_known = seen.reshape(frames, pixels) != 0, isinstance(seen, np.ndarray)
    listed = seen if is_known else np.ones(seen.shape, bool)
    coil, frequency, frame = np.nonzero(np.broadcast_to(listed.T, (len(maps), pixels, frames)))
    values = y.reshape(frames, len(maps), pixels)[frame, coil, frequency]
    weights = None if is_known else seen[frame, frequency]
    rows, cols = (jax.device_put(x.astype(np.int32)) for x in (coil * pixels + frequency, frame))
    cells = Sampling(rows, cols, shape=(len(maps) * pixels, frames))
    on_pixels = square(maps).mean(0).reshape(pixels, 1) / (pixels * frames)
    gains = Factors(on_pixels, np.ones((frames, 1), np.finfo(dtype).dtype) * on_pixels.mean())
    operator = Fourier(cells, maps, shape=(pixels, frames), row_gains=gains)
    return posed(operator, values, dtype, loss=loss, weights=weights, valid=valid)
