"""Host layer: the `lrr` command."""

from .running import main

__all__ = ["main"]
