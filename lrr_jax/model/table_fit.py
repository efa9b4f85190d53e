"""The fit of a table: the kinds of its columns, a low-rank fit, a blend and chains in time."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd

from ..data.entries import Entries
from ..data.frames import Coding
from .bounds import Bounds, bounds_at
from .matrix_fit import Request, fit_matrix, unsigned
from .model import Model
from .scaling import choose_scaling
from .search import first_room
from .series.likeness import Order, find_order
from .series.series_fit import with_time
from .tables import predictions
from .tables.kinds import KEPT, KINDS, Column, column_of, detected_kind, varies
from .tables.table import Table
from .tables.table_model import TableModel
from .tables.validation import Folds, cross_validate
from .typos import far_cells

# Columns in one unit are a table if they are few, or not plain numbers, and well filled.
_FEW_COLUMNS, _FEW_ANSWERS, _WELL_FILLED = 32, 64, 0.25
_AS_GOOD = 1.02  # the low-rank fit stands alone up to this error, in units of the blend's
_LEAST_ROWS = 4  # for cross-validation


def fit_table(
    entries: Entries,
    frame: pd.DataFrame | None,
    coding: Coding,
    kinds: dict[int, str],
    request: Request,
) -> Model | None:
    """`kinds` has those that are settled. The result is None for what is a plain matrix."""
    is_plain = frame is None and not kinds
    if (
        is_plain
        and not request.ordered
        and choose_scaling(entries, request.binary, "shared").binary
    ):
        return None
    cells = entries.dense()
    known = [kinds.get(j, "number") for j in range(cells.shape[1])]
    is_measured = [name != KEPT and KINDS[name].is_ordered for name in known]
    far = far_cells(np.where(is_measured, cells, np.nan))
    sound = (np.where(far, np.nan, cells) if far.any() else cells).astype(float, copy=False)
    columns = _columns(sound, kinds, entries.col_labels)
    labels = entries.row_labels.copy(deep=True), entries.col_labels.copy(deep=True)
    table = Table(cells, *labels, columns, coding, frame)

    is_own_design = all(x.kind.is_ordered and x.kind_name != KEPT for x in columns)
    design = entries if is_own_design else table.design(cells, table.row_labels, far)
    if not len(design.values):
        raise ValueError("nothing is observed in a column of numbers or categories")
    padded = np.pad(far, ((0, 0), (0, design.shape[1] - far.shape[1])))
    suspects = np.flatnonzero(padded[design.rows, design.cols])
    request = _for_design(request, table, design.without(suspects))
    varying = _varying(table, sound)
    wants_blend = _wants_blend(table, sound, varying, request)
    order = _order(table, sound, varying, request)
    is_matrix = is_plain and not wants_blend and request.units == "shared"
    if is_matrix and order is None:
        return None
    # Indicators are of full rank, so a search for more components would be long and in vain.
    is_capped = request.rank is None and bool(table.indicators)
    rank = first_room(design, None) if is_capped else request.rank
    low_rank = fit_matrix(design, request._replace(rank=rank), suspects)

    is_exact = low_rank._estimate.is_exact
    table = replace(table, columns=_bounded(columns, request.bounds, is_exact))
    inherited = {field.name: getattr(low_rank, field.name) for field in fields(Model)}
    options = request.options if wants_blend and not is_exact else None
    model = TableModel(**inherited, _table=table, _blend=None, _options=options)
    if is_exact and not request.ordered and _is_determined(sound, model.rank):
        order = None
    model = _with_best_fills(model, order, request)
    if is_matrix and not model.ordered:
        return low_rank if (sound < 0).any() else unsigned(low_rank)
    return model


def _with_best_fills(model: TableModel, order: Order | None, request: Request) -> TableModel:
    def independent() -> tuple[TableModel, Folds | None]:
        has_choice = request.rank is None and request.method == "variational"
        return _with_blend(model) if has_choice else (model, None)

    if order is None:
        return independent()[0]
    # A wide table's blend is slow, and adds little where neighbouring rows tell so much.
    is_wide = model.shape[1] > _FEW_COLUMNS and not model._table.indicators
    waits = is_wide and order.likeness.is_general
    base, folds = (model, None) if waits else independent()
    series = with_time(base, folds, order, bool(request.ordered), request.options.seed)
    return series or (independent()[0] if waits else base)


def _with_blend(model: TableModel) -> tuple[TableModel, Folds | None]:
    if model._options is None:
        return model, None
    table, sizes, shared = model._table, predictions.units(model._sound), model.units == "shared"
    columns = predictions.in_units(table.columns, sizes)
    validated = cross_validate(model._sound / sizes, columns, shared, model._options)
    is_like_a_matrix = shared or (len(columns) > _FEW_COLUMNS and not table.indicators)
    # The low rank that was validated has a scale for each column, and may see what this one misses.
    if is_like_a_matrix and model.rank and validated.low_rank_loss <= _AS_GOOD:
        return model, None
    model = replace(model, _blend=validated.blend)
    return replace(model, _known_predictions=model._predictions), validated.folds


def _order(table: Table, sound: np.ndarray, varying: list[int], request: Request) -> Order | None:
    """Whoever asks for a rank or a method gets that low-rank fit, unless they ask for time too."""
    is_low_rank = request.rank is not None or request.method != "variational" or request.binary
    is_wanted = not is_low_rank if request.ordered is None else request.ordered
    if not (is_wanted and varying):
        return None
    cells = sound if len(varying) == sound.shape[1] else sound[:, varying]
    return find_order(cells, table.row_labels, table.frame, bool(request.ordered))


def _is_determined(sound: np.ndarray, rank: int) -> bool:
    """Whether each row has the cells that fix its factors and its bias."""
    seen = ~np.isnan(sound)
    return bool((seen.sum(1) > min(rank, seen.any(0).sum() - 1)).all())


def _varying(table: Table, sound: np.ndarray) -> list[int]:
    return [
        j
        for j, (column, x) in enumerate(zip(table.columns, sound.T, strict=True))
        if column.kind_name != KEPT and varies(x[~np.isnan(x)])
    ]


def _columns(cells: np.ndarray, kinds: dict[int, str], labels: pd.Index) -> list[Column]:
    all_unsigned, columns = not (cells < 0).any(), []
    for j, (label, column) in enumerate(zip(labels, cells.T, strict=True)):
        values = column[~np.isnan(column)]
        columns.append(
            column_of(kinds.get(j) or detected_kind(values), values, label, all_unsigned)
        )
    return columns


def _for_design(request: Request, table: Table, design: Entries) -> Request:
    """The request with its choices made, for the columns of the design."""
    binary, units = request.binary, request.units
    if binary is None and table.frame is not None:
        kinds = {x.kind_name for x in table.columns} - {KEPT}
        binary = False if "category" in kinds or "ordered" in kinds else None
    if units == "auto" and request.start:
        units = request.start.units
    elif units == "auto":
        has_categories = any(x.kind_name == "category" for x in table.columns)
        units = "mixed" if has_categories else units
    scaling = choose_scaling(design, binary, units)
    bounds = request.bounds
    if bounds and np.ndim(bounds[0]):
        extra = design.shape[1] - len(table.columns)
        bounds = np.pad(bounds[0], (0, extra), "edge"), np.pad(bounds[1], (0, extra), "edge")
    units = "mixed" if scaling.mixed else "shared"
    return request._replace(binary=scaling.binary, units=units, bounds=bounds)


def _wants_blend(table: Table, sound: np.ndarray, varying: list[int], request: Request) -> bool:
    used = [table.columns[j] for j in varying]
    seen = ~np.isnan(sound[:, [x.kind_name != KEPT for x in table.columns]])
    if request.binary or not used or seen.any(1).sum() < _LEAST_ROWS:
        return False
    if request.units == "mixed" or table.indicators:
        return True
    skewed = np.mean([x.kind.is_unsigned for x in used]) > 1 / 2
    answers = np.mean([x.kind.is_discrete for x in used]) > 1 / 2 and len(used) <= _FEW_ANSWERS
    return bool(seen.mean() >= _WELL_FILLED and (len(used) <= _FEW_COLUMNS or skewed or answers))


def _bounded(columns: list[Column], bounds: Bounds | None, is_exact: bool) -> list[Column]:
    """The user's bounds come before a column's own range, and so does an exact fit."""
    found = []
    for j, column in enumerate(columns):
        low, high = map(float, bounds_at(bounds, np.array(j)))
        own = (-np.inf, np.inf) if is_exact else (column.low, column.high)
        low = low if np.isfinite(low) else min(own[0], high)
        found.append(replace(column, low=low, high=high if np.isfinite(high) else max(own[1], low)))
    return found
