"""One file for each operator. `interface.Operator` says what a new one needs."""

from .entries import Sampling
from .sensing import Sensing

__all__ = ["Sampling", "Sensing"]  # older pickles look for them here
