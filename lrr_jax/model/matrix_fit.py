"""The low-rank fit of entries: standardisation, layout, sweeps and `Model`, in that order."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.convert import in_order
from ..data.entries import Entries
from ..data.limits import HUGE, MAX_CELLS
from ..solvers.variational.gaussians import COLS
from .bounds import Bounds
from .connectivity import warn_if_disconnected
from .estimate import slots
from .features.enrichment import choose_switches, enriched, is_promising
from .features.fitted_priors import FittedPriors, Frames, Switches
from .layout import Layout, Sizes, lay_out
from .model import Model
from .programs import prepare
from .scaling import Scaling, choose_scaling
from .search import MOST_ROOM, Found, first_room, search
from .second_opinion import reconsidered
from .storage import Contents
from .sweeping import Options
from .team import Team
from .typos import warn_of_suspects
from .warm import Warm, carry_over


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
    team: Team
    features: Frames = None, None


def fit_matrix(
    given: Entries, request: Request, suspects: np.ndarray, *, may_enrich: bool = False
) -> Model:
    """`suspects` are positions in `given`, which the fit leaves out.

    With suspects, or with several processes, `given` must be in order.
    """
    rank, start, options = request.rank, request.start, request.options
    team = request.team
    entries = team.counted(given.without(suspects))
    if len(suspects):
        warn_of_suspects(given, suspects)
    room = rank or first_room(entries, start.rank if start else None)

    # Standardisation. An earlier model brings its own.
    units = start.units if start and request.units == "auto" else request.units
    scaling = choose_scaling(
        entries, request.binary, units, team, prefer_shared=_has_unrated_columns(entries, request)
    )
    if scaling.binary and request.bounds:
        raise ValueError("bounds do not apply to yes/no answers; pass binary=False for numbers")
    warm, scaling = carry_over(start, entries, scaling, room, team) if start else (None, scaling)

    # Layout: sorted and padded, while the sweeps compile in the background.
    prepare(Sizes.of(entries, room, scaling.binary, team))
    entries = entries if team.is_spread else in_order(entries)
    warn_if_disconnected(entries, team)
    sizes = Sizes.of(entries, room, scaling.binary, team)  # smaller, if repeats were averaged
    layout = lay_out(entries, scaling, sizes, slots(entries.counts[1]))
    layout = replace(layout, entries=(entries := _thinned(entries)))

    found, priors = _best_fit(layout, warm, request, may_enrich and request.method != "svrg")
    if request.method == "svrg":
        from .paper import refit_by_svrg  # it loads optax, which the default need not wait for

        found = refit_by_svrg(found, options)
    kept = given if len(suspects) or team.is_spread else entries
    return Model(*contents_of(found, kept, scaling, request, suspects, priors))


def _has_unrated_columns(entries: Entries, request: Request) -> bool:
    """With features. Such a column has no unit of its own, so it needs a shared one."""
    if (described := request.features[COLS]) is None:
        return False
    return not described.index.isin(entries.col_labels[entries.counts[COLS] > 0]).all()


def _thinned(entries: Entries) -> Entries:
    """Huge data keep their values in single precision, if no `complete` could ever show them."""
    values, limits = entries.values, np.finfo(np.float32)
    if len(values) < HUGE or math.prod(entries.shape) <= MAX_CELLS:
        return entries
    if not np.sqrt(limits.tiny) < max(values.max(), -values.min()) < np.sqrt(limits.max):
        return entries
    return replace(entries, values=values.astype(np.float32, copy=False)).with_counts(
        *entries.counts
    )


def _best_fit(
    layout: Layout, warm: Warm | None, request: Request, may_enrich: bool
) -> tuple[Found, FittedPriors | None]:
    """The plain fit finds the room for a richer one. An earlier model brings its switches."""
    options, frames, start = request.options, request.features, request.start
    if may_enrich and start and start._priors:
        return enriched(layout, warm, frames, start._priors.switches, options)
    usual = search(layout, warm, options, MOST_ROOM if request.rank is None else 0)
    found = usual if warm else reconsidered(usual, options)
    has_features = any(x is not None for x in frames)
    is_usual = may_enrich and not warm and found is usual
    del usual
    if not (has_features or (is_usual and is_promising(found, options))):
        return found, None
    switches = choose_switches(found.layout, frames, options)
    if not has_features and switches == Switches():
        return found, None
    has_grown = found.layout.sizes.room > layout.sizes.room
    if has_grown or not is_usual or found.estimate.is_exact:  # a cold start would lose components
        warm = Warm(found.estimate.principal(found.rank), novelty=0.0)
    layout = found.layout
    del found  # its covariances may take gigabytes
    return enriched(layout, warm, frames, switches, options)


def contents_of(
    found: Found,
    own: Entries,
    scaling: Scaling,
    request: Request,
    suspects: np.ndarray,
    priors: FittedPriors | None,
) -> Contents:
    """`own` are the sorted entries of this process, with the suspects."""
    elsewhere = None
    if request.team.is_spread:
        (rows, cols), (own_rows, own_cols) = request.team.counted(own).counts, own.counts
        elsewhere = rows - own_rows, cols - own_cols
    return Contents(
        found.rank,
        found.status,
        found.iterations,
        request.method,
        _with_own_labels(own),
        found.estimate,
        scaling,
        request.bounds,
        request.labelled,
        suspects,
        oriented=True,
        priors=priors,
        extent=None,
        elsewhere=elsewhere,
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
