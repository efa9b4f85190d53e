"""`fit`: labels, standardisation, layout, sweeps, `Model`, each once and in that order."""

import numbers
from typing import Any, Literal

import numpy as np

from ..data.convert import gather, has_labels, in_order
from ..data.entries import Entries
from ..kernels.fork import refuse_if_forked
from ..problems.checks import check_rank, one_of, positive, positive_integer
from ..solvers.variational.inference import MAX_SWEEPS, TOLERANCE
from .connectivity import warn_if_disconnected
from .estimate import slots
from .layout import Sizes, lay_out
from .model import Model
from .programs import forgetting_failures, prepare
from .scaling import choose_scaling
from .search import first_room, search
from .sweeping import Options
from .warm import carry_over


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
        progress: Whether to show a bar; by default, on long fits in a terminal or notebook.

    Returns:
        A `Model`, which is asked by the labels of `data`.

    >>> table = np.outer([1.0, 2, 3, 4, 5, 6], [1.0, 3, 2, 5, 4])
    >>> table[3, 2] = np.nan
    >>> print(fit(table).predict(3, 2).round(3))
    8.0
    """
    refuse_if_forked()
    _check_choices(method, binary, units, start)
    options = _checked_options(seed, max_sweeps, tolerance, progress)
    bounds = _checked_bounds(bounds)

    # 1. Labels: any container becomes entries by position.
    entries = gather(data)
    if not len(entries.values):
        raise ValueError("nothing is observed: the data are empty, or every value is missing")
    if rank is None:
        room = first_room(entries, start.rank if start else None)
    else:
        room = check_rank(rank, entries.shape)

    # 2. Standardisation. An earlier model brings its own.
    scaling = choose_scaling(entries, binary, start.units if start and units == "auto" else units)
    if scaling.binary and bounds:
        raise ValueError("bounds do not apply to yes/no answers; pass binary=False for numbers")
    warm, scaling = carry_over(start, entries, scaling, room) if start else (None, scaling)

    with forgetting_failures():
        # 3. Layout: sorted and padded, while the sweeps compile in the background.
        prepare(Sizes.of(entries, room, scaling.binary))
        entries = _with_own_labels(in_order(entries))
        warn_if_disconnected(entries)
        sizes = Sizes.of(entries, room, scaling.binary)  # smaller, if repeats were averaged
        layout = lay_out(entries, scaling, sizes, slots(entries.counts[1]))

        # 4. Sweeps.
        found = search(layout, warm, options, may_grow=rank is None)
    if method == "svrg":
        from .paper import refit_by_svrg  # it loads optax, which the default need not wait for

        found = refit_by_svrg(found, options)

    # 5. The model.
    summary = found.rank, found.status, found.iterations, method
    return Model(*summary, entries, found.estimate, scaling, bounds, has_labels(data))


def _with_own_labels(entries: Entries) -> Entries:
    """Sorting copies the cells, but an index may still be a view of the caller's array."""
    row_labels, col_labels = entries.row_labels.copy(deep=True), entries.col_labels.copy(deep=True)
    return Entries(
        entries.rows, entries.cols, entries.values, row_labels, col_labels, entries.counts
    )


def _check_choices(method: str, binary: bool | None, units: str, start: Model | None) -> None:
    one_of("method", method, "variational", "svrg")
    one_of("units", units, "auto", "shared", "mixed")
    if binary not in (None, True, False):
        raise ValueError(f"binary must be True, False or None, not {binary!r}")
    if not isinstance(start, Model | None):
        raise TypeError(f"start must be a Model, not {type(start).__name__}")


def _checked_options(
    seed: int, max_sweeps: int, tolerance: float, progress: bool | None
) -> Options:
    positive("tolerance", tolerance, or_zero=True)
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise ValueError(f"seed must be an integer from 0 up, not {seed!r}")
    return Options(
        int(seed), positive_integer("max_sweeps", max_sweeps), float(tolerance), progress
    )


def _checked_bounds(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    if np.shape(bounds) != (2,) or not float(bounds[0]) < float(bounds[1]):
        raise ValueError(f"bounds must be (lowest, highest), not {bounds!r}")
    return float(bounds[0]), float(bounds[1])
