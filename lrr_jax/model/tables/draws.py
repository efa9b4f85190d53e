"""Completed tables for multiple imputation, drawn from a blend."""

import numpy as np

from .kinds import Column
from .likelihoods import Moments
from .validation import Validated, standardised

_ROUNDS = 12  # a row with more gaps has several of them drawn at once, which saves time
_DONORS = 20  # held-out cells with the nearest predictions, of which one lends its error


def draw_gaps(
    cells: np.ndarray, columns: list[Column], validated: Validated, rng: np.random.Generator
) -> np.ndarray:
    """`cells` with the gaps of the columns that vary drawn, each given those drawn before it."""
    blend, cells = validated.blend.redrawn(cells, rng), cells.copy()
    gaps = np.isnan(cells) & np.isin(np.arange(len(columns)), list(validated.trials))
    turns = np.where(gaps, rng.random(gaps.shape), np.inf).argsort(1).argsort(1) % _ROUNDS
    # The donors are themselves a sample, so each table has a bootstrap of them.
    donors = {j: rng.integers(len(x), size=len(x)) for j, (x, _) in validated.trials.items()}
    for turn in range(min(_ROUNDS, int(gaps.sum(1).max()))):
        wanted = gaps & (turns == turn)
        for j, moments in blend.predict(cells, wanted).items():
            if columns[j].has_chances:
                values = columns[j].codes[levels_by_chance(moments.mean, rng)]
            else:
                truth, guesses = validated.trials[j]
                trial = truth[donors[j]], Moments(*(x[donors[j]] for x in guesses))
                values = _with_local_errors(moments, *trial, columns[j].low, rng)
            cells[wanted[:, j], j] = np.clip(values, columns[j].low, columns[j].high)
    return cells


def levels_by_chance(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (chances.cumsum(1)[:, :-1] < rng.random((len(chances), 1))).sum(1)


def _with_local_errors(
    moments: Moments, truth: np.ndarray, guesses: Moments, low: float, rng: np.random.Generator
) -> np.ndarray:
    """Local residual draws (Schenker and Taylor, 1996), which keep a column's skew and zeros."""
    mean, deviation = moments.mean[:, 0], np.sqrt(moments.variance[:, 0])
    if len(truth) < _DONORS:
        values = mean + deviation * rng.standard_normal(len(mean))
        return values if (truth == low).any() else np.where(values > low, values, mean)
    order = np.argsort(guesses.mean[:, 0])
    first = np.searchsorted(guesses.mean[order, 0], mean) - _DONORS // 2
    donor = order[np.clip(first, 0, len(order) - _DONORS) + rng.integers(_DONORS, size=len(mean))]
    values = mean + deviation * standardised(truth, guesses)[donor]
    # A column that never reaches its lower end, as a price never is 0, must not do so in a draw.
    is_lent = truth[donor, 0] == low if (truth == low).any() else values <= low
    return np.where(is_lent, truth[donor, 0], values)
