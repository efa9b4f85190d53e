"""The few products over observations that all the time goes into."""

from .dispatch import backend, flank, invert, logistic, moments, sample, sense, spread
from .packed import outer, pack, unpack
from .portable import FLATTENING

__all__ = [
    "FLATTENING",
    "backend",
    "flank",
    "invert",
    "logistic",
    "moments",
    "outer",
    "pack",
    "sample",
    "sense",
    "spread",
    "unpack",
]
