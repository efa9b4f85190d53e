"""The axes of a grid: the settings that a trial gets, and the labels that stand for them."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from ..analysis.trial_cells import Cell
from ..analysis.trial_digests import without_addresses

_LONGEST_LABEL = 60  # characters, of one that is made from an object
_CLOSE = 1e-6  # so that 0.3 finds 0.1 + 0.2, and its value in float32


class Axis(NamedTuple):
    settings: list[Any]
    labels: list[Any]  # numbers, text, None and tuples of them; all different


def checked_axes(axes: Any) -> dict[str, Axis]:
    if not isinstance(axes, Mapping) or not axes:
        raise TypeError(f"axes must be a dict such as {{'size': [100, 200]}}, not {axes!r}")
    return {name: _checked_axis(name, values) for name, values in axes.items()}


def cells_of(axes: dict[str, Axis]) -> list[Cell]:
    cells = []
    for place in itertools.product(*(range(len(x.labels)) for x in axes.values())):
        along = list(zip(axes.items(), place, strict=True))
        title = ", ".join(f"{name}={axis.labels[i]!r}" for (name, axis), i in along)
        cells.append(Cell(place, {name: axis.settings[i] for (name, axis), i in along}, title))
    return cells


def place_of(setting: Any, name: str, labels: list[Any]) -> int:
    if (label := _label_of(_plain(setting))) in labels:
        return labels.index(label)
    for place, x in enumerate(labels):
        are_numbers = isinstance(x, float) and isinstance(label, int | float)
        if are_numbers and math.isclose(x, label, rel_tol=_CLOSE):
            return place
    raise ValueError(f"the axis {name!r} has no {label!r}, only {labels}")


def _checked_axis(name: Any, values: Any) -> Axis:
    if not isinstance(name, str):
        raise TypeError(f"the name of an axis must be text, not {name!r}")
    is_one = isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0
    if is_one or isinstance(values, Set) or not isinstance(values, Iterable):
        raise TypeError(f"the axis {name!r} must be a list of settings, not {values!r}")
    given = list(map(_plain, values))
    if not given:
        raise ValueError(f"the axis {name!r} has no settings")
    labels = list(map(_label_of, given))
    for x, label in zip(given, labels, strict=True):
        if _is_label(x) and labels.count(label) > 1:
            raise ValueError(f"the axis {name!r} has {label!r} more than once")
    settings = list(map(_plain, values.values())) if isinstance(values, Mapping) else given
    # Else the 0 of [0, 0.1] would compile a program of its own.
    if {type(x) for x in settings} == {int, float}:
        settings = list(map(float, settings))
    return Axis(settings, _numbered(labels))


def _plain(x: Any) -> Any:
    """A Python number for a scalar of NumPy or JAX, so that it can serve as a rank or a shape."""
    is_scalar = isinstance(x, np.generic | np.ndarray | jax.Array) and x.ndim == 0
    return x.item() if is_scalar and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x


def _label_of(x: Any) -> Any:
    if isinstance(x, tuple) and _is_label(x):
        return tuple(_label_of(_plain(part)) for part in x)
    if _is_label(x):
        return x
    text = getattr(x, "__name__", None) or " ".join(without_addresses(repr(x)).split())
    return text if len(text) <= _LONGEST_LABEL else f"{text[:_LONGEST_LABEL]}..."


def _is_label(x: Any) -> bool:
    if type(x) is tuple:
        return all(_is_label(_plain(part)) for part in x)
    return x is None or isinstance(x, int | float | str)


def _numbered(labels: list[Any]) -> list[Any]:
    """Tells apart those of objects that look alike, such as two lambdas."""
    counts = Counter(labels)
    return [f"{x} #{n}" if counts[x] > 1 else x for n, x in enumerate(labels, 1)]
