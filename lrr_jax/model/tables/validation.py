"""Cross-validation over a table's rows, which fits a blend and measures it at once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..sweeping import Options
from .blend import Blend, Member
from .clusters import Clusters
from .kinds import Column
from .likelihoods import Indicators, Logarithmic, Moments
from .recipes import LINEAR, LOGARITHMIC, LOW_RANK, MOST_COORDINATES, Plan, Recipe, plan
from .row_models import RowModel
from .scales import Scale
from .stacking import HeldOut, best_power, deviation_factors, doubts_of_few, stacked

_FOLDS = 4  # each fits every member again; with three scales, twelve mixtures are averaged
_HELD_A_COLUMN, _HELD_IN_ALL = 600, 100_000  # cells: enough to weigh the members by
# A column's weights are fitted to its held-out cells, which flatters the blend by about so many
# parameters' worth (Mallows, 1973).
_OWN_WEIGHTS, _MOST_OPTIMISM = 3, 0.04
_GROUPS = 12  # in a wide table, a twelfth of a row is hidden at a time, and not one cell


class Folds(NamedTuple):
    blends: list[Blend]  # each of the fits that left one fold out
    of_rows: np.ndarray  # the fold of each row; any, for a row that no fit saw


class Validated(NamedTuple):
    blend: Blend
    # For each column: its held-out values or indicators, and the blend's moments for them.
    trials: dict[int, tuple[np.ndarray, Moments]]
    low_rank_loss: float  # its error on the linear scale over the blend's; infinite if not tried
    folds: Folds


class _Probes(NamedTuple):
    """Copies of rows that were left out of a fit, each with some of its cells hidden."""

    rows: np.ndarray
    hidden: np.ndarray  # by copy and column


def cross_validate(
    cells: np.ndarray, columns: Sequence[Column], shared: bool, options: Options
) -> Validated:
    chosen = plan(cells, columns, shared, _FOLDS, options._replace(progress=False))
    likelihoods, fitted = chosen.scales[LINEAR].likelihoods, cells[chosen.rows]
    seen = ~np.isnan(fitted) & np.isin(np.arange(len(columns)), list(likelihoods))
    probes = [_probes(seen, chosen.folds == fold, len(likelihoods)) for fold in range(_FOLDS)]

    members, guesses, by_fold = [], [], []
    for recipe in chosen.recipes:
        models = [recipe.fit(fold) for fold in range(_FOLDS)]
        guesses.append(_guesses(chosen, recipe, models, probes))
        members.append(Member(recipe.scale, _on_all_rows(chosen, recipe, models)))
        by_fold.append([Member(recipe.scale, [x]) for x in models])
    held = {}
    for j, likelihood in likelihoods.items():
        truth = np.concatenate([fitted[x.rows[x.hidden[:, j]], j] for x in probes])[:, None]
        truth = 1.0 * (truth == likelihood.codes) if isinstance(likelihood, Indicators) else truth
        held[j] = HeldOut(truth, [x[j] for x in guesses], _sizes(chosen, guesses, j))

    usual, counts = np.array([x.usual_weight for x in chosen.recipes]), (~np.isnan(cells)).sum(0)
    weights = np.zeros((len(columns), len(members)))
    for j, found in stacked(held, usual / usual.sum(), doubts_of_few(counts)).items():
        weights[j] = found
    calibration = calibration_of(chosen.scales[LINEAR], held, weights, counts)
    blend = Blend(chosen.scales, members, weights, calibration)
    trials = {j: (x.truth, blend.calibrated(j, x.blended(weights[j]))) for j, x in held.items()}
    folds = Folds(
        [replace(blend, members=x) for x in zip(*by_fold, strict=True)], np.zeros(len(cells), int)
    )
    folds.of_rows[chosen.rows] = chosen.folds
    return Validated(blend, trials, _low_rank_loss(chosen, held, weights), folds)


def _probes(seen: np.ndarray, in_fold: np.ndarray, width: int) -> _Probes:
    """A cell that is alone in its row is no test, as every member predicts the mean."""
    groups = len(seen.T) if width <= MOST_COORDINATES else _GROUPS
    most = max(1, min(_HELD_A_COLUMN, _HELD_IN_ALL // width) // _FOLDS)
    candidates = np.flatnonzero(in_fold & (seen.sum(1) > 1))
    group_of = np.random.default_rng(0).permutation(len(seen.T)) % groups
    rows, hidden = [], []
    for group in range(groups):
        own = candidates[seen[np.ix_(candidates, group_of == group)].any(1)][:most]
        rows.append(own)
        hidden.append(seen[own] & (group_of == group))
    return _Probes(np.concatenate(rows), np.asfortranarray(np.vstack(hidden)))


def _guesses(
    chosen: Plan, recipe: Recipe, models: Sequence[RowModel], probes: Sequence[_Probes]
) -> dict[int, Moments]:
    """The moments of each column's hidden cells, each under the fit that left its row out."""
    scale, coordinates = chosen.scales[recipe.scale], chosen.coordinates[recipe.scale]
    parts = [
        model.predict(np.where(x.hidden[:, scale.owners], np.nan, coordinates[x.rows]))
        for model, x in zip(models, probes, strict=True)
    ]
    joined = Moments(*map(np.vstack, zip(*parts, strict=True)))
    return scale.moments(joined, np.vstack([x.hidden for x in probes]))


