"""Warnings, and the wording that they share with errors."""

import sys
import warnings
from collections.abc import Iterable

_OURS = ("lrr_jax.", "contextlib")  # the second stands between a `with` and its generator
_SHOWN = 40  # characters of a cell in a message


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package this is called."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def shown(word: object) -> str:
    """A cell quoted for a one-line message."""
    text = str(word)
    return repr(text if len(text) <= _SHOWN else text[: _SHOWN - len("...")] + "...")


def listed(items: Iterable[object], limit: int = 6) -> str:
    texts = [" ".join(str(item).split()) for item in items]
    rest = f" and {len(texts) - limit + 1:,} more"
    return ", ".join(texts) if len(texts) <= limit else ", ".join(texts[: limit - 1]) + rest


def counted(number: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{number:,} {noun if number == 1 else plural}"
