"""The few products over observations that all the time goes into."""

from .dispatch import (
    backend,
    condition,
    invert,
    logistic,
    moments,
    sample,
    sense,
    spread,
    two_sided,
)
from .packed import outer, pack, unpack
from .portable import FLATTENING
from .threefry import plain_key, quick_key

__all__ = [
    "FLATTENING",
    "backend",
    "condition",
    "invert",
    "logistic",
    "moments",
    "outer",
    "pack",
    "plain_key",
    "quick_key",
    "sample",
    "sense",
    "spread",
    "two_sided",
    "unpack",
]
