"""A table's predictions: those of the low-rank part, and in the gaps those of the blend."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from .blend import Blend
from .kinds import KEPT, Column
from .likelihoods import Moments
from .table import Predictions, Table

# With one value x, x +- 8 |x| holds nine in ten of the others if the column is centred on zero.
_LONE_DEVIATION = 5


def units(cells: np.ndarray) -> np.ndarray:
    """For each column a power of two near its size. Dividing by it changes no digit."""
    sizes = np.maximum(
        np.fmax.reduce(cells, initial=0), -np.fmin.reduce(cells, initial=0), dtype=float
    )
    return np.ldexp(1.0, np.frexp(sizes)[1] - 1)


def in_units(columns: list[Column], sizes: np.ndarray) -> list[Column]:
    return [
        replace(x, codes=x.codes / size, low=x.low / size, high=x.high / size)
        for x, size in zip(columns, sizes, strict=True)
    ]


def of_design(table: Table, mean: np.ndarray, deviation: np.ndarray) -> Predictions:
    """From predictions for the columns of `table.design`."""
    chances, width = {}, len(table.columns)
    for j, column in enumerate(table.columns):
        if j in table.indicators:
            levels, cols = table.indicators[j]
            likelihood = table.likelihood(j)
            own = np.empty((len(mean), len(column.codes)))
            own[:, levels] = mean[:, cols]
            chances[j] = likelihood.completed(own[:, likelihood.own])
        elif column.has_chances and len(column.codes) == 2:
            no, yes = column.codes
            share = np.clip((mean[:, j] - no) / (yes - no), 0, 1)
            chances[j] = np.column_stack([1 - share, share])
        elif column.has_chances:
            chances[j] = np.ones((len(mean), 1))
    mean, deviation = (np.ascontiguousarray(x[:, :width]) for x in (mean, deviation))
    return Predictions(mean, deviation, chances)


def blended(sound: np.ndarray, blend: Blend, cells: np.ndarray, base: Predictions) -> None:
    """Write over `base` in the gaps of `cells`. The blend was fitted to the cells `sound`."""
    sizes, gaps = units(sound), np.asfortranarray(np.isnan(cells))
    write_moments(base, gaps, sizes, blend.predict(cells / sizes, gaps))


def moments_in(found: Predictions, wanted: np.ndarray, sizes: np.ndarray) -> dict[int, Moments]:
    """Those of each column's `wanted` cells from top to bottom, in units of its size."""
    moments = {}
    for j, rows in enumerate(wanted.T):
        if j in found.chances:
            chances = found.chances[j][rows]
            moments[j] = Moments(chances, chances * (1 - chances))
        else:
            mean, deviation = (x[rows, j, None] / sizes[j] for x in (found.mean, found.deviation))
            moments[j] = Moments(mean, deviation**2)
    return moments


def write_moments(
    found: Predictions, wanted: np.ndarray, sizes: np.ndarray, moments: dict[int, Moments]
) -> None:
    for j, (mean, variance) in moments.items():
        if j in found.chances:
            found.chances[j][wanted[:, j]] = mean
        else:
            found.mean[wanted[:, j], j] = sizes[j] * mean[:, 0]
            found.deviation[wanted[:, j], j] = sizes[j] * np.sqrt(variance[:, 0])


def with_constants(sound: np.ndarray, constants: np.ndarray, base: Predictions) -> None:
    """Write over `base` in these columns, which never vary. Doubt fades as their values add up."""
    for j in np.flatnonzero(constants):
        values = sound[~np.isnan(sound[:, j]), j]
        base.mean[:, j] = values[0]
        base.deviation[:, j] = _LONE_DEVIATION * (abs(values[0]) or 1) / len(values) ** 2


def finished(table: Table, base: Predictions) -> Predictions:
    """`base` with each mean in its column's range, and in line with its probabilities."""
    for j, column in enumerate(table.columns):
        if j in base.chances:
            chances, size = base.chances[j], np.abs(column.codes).max() or 1
            base.mean[:, j] = chances @ column.codes
            squares = ((column.codes - base.mean[:, [j]]) / size) ** 2
            base.deviation[:, j] = size * np.sqrt((chances * squares).sum(1))
        if column.kind_name == "amount" and column.low == 0 and (base.mean[:, j] <= 0).any():
            least = np.fmin.reduce(table.cells[:, j])  # one that was never 0 is not filled with 0
            base.mean[base.mean[:, j] <= 0, j] = np.fmax(least, 0)
        if column.kind_name != KEPT:
            base.mean[:, j] = np.clip(base.mean[:, j], column.low, column.high)
    return base


def chances_of_steps(codes: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Those of an ordered answer: a normal number, rounded to the nearest step."""
    edges = np.concatenate([[-np.inf], codes[:-1] / 2 + codes[1:] / 2, [np.inf]])
    deviation = np.maximum(deviation, np.finfo(float).eps)
    return np.diff(ndtr((edges - mean[:, None]) / deviation[:, None]))
