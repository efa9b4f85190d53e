"""The few products over observations that all the time goes into."""

from .dispatch import backend, flank, invert, sample, sense, spread
from .packed import outer, pack, unpack

__all__ = ["backend", "flank", "invert", "outer", "pack", "sample", "sense", "spread", "unpack"]
