"""`fit`: from what the user has to a `Model`."""

import math
import numbers
from typing import Any, Literal

import jax
import numpy as np

from ..data.convert import has_labels, to_entries
from ..data.entries import Entries
from ..problems.checks import check_rank, positive_integer
from ..solvers.result import Status
from ..solvers.variational import MAX_SWEEPS, TOLERANCE
from . import running
from .blocks import warn_if_disconnected
from .model import Model
from .scaling import choose_scaling

_FIRST_ROOM, _MOST_ROOM = 20, 80  # components to make room for, when the data choose the rank
_MOST_NUMBERS = 10**8  # in the covariances, beyond which room is not added unasked


def fit(
    data: Any,
    rank: int | None = None,
    *,
    seed: int = 0,
    method: Literal["variational", "svrg"] = "variational",
    binary: bool | None = None,
    units: Literal["auto", "shared", "mixed"] = "auto",
    bounds: tuple[float, float] | None = None,
    start: Model | None = None,
    max_sweeps: int = MAX_SWEEPS,
    tolerance: float = TOLERANCE,
    progress: bool | None = None,
) -> Model:
    """Fit an offset, biases and a low-rank part, choosing penalties, noise and rank from the data.

    Args:
        data: A 2-D array or frame with NaN for gaps, a masked array, a SciPy sparse matrix, a tuple
            `(rows, cols, values)` of labels and values, or what a reader returns.
        rank: The most components to use; those that the data do not support are dropped.
        seed: The same seed gives the same model.
        method: `"svrg"` fits the low-rank part with the paper's algorithm.
        binary: Whether the values are yes/no answers; by default, if they are 0/1, -1/+1 or bool.
        units: Whether the columns share one unit or each has its own; by default, as they look.
        bounds: The lowest and the highest value to predict, such as the ends of a rating scale.
        start: An earlier model to start from; its rows and columns are matched by label.
        max_sweeps: The most passes over the rows and columns.
        tolerance: Stop when sweeps add less evidence than this, in nats for each observation.
        progress: Whether to show a bar; by default, on a terminal once the fit takes a while.

    >>> table = np.outer([1.0, 2, 3, 4, 5, 6], [1.0, 3, 2, 5, 4])
    >>> table[3, 2] = np.nan
    >>> print(fit(table).predict(3, 2).round(3))
    8.0
    """
    _check_options(seed, method, binary, units, start, tolerance)
    max_sweeps, bounds = positive_integer("max_sweeps", max_sweeps), _check_bounds(bounds)
    entries = to_entries(data)
    if not len(entries.values):
        raise ValueError("nothing is observed: the data are empty, or every value is missing")
    room = _first_room(entries, start) if rank is None else check_rank(rank, entries.shape)
    scaling = choose_scaling(entries, binary, units)
    if scaling.binary and bounds:
        raise ValueError("bounds do not apply to yes/no answers; pass binary=False for numbers")
    warn_if_disconnected(entries)
    counts = [x[x > 0] for x in entries.counts]

    while True:
        dtype = running.precision(entries, room)
        with jax.enable_x64(dtype == np.float64):
            layout = running.lay_out(entries, scaling, dtype)
            first = running.begin(layout, room, seed)
            state = running.sweep(layout, first, max_sweeps, tolerance, progress)
            estimate = running.to_estimate(state, layout)
        noise = estimate.noise[:-1] * (4 if scaling.binary else 1)
        found = estimate.supported(counts[0], counts[1], noise)
        more = min(2 * room, _MOST_ROOM, *map(len, counts))
        affordable = sum(layout.shape) * more**2 / 2 <= _MOST_NUMBERS
        if rank is not None or found < room or more <= room or not affordable:
            break
        room = more
    summary = found, Status(int(state.status)), int(state.sweeps), method
    return Model(*summary, entries, estimate, scaling, bounds, has_labels(data))


def _first_room(entries: Entries, start: Model | None) -> int:
    """More components than a typical row or column has entries would only cost time."""
    sizes = [np.count_nonzero(counts) for counts in entries.counts]
    wanted = min(max(4, math.ceil(3 * len(entries.values) / sum(sizes))), _FIRST_ROOM)
    return int(min(start._estimate.rows.mean.shape[1] - 2 if start else wanted, *sizes))


def _check_options(
    seed: Any, method: Any, binary: Any, units: Any, start: Any, tolerance: Any
) -> None:
    for name, value, choices in (
        ("method", method, ("variational", "svrg")),
        ("binary", binary, (None, True, False)),
        ("units", units, ("auto", "shared", "mixed")),
    ):
        if value not in choices:
            raise ValueError(f"{name} must be one of {choices}, not {value!r}")
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be an integer from 0 up, not {seed!r}")
    if not isinstance(tolerance, numbers.Real) or not float(tolerance) >= 0:
        raise ValueError(f"tolerance must be a number from 0 up, not {tolerance!r}")
    if not isinstance(start, Model | None):
        raise TypeError(f"start must be a Model, not {type(start).__name__}")


def _check_bounds(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    if np.shape(bounds) != (2,) or not float(bounds[0]) < float(bounds[1]):
        raise ValueError(f"bounds must be (lowest, highest), not {bounds!r}")
    return float(bounds[0]), float(bounds[1])
