"""Which models a table's blend holds, and how each is fitted to some of its rows."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ....data.kinds import Column
from ...engine.rank_search import MAX_CAPACITY
from ...engine.sweeping import SweepOptions
from .factor_rows import FactorRows
from .mixtures import GaussianMixture
from .row_models import Independent, RowModel
from .scales import LINEAR, LOGARITHMIC, RANKED, Scale
from .transforms import Indicators, Logarithmic

MAX_COORDINATES = 160  # for full covariances, whose cost grows with the cube of the gaps
_TALL = 10  # rows for each coordinate, from which a full covariance does as well as a low rank
# Rows' worth of independence in one Gaussian. On the linear scale it is next to none, so that a
# column that is the sum of others is filled exactly.
_STRENGTHS = 0.01, 2.0, 2.0
_MAX_COMPONENTS = 24
_ROWS_PER_COMPONENT = 20
_MAX_NUMBERS = 24 * 50**2  # in a mixture's covariances, so that they stay in cache
_MAX_ROWS = 1 << 14  # that are fitted
_MAX_WORK = 3e8  # of a sweep: rows times those numbers
# Indicators fill any capacity. Twice this takes four times as long, and gains 2%.
_MAX_CAPACITY_FOR_LEVELS = 40
LOW_RANK = "low rank"


class Recipe(NamedTuple):
    name: str
    scale: int
    fit: Callable[[int | None], RowModel]  # without the rows of this fold, or with all rows
    usual_weight: float = 0.0
    is_random: bool = False  # if so, the blend averages the fits of all folds, and not one to all


class Menu(NamedTuple):
    """The recipes for one table, and the rows that they are fitted to."""

    scales: list[Scale]
    coordinates: list[np.ndarray]  # on each scale, of the rows that are fitted
    rows: np.ndarray  # which those are
    folds: np.ndarray  # the fold of each
    recipes: list[Recipe]


def choose_recipes(
    cells: np.ndarray, columns: Sequence[Column], shared: bool, folds: int, options: SweepOptions
) -> Menu:
    """The members that suit a table. If its columns' unit is `shared`, a low rank is likely."""
    rng = np.random.default_rng(options.seed)
    scales = [Scale.of(x, cells, columns) for x in (LINEAR, LOGARITHMIC)]
    width = scales[LINEAR].width
    is_narrow = width <= MAX_COORDINATES
    scales += [Scale.of(RANKED, cells, columns)] if is_narrow else []

    affordable = min(len(cells) / _ROWS_PER_COMPONENT, _MAX_NUMBERS / width**2)
    components = int(np.clip(affordable, 2, _MAX_COMPONENTS))
    most = min(_MAX_ROWS, int(_MAX_WORK / (components * width**2))) if is_narrow else _MAX_ROWS
    rows = _chosen_rows(~np.isnan(cells[:, list(scales[LINEAR].spans)]), most, rng)
    coordinates = [scale.coordinates(cells[rows]) for scale in scales]
    # Dealt by their number of gaps, so that no fold takes all of a tiny table's complete rows.
    fold_of = np.isnan(coordinates[LINEAR]).sum(1).argsort(kind="stable").argsort() % folds

    # With few values EM is slow to forget its start, which then must not have seen the fold.
    forgets = (~np.isnan(coordinates[LINEAR])).sum(0).min() >= _TALL * width

    def weights(fold: int | None) -> np.ndarray:
        return (fold_of != fold).astype(float)

    levels = sum(x.width for x in scales[LINEAR].transforms.values() if isinstance(x, Indicators))
    max_capacity = _MAX_CAPACITY_FOR_LEVELS if levels > width / 2 else MAX_CAPACITY

    def low_rank(scale: int) -> Recipe:
        def fit(fold: int | None) -> RowModel:
            return FactorRows.of(coordinates[scale], weights(fold), options, max_capacity)

        return Recipe(LOW_RANK, scale, fit, usual_weight=float(not is_narrow))

    def full_rank(scale: int) -> list[Recipe]:
        @cache
        def gaussian(fold: int | None) -> GaussianMixture:
            if forgets and fold is not None:
                start = gaussian(None)
            else:
                start = GaussianMixture.initial_guess(
                    coordinates[scale][fold_of != fold], _STRENGTHS[scale]
                )
            return start.refit(coordinates[scale], weights(fold))

        def mixture(fold: int | None) -> RowModel:
            widths = [x.width for x in scales[scale].transforms.values()]
            emphasis = rng.exponential(size=len(widths)).repeat(widths)  # so that the fits differ
            return gaussian(fold).split(
                coordinates[scale], weights(fold), emphasis, components, rng
            )

        return [Recipe("Gaussian", scale, gaussian), Recipe("mixture", scale, mixture, 1.0, True)]

    recipes = [Recipe("mean", LINEAR, lambda f: Independent.of(coordinates[LINEAR], weights(f)))]
    is_short = not is_narrow or len(rows) < _TALL * width
    has_logs = any(isinstance(x, Logarithmic) for x in scales[LOGARITHMIC].transforms.values())
    recipes += [low_rank(LINEAR)] if is_short or shared else []
    recipes += [low_rank(LOGARITHMIC)] if is_short and has_logs else []
    recipes += [x for scale in range(len(scales)) if is_narrow for x in full_rank(scale)]
    return Menu(scales=scales, coordinates=coordinates, rows=rows, folds=fold_of, recipes=recipes)


def _chosen_rows(seen: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `most` rows that are not empty, in random order. Those of rare columns come first.

    A choice by which cells are observed does not bias the fit, if they are missing at random.
    """
    rarity = np.zeros(len(seen))
    for column in seen.T:
        rarity = np.maximum(rarity, column / column.sum())
    filled = np.flatnonzero(rarity)
    order = np.argsort(rng.exponential(size=len(filled)) / rarity[filled])
    return rng.permutation(filled[order[:most]])
