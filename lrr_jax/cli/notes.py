"""What a command tells its user on standard error."""

import sys
import warnings
from argparse import Namespace

import numpy as np

from ..data.entries import Entries
from ..data.messages import counted
from ..files.sources import name_of

# A marker for a gap is at least 9 in size, repeats, and lies far beyond the next value.
_MIN_MARKER = 9
_MIN_REPEATS = 3
_FAR = 4


def say(arguments: Namespace, line: str, *details: str) -> None:
    if not arguments.quiet:
        print(line, *details, sep="\n  ", file=sys.stderr)


def shows_progress(arguments: Namespace) -> bool | None:
    """Whether to show a bar; None leaves it to how long the work takes."""
    return False if arguments.quiet else None


def say_read(
    arguments: Namespace, path: str, entries: Entries, notes: list[str], shape: tuple[int, int]
) -> None:
    """Say what was read. `entries` are the numbers, and `shape` counts the categories too."""
    values, gaps = entries.values, np.isnan(entries.values)
    values = values[~gaps] if gaps.any() else values
    rows, cols = shape
    count = counted(len(values), "entry" if shape == entries.shape else "number")
    line = f"read {name_of(path)}: {rows:,} x {cols:,}, {count}"
    if len(values):
        line += f" from {values.min():g} to {values.max():g}"
    say(arguments, line, *notes)
    if (
        len(values)
        and not getattr(arguments, "implicit", False)
        and (marker := _likely_marker(values))
    ):
        warnings.warn(
            f"{marker:g} stands {(values == marker).sum():,} times, far from every other value; "
            "if it marks a gap, name it with `missing`",
            stacklevel=1,
        )


def _likely_marker(values: np.ndarray) -> float | None:
    """A repeated extreme, such as -200 or 9999, over four times as far out as the next value."""
    for extreme in (values.min(), values.max()):
        others = values[values != extreme] if abs(extreme) >= _MIN_MARKER else values[:0]
        if 0 < len(others) <= len(values) - _MIN_REPEATS:
            next_value = others.min() if extreme < 0 else others.max()
            if next_value / extreme < 1 / _FAR and np.ptp(others) > 0:
                return float(extreme)
    return None
