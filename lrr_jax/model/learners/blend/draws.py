"""Completed tables for multiple imputation, drawn from a blend."""

import numpy as np

from ....data.kinds import Column
from ....data.table import Table
from ..predictions import Moments, draw_levels
from .stacking import standardised_errors
from .validation import HeldOutErrors, Validation

_ROUNDS = 12  # a row with more gaps has several of them drawn at once, which saves time
_DONORS = 20  # held-out cells with the nearest predictions, of which one lends its error


def draw_gaps(
    table: Table, columns: list[Column], validation: Validation, rng: np.random.Generator
) -> np.ndarray:
    """The cells with the gaps of the columns that vary drawn, each given those drawn before it."""
    sizes = table.magnitudes
    ensemble = validation.ensemble.redraw(table.training.clean_cells / sizes, rng)
    cells = table.clean_cells / sizes
    gaps = np.isnan(cells) & np.isin(np.arange(len(columns)), list(validation.errors))
    turns = np.where(gaps, rng.random(gaps.shape), np.inf).argsort(1).argsort(1) % _ROUNDS
    # The donors are themselves a sample, so each table has a bootstrap of them.
    donors = {}
    for j, errors in validation.errors.items():
        chosen = rng.integers(len(errors.truth), size=len(errors.truth))
        donors[j] = HeldOutErrors(*(x[chosen] for x in errors))
    for turn in range(min(_ROUNDS, int(gaps.sum(1).max(initial=0)))):
        wanted = gaps & (turns == turn)
        for j, moments in ensemble.predict(cells, wanted).items():
            low, high = columns[j].low / sizes[j], columns[j].high / sizes[j]
            if columns[j].has_probabilities:
                values = columns[j].codes[draw_levels(moments.mean, rng)] / sizes[j]
            else:
                values = _with_local_errors(moments, donors[j], low, rng)
            cells[wanted[:, j], j] = np.clip(values, low, high)
    return sizes * cells


def _with_local_errors(
    moments: Moments, donors: HeldOutErrors, low: float, rng: np.random.Generator
) -> np.ndarray:
    """Local residual draws (Schenker and Taylor, 1996), which keep a column's skew and zeros."""
    mean, deviation, truth = moments.mean[:, 0], np.sqrt(moments.variance[:, 0]), donors.truth
    if len(truth) < _DONORS:
        values = mean + deviation * rng.standard_normal(len(mean))
        return values if (truth == low).any() else np.where(values > low, values, mean)
    order = np.argsort(donors.mean)
    first = np.searchsorted(donors.mean[order], mean) - _DONORS // 2
    donor = order[np.clip(first, 0, len(order) - _DONORS) + rng.integers(_DONORS, size=len(mean))]
    values = (
        mean + deviation * standardised_errors(truth, Moments(donors.mean, donors.variance))[donor]
    )
    # A column that never reaches its lower end, as a price never is 0, must not do so in a draw.
    is_lent = truth[donor] == low if (truth == low).any() else values <= low
    return np.where(is_lent, truth[donor], values)
