"""The part of the model file that holds the chains. docs/model-file.md describes it."""

from typing import Any

import numpy as np

from ...data.times import Source
from ..tables.stored_numbers import Numbers
from ..tables.table import Table
from .chain_rows import ChainRows
from .chains import Chains, Link
from .seasons import phase_count
from .timeline import Calendar

_ARRAYS = (
    *("profile", "levels", "loadings", "transition", "whitener"),
    *("persistence", "variance", "noise"),
)


def series_header(chains: Chains, calendar: Calendar | None, numbers: Numbers) -> dict[str, Any]:
    return {
        "calendar": calendar,
        "period": chains.period,
        "scales": [numbers.scale(x) for x in chains.scales],
        "links": [
            {"scale": scale} | {name: numbers.put(getattr(model, name)) for name in _ARRAYS}
            for scale, model in chains.links
        ],
        "weights": numbers.put(chains.weights),
        "calibration": numbers.put(chains.calibration),
    }


def read_series(
    header: dict[str, Any], numbers: Numbers, table: Table
) -> tuple[Chains, Calendar | None]:
    period = float(header["period"])
    links = [
        Link(int(x["scale"]), ChainRows(period, **{name: numbers.get(x[name]) for name in _ARRAYS}))
        for x in header["links"]
    ]
    scales = [numbers.restored_scale(x) for x in header["scales"]]
    chains = Chains(scales, links, *(numbers.get(header[x]) for x in ("weights", "calibration")))
    calendar = None
    if header["calendar"]:
        (dates, hours, day_first), step, origin = header["calendar"]
        source = Source(int(dates), None if hours is None else int(hours), bool(day_first))
        calendar = Calendar(source, float(step), float(origin))
    if not (_fits(chains, len(table.columns)) and _is_possible(calendar, len(table.columns))):
        raise ValueError("the arrays of its chains do not fit together")
    return chains, calendar


def _fits(chains: Chains, columns: int) -> bool:
    if not (chains.links and 1 <= chains.period < np.inf):
        return False
    fits = chains.weights.shape == (columns, 1 + len(chains.links))
    fits &= chains.calibration.shape == (columns,)
    fits &= all(0 <= j < columns for scale in chains.scales for j in scale.spans)
    for position, model in chains.links:
        d, k = chains.scales[position].width, len(model.transition)
        shapes = [(phase_count(chains.period), d), (d,), (d, k), (k, k), (k, k), (d,), (d,), (d,)]
        fits &= [getattr(model, name).shape for name in _ARRAYS] == shapes
    return fits


def _is_possible(calendar: Calendar | None, columns: int) -> bool:
    if calendar is None:
        return True
    (dates, hours, _), step, origin = calendar
    return max(dates, hours or 0) < columns and step > 0 and bool(np.isfinite(step + origin))
