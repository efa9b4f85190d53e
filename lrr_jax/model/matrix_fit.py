"""The low-rank fit of entries: standardisation, layout, sweeps and `Model`, in that order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.convert import in_order
from ..data.entries import Entries
from .bounds import Bounds
from .connectivity import warn_if_disconnected
from .estimate import slots
from .layout import Sizes, lay_out
from .model import Model
from .programs import prepare
from .scaling import choose_scaling
from .search import first_room, search
from .second_opinion import reconsidered
from .sweeping import Options
from .typos import warn_of_suspects
from .warm import carry_over


class Request(NamedTuple):
    """The arguments of `fit`, checked."""

    rank: int | None
    method: str
    binary: bool | None
    units: str
    bounds: Bounds | None
    start: Model | None
    labelled: bool
    options: Options
    ordered: bool | None


def fit_matrix(given: Entries, request: Request, suspects: np.ndarray) -> Model:
    """`suspects` are positions in `given`, which must then be in order; the fit leaves them out."""
    rank, start, options = request.rank, request.start, request.options
    entries = given.without(suspects)
    if len(suspects):
        warn_of_suspects(given, suspects)
    room = rank or first_room(entries, start.rank if start else None)

    # Standardisation. An earlier model brings its own.
    units = start.units if start and request.units == "auto" else request.units
    scaling = choose_scaling(entries, request.binary, units)
    if scaling.binary and request.bounds:
        raise ValueError("bounds do not apply to yes/no answers; pass binary=False for numbers")
    warm, scaling = carry_over(start, entries, scaling, room) if start else (None, scaling)

    # Layout: sorted and padded, while the sweeps compile in the background.
    prepare(Sizes.of(entries, room, scaling.binary))
    entries = in_order(entries)
    warn_if_disconnected(entries)
    sizes = Sizes.of(entries, room, scaling.binary)  # smaller, if repeats were averaged
    layout = lay_out(entries, scaling, sizes, slots(entries.counts[1]))

    found = search(layout, warm, options, may_grow=rank is None)
    found = found if warm else reconsidered(found, options)
    if request.method == "svrg":
        from .paper import refit_by_svrg  # it loads optax, which the default need not wait for

        found = refit_by_svrg(found, options)

    summary = found.rank, found.status, found.iterations, request.method
    kept = _with_own_labels(given if len(suspects) else entries)
    return Model(
        *summary, kept, found.estimate, scaling, request.bounds, request.labelled, suspects
    )


def unsigned(model: Model) -> Model:
    """`model` with no negative predictions, unless it is exact or has bounds of its own."""
    is_free = not (model.binary or model._bounds or model._estimate.is_exact)
    return replace(model, _bounds=(0.0, np.inf)) if is_free else model


def _with_own_labels(entries: Entries) -> Entries:
    """Sorting copies the cells, but an index may still be a view of the caller's array."""
    row_labels, col_labels = entries.row_labels.copy(deep=True), entries.col_labels.copy(deep=True)
    return Entries(
        entries.rows, entries.cols, entries.values, row_labels, col_labels, entries.counts
    )
