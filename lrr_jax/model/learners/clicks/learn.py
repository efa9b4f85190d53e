"""`fit(..., implicit=True)`: the search for its settings, the sweeps, and the use of features."""

from typing import Any

import numpy as np
import pandas as pd

from ....data.dataset import Dataset
from ....data.features import FEATURE_NAMES
from ....data.labels import match_labels
from ....problems.factors import Factors
from ....solvers.result import Status
from ....solvers.variational.gaussians import BIASES, COLS, ROWS
from ...engine.estimate import Estimate, FittedSide
from ...families.family import Family
from ..features.encoding import design_of
from ..features.priors import FeatureMap, FittedPriors, Switches
from ..low_rank.predictor import Summary
from ..predictor import Options, layer_of
from .predictor import ClickFactors
from .search import search_settings
from .sweeps import ClickSweeps, factors_of

_RANK = 128  # more gain little, as the penalty, not the rank, limits the fit
_MAX_NUMBERS = 2**27  # in the factors, of which a sweep holds about six copies
_MIN_RANK = 32  # however many numbers that makes
_PENALTIES = np.logspace(-1, 6, 15)  # tried for the regression on features


def learn_clicks(dataset: Dataset, family: Family, _base: None, options: Options) -> ClickFactors:
    entries, seed = options.processes.with_total_counts(dataset.entries), options.sweeps.seed
    observed = [int(np.count_nonzero(x)) for x in entries.counts]
    affordable = max(_MIN_RANK, _MAX_NUMBERS // sum(observed))
    rank = options.rank or min(_RANK, affordable, *observed)
    sweeps = ClickSweeps.of(entries, family, rank, options.processes)
    if earlier := layer_of(options.start, ClickFactors):
        settings, start = earlier.settings, _resume(earlier, sweeps, seed)
    else:
        settings, start = search_settings(sweeps, options.sweeps)
    state, layout = sweeps.run(start, settings, options.sweeps), sweeps.layout

    u, v = _on_principal_axes(*(x[:n] for x, n in zip(factors_of(state), observed, strict=True)))
    sides = _points(u, ROWS), _points(v, COLS)
    rows, cols = (
        _feature_map(dataset.features[axis], labels[entries.counts[axis] > 0], sides[axis], axis)
        for axis, labels in enumerate((entries.row_labels, entries.col_labels))
    )
    status, iterations = Status(int(state.status)), int(state.sweeps)
    return ClickFactors(
        dataset=dataset,
        family=family,
        bounds=None,
        estimate=Estimate(*sides, np.ones(len(v) + 1, v.dtype), layout.row_slots, layout.col_slots),
        summary=Summary(rank=rank, status=status, iterations=iterations, method="variational"),
        priors=FittedPriors((rows, cols), None, Switches()),
        settings=settings,
    )


def _resume(earlier: ClickFactors, sweeps: ClickSweeps, seed: int) -> Factors:
    """A random start, with the earlier factors of the labels that had any."""
    new, old = sweeps.layout.entries, earlier.dataset
    start: Any = sweeps.random(seed)
    labels = (new.row_labels, old.row_labels, "row"), (new.col_labels, old.col_labels, "column")
    for axis, known in enumerate(earlier.factors()):
        lines = match_labels(*labels[axis])[:-1][new.counts[axis] > 0]
        width = min(known.shape[1], start[axis].shape[1])
        start[axis][np.flatnonzero(lines >= 0), :width] = known[lines[lines >= 0], :width]
    return start


def _points(factor: np.ndarray, axis: int) -> FittedSide:
    """Factors as Gaussians of no variance. An unknown row is the mean one, and a column is zero."""
    mean = np.pad(factor, ((0, 1), (BIASES, 0)))
    mean[-1] = mean[:-1].mean(0) if axis == ROWS else 0
    mean[:, axis] = 1
    return FittedSide(mean, mean[:, :0], mean[-1], np.zeros((mean.shape[1],) * 2, mean.dtype))


def _on_principal_axes(u: Any, v: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rotate the factors so that the strongest is first, which changes no score."""
    axes = np.linalg.eigh(u.T @ u + v.T @ v)[1][:, ::-1]
    v = v @ axes
    signs = np.where(np.einsum("nk,nk->k", v * v, v) < 0, -1, 1).astype(v.dtype)
    return u @ (axes * signs), v * signs


def _feature_map(
    frame: pd.DataFrame | None, labels: pd.Index, side: FittedSide, axis: int
) -> FeatureMap | None:
    """Ridge regression of the vectors on their features (Gantner et al., 2010).

    Generalised cross-validation chooses its penalty.
    """
    if frame is None or (design := design_of(frame, labels, FEATURE_NAMES[axis])) is None:
        return None
    x, y = design.regressors.astype(float), side.mean[:-1, BIASES:].astype(float)
    y -= y.mean(0)
    values, axes = np.linalg.eigh(x.T @ x)
    overlaps = axes.T @ (x.T @ y)
    inverses = 1 / (np.maximum(values, 0) + _PENALTIES[:, None])
    errors = np.sum(y**2) - (inverses * (2 - values * inverses)) @ (overlaps**2).sum(1)
    best = np.argmin(errors / np.maximum(len(y) - 1 - inverses @ values, np.finfo(float).eps) ** 2)
    weights = np.pad(axes * inverses[best] @ overlaps, ((0, 0), (BIASES, 0)))
    return FeatureMap.of(design, weights, np.zeros(0))
