"""Where new rows lie in time, and which of the fitted rows lead up to them."""

from typing import NamedTuple

import numpy as np

from ....data.table import Table
from ....data.timeline import Timeline
from ....data.times import Times, on_clock_of, read_times
from .ensemble import SeriesEnsemble
from .seasons import Seasons, phases

_CONTEXT = 256  # fitted rows, beyond which the past tells next to nothing more
_BREAK = 3.0  # usual steps' worth of a jump, from which new rows do not go on from the last ones
_COMPARED = 4096  # fitted rows that show how much neighbours differ
_MIN_ROWS = 30  # that can stand without the fitted ones before them
_ROUGH = 0.25  # the roughness above which a neighbour tells little of a row
_MIN_ROUGHNESS = 1e-3  # so that one lively step in a very smooth series is no shuffle
_BETTER_PHASE = 0.7  # of the squared error at the phase that follows on


class Past(NamedTuple):
    table: Table
    timeline: Timeline
    ensemble: SeriesEnsemble


def place_in_time(past: Past, new: Table) -> tuple[np.ndarray, Timeline] | None:
    """Fitted rows, and the timeline of those and then the new ones. None if these have no order."""
    if calendar := past.timeline.calendar:
        times = read_times(new.row_labels, new.form.frame, calendar.source)
        if not np.isnan(times.instants).all():
            known = read_times(past.table.row_labels, past.table.form.frame, calendar.source)
            order, times = past.timeline.order, on_clock_of(known, times)
            context = order[known.instants[order] < np.nanmin(times.instants)][-_CONTEXT:]
            instants = np.append(known.instants[context], times.instants)
            wall = np.append(known.wall[context], times.wall)
            return context, Timeline.at(Times(instants, wall), calendar)
    return _place_without_dates(past, new.clean_cells)


def _place_without_dates(past: Past, cells: np.ndarray) -> tuple[np.ndarray, Timeline] | None:
    """Take the rows to follow at once, unless their own values speak against that."""
    order, steps = past.timeline.order, np.arange(len(cells))
    position, (model,) = past.ensemble.members[0]
    context, scale, seasons = order[-_CONTEXT:], past.ensemble.scales[position], model.seasons
    compared = past.table.clean_cells[order[-_COMPARED:]]
    before, after = (scale.coordinates(x / past.table.magnitudes) for x in (compared, cells))
    if _are_shuffled(before, after):
        return None
    clock = past.timeline.clock[-1] + 1 + steps
    shift = _shift_of_phase(after, clock, seasons)
    if shift or _jumps(before, after):
        is_placed = len(cells) >= max(seasons.period, _MIN_ROWS)
        return (context[:0], Timeline(steps, clock + shift)) if is_placed else None
    clock = np.append(past.timeline.clock[past.timeline.positions[context]], clock)
    return context, Timeline(np.arange(len(clock)), clock)


def _are_shuffled(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether new neighbours differ more as any two rows do than as the fitted neighbours did."""
    usual, own = _roughness(before), _roughness(after)
    weights = np.nan_to_num(1 - usual).clip(0) ** 2
    if np.isnan(own).all():  # a single row follows on only where neighbours tell much
        return bool((~np.isnan(after)).any() and np.nan_to_num(usual, nan=1).mean() > _ROUGH)
    if not (known := (weights > 0) & ~np.isnan(own)).any():
        return False
    usual, own = (np.average(x[known], weights=weights[known]) for x in (usual, own))
    return bool(own > np.sqrt(usual + _MIN_ROUGHNESS))


def _roughness(rows: np.ndarray) -> np.ndarray:
    """Half the mean square of each coordinate's steps, which is 1 for rows in no order."""
    squares = np.diff(rows, axis=0) ** 2
    pairs = (~np.isnan(squares)).sum(0)
    return np.nansum(squares, axis=0) / np.where(pairs > 0, 2 * pairs, np.nan)


def _jumps(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the first new values lie farther from the last ones than values so far apart do."""
    ratios = []
    for old, new in zip(before.T, after.T, strict=True):
        past, future = np.flatnonzero(~np.isnan(old)), np.flatnonzero(~np.isnan(new))
        if len(past) and len(future):
            lag = len(old) - past[-1] + future[0]
            changes = (old[lag:] - old[:-lag]) ** 2
            if (changes > 0).any():
                ratios.append((new[future[0]] - old[past[-1]]) ** 2 / np.nanmean(changes))
    return bool(ratios) and bool(np.mean(ratios) > _BREAK**2)


def _shift_of_phase(rows: np.ndarray, clock: np.ndarray, seasons: Seasons) -> float:
    """The shift in steps at which the rows clearly fit the seasons best; 0 if none does."""
    count, seen = len(seasons.profile), ~np.isnan(rows)
    if count == 1 or seen.any(1).sum() < seasons.period:
        return 0.0
    values = np.nan_to_num(rows)
    values = seen * (values - values.sum(0) / np.maximum(seen.sum(0), 1))
    sums, counts = np.zeros((2, *seasons.profile.shape))
    np.add.at(sums, phases(clock, seasons.period), values)
    np.add.at(counts, phases(clock, seasons.period), seen)
    profile = seasons.profile - seasons.profile.mean(0)
    shifted = (np.roll(profile, -shift, axis=0) for shift in range(count))
    errors = np.sum(values**2) + np.array([np.sum(x * (counts * x - 2 * sums)) for x in shifted])
    is_clear = errors.min() < _BETTER_PHASE * errors[0]
    return float(errors.argmin() * seasons.period / count) if is_clear else 0.0