def _sizes(chosen: Plan, guesses: list[dict[int, Moments]], j: int) -> np.ndarray | None:
    likelihood = chosen.scales[LOGARITHMIC].likelihoods[j]
    if not isinstance(likelihood, Logarithmic):
        return None
    on_logs = [
        x[j].mean for x, y in zip(guesses, chosen.recipes, strict=True) if y.scale == LOGARITHMIC
    ]
    return np.mean(on_logs, axis=0) + likelihood.shift


def _on_all_rows(chosen: Plan, recipe: Recipe, models: Sequence[RowModel]) -> list[RowModel]:
    if not recipe.is_random:
        return [recipe.fit(None)]
    rows = chosen.coordinates[recipe.scale]
    return [x.refitted(rows, np.ones(len(rows)), 1) for x in models if isinstance(x, Clusters)]


def calibration_of(
    linear: Scale, held: dict[int, HeldOut], weights: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    calibration, errors = np.ones(len(weights)), {}
    for j, likelihood in linear.likelihoods.items():
        truth, (mean, variance) = held[j].truth, held[j].blended(weights[j])
        if isinstance(likelihood, Indicators):
            calibration[j] = best_power(likelihood, truth, mean)
        else:
            errors[j] = standardised(truth, Moments(mean, variance))
    for j, factor in deviation_factors(errors, counts).items():
        calibration[j] = factor
    return calibration


def standardised(truth: np.ndarray, moments: Moments) -> np.ndarray:
    """The errors in units of their deviations. Values are of size 1, which sets the rounding."""
    return ((truth - moments.mean) / np.sqrt(moments.variance + np.finfo(float).eps ** 2)).ravel()


def _low_rank_loss(chosen: Plan, held: dict[int, HeldOut], weights: np.ndarray) -> float:
    names = [(x.name, x.scale) for x in chosen.recipes]
    if (LOW_RANK, LINEAR) not in names:
        return np.inf
    member, tiny = names.index((LOW_RANK, LINEAR)), np.finfo(float).eps
    logs = [
        np.log(np.linalg.norm(x.errors[:, member]) + tiny)
        - np.log(np.linalg.norm(x.errors @ weights[j]) + tiny)
        - min(_OWN_WEIGHTS / (2 * max(len(x.truth), 1)), _MOST_OPTIMISM)
        for j, x in held.items()
    ]
    return float(np.exp(np.mean(logs)))
