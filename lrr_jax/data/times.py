"""When each row of a frame was taken: by its index, or by a column of dates."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

DAY = 86_400.0  # seconds
DATE = r"(\d{1,4}([-/.])\w{1,3}\2\d{1,4}([ T].*)?|\d{4}-\d\d)"
_TIME_OF_DAY = r"(\d\d?)[:.](\d\d)(?:[:.](\d\d))? ?([aApP][mM])?"
_OFFSET = r"(?<=:\d\d)(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$"
_LEAST_READ = 0.5  # the share of the rows that must have a time
_SAMPLE = 20  # values that show what a column of text holds
_ABOUT_A_STEP = 0.25  # months differ in length by less than this share


class Source(NamedTuple):
    """Where a table keeps its times."""

    dates: int  # a column's position, or -1, -2, ... for the levels of the index
    hours: int | None  # that of a column with the time of day
    day_first: bool


class Times(NamedTuple):
    """In seconds, and NaN where a row has none."""

    instants: np.ndarray
    wall: np.ndarray  # on the local clock, which people and traffic keep to


def sources(labels: pd.Index, frame: pd.DataFrame | None) -> Iterator[Source]:
    """Each place that holds times. Of two ways to read a date, the more regular one is taken."""
    positions = [
        *range(-1, -1 - labels.nlevels, -1),
        *range(0 if frame is None else frame.shape[1]),
    ]
    places = {j: x for j in positions if not types.is_numeric_dtype(x := _place(labels, frame, j))}
    hours = next((j for j, x in places.items() if _all_match(x, _TIME_OF_DAY)), None)
    for j, values in places.items():
        orders = [False, True] if _all_match(values, r"\d\d?[-/.]\d\d?[-/.].*") else [False]
        found = {x: _times(values, x) for x in orders}
        day_first = min(orders, key=lambda x: _irregularity(found[x].instants))
        instants = found[day_first].instants
        known = instants[~np.isnan(instants)]
        if len(known) >= _LEAST_READ * len(labels) and len(known):
            has_hours = (found[day_first].wall % DAY > 0).any()
            yield Source(j, None if has_hours else hours, day_first)


def read_times(labels: pd.Index, frame: pd.DataFrame | None, source: Source) -> Times:
    times = _times(_place(labels, frame, source.dates), source.day_first)
    if source.hours is None:
        return times
    parts = _place(labels, frame, source.hours).astype(str).str.extract(_TIME_OF_DAY)
    hour, minute, second = (parts[n].astype(float).to_numpy() for n in range(3))
    half = parts[3].astype(object).fillna("").astype(str).str.lower().to_numpy()
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    seconds = 3600 * hour + 60 * minute + np.nan_to_num(second)
    return Times(times.instants + seconds, times.wall + seconds)


def usual_step(instants: np.ndarray) -> float | None:
    """The time between neighbours, if they differ at all."""
    steps = np.diff(np.unique(instants[~np.isnan(instants)]))
    if not len(steps):
        return None
    return float(steps[_are_usual(steps)].mean())


def _are_usual(steps: np.ndarray) -> np.ndarray:
    return np.abs(steps / np.quantile(steps, 0.5, method="lower") - 1) < _ABOUT_A_STEP


def _irregularity(instants: np.ndarray) -> tuple[int, float, float]:
    """Dates that were not read, then odd steps, and then the span: 1/3 to 3/3 is three days."""
    steps = np.diff(np.unique(instants[~np.isnan(instants)]))
    odd = float(np.mean(~_are_usual(steps))) if len(steps) else 0.0
    return int(np.isnan(instants).sum()), odd, float(steps.sum())


def _place(labels: pd.Index, frame: pd.DataFrame | None, j: int) -> pd.Series:
    if -labels.nlevels <= j < 0:
        return pd.Series(labels.get_level_values(-1 - j))
    if j < 0 or frame is None:
        return pd.Series(np.nan, range(len(labels)))
    return frame.iloc[:, j].reset_index(drop=True)


def _all_match(values: pd.Series, pattern: str) -> bool:
    some = values.dropna().head(_SAMPLE)
    is_text = types.infer_dtype(some.astype(object)) in ("string", "time")
    return is_text and bool(some.astype(str).str.strip().str.fullmatch(pattern).all())


def _times(values: pd.Series, day_first: bool) -> Times:
    kind = types.infer_dtype(values.dropna().head(_SAMPLE).astype(object))
    if kind == "period":
        instants = wall = pd.PeriodIndex(values).to_timestamp()
    elif kind == "timedelta":
        instants = wall = pd.Timestamp(0) + pd.TimedeltaIndex(values)
    elif kind in ("datetime", "date"):
        instants = wall = pd.DatetimeIndex(pd.to_datetime(values, errors="coerce", utc=True))
        if zone := getattr(values.dropna().iloc[0], "tzinfo", None):
            wall = instants.tz_convert(zone)
    elif _all_match(values, DATE):
        text = values.astype("string").str.strip()
        instants, wall = (_parsed(x, day_first) for x in (text, _without_offset(text)))
    else:
        return Times(*np.full((2, len(values)), np.nan))
    return Times(_seconds(instants), _seconds(wall))


def _without_offset(text: pd.Series) -> pd.Series:
    return text.astype(object).str.replace(_OFFSET, r"\1", regex=True)


def _parsed(text: pd.Series, day_first: bool) -> pd.DatetimeIndex:
    is_iso = _all_match(text, r"\d{4}-\d\d\b.*")
    with warnings.catch_warnings(action="ignore"):  # on the order of day and month, tried both ways
        form = "ISO8601" if is_iso else None
        dates = pd.to_datetime(text, errors="coerce", utc=True, dayfirst=day_first, format=form)
    return pd.DatetimeIndex(dates)


def _seconds(dates: pd.DatetimeIndex) -> np.ndarray:
    since = dates.tz_localize(None).to_numpy() - np.datetime64(0, "s")
    return since / np.timedelta64(1, "s")
