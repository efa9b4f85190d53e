"""The low-rank part with regression priors, which place the rows and columns that come later."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ....data.dataset import Dataset
from ....data.entries import Entries
from ....data.features import FEATURE_NAMES
from ....data.labels import locate
from ....data.messages import warn
from ....solvers.variational.gaussians import COLS, ROWS, Gaussians
from ...records import record
from ..low_rank.predictor import LowRank
from ..predictor import Predictor, layer_of, no_features
from .priors import FeatureMap, FittedPriors


@record("low rank with features")
@dataclass(frozen=True, eq=False, kw_only=True)
class WithFeatures(LowRank):
    priors: FittedPriors

    def check(self) -> None:
        super().check()
        width, packed = self.estimate.rows.mean.shape[1], self.estimate.rows.covariance.shape[1]
        maps = [x for x in (*self.priors.features, self.priors.pattern) if x]
        fits = all(x.weights.shape[1] == width for x in maps)
        if not (fits and all(len(x.covariance) == packed for x in self.priors.features if x)):
            raise ValueError("its features do not fit its factors")

    def with_features(self, axis: int, features: pd.DataFrame) -> Self:
        """Add new labels after the others. One that has entries keeps what they showed."""
        mapping, dataset = self._feature_map(axis), self.dataset
        labels = (dataset.row_labels, dataset.col_labels)[axis]
        positions = locate(features.index, labels, ("row", "column")[axis])
        is_new = positions < 0
        positions[is_new] = len(labels) + np.arange(is_new.sum())
        dataset = dataset.with_labels(axis, features.index[is_new])
        is_empty = dataset.counts[axis][positions] == 0
        if axis == COLS and self.family.scaling.mixed and is_empty.any():
            warn(
                f"each column was taken to have a unit of its own, so the level and the scale of "
                f"{features.index[is_empty].tolist()[0]!r}, which has no values, are only guessed; "
                'if the columns share a unit, fit with units="shared"'
            )
        unknown = (self.estimate.rows, self.estimate.cols)[axis].mean[-1]
        means = unknown + mapping.offsets(features[is_empty], FEATURE_NAMES[axis])
        estimate = self.estimate.with_gaussians(
            axis, positions[is_empty], means, mapping.covariance
        )
        return replace(self, dataset=dataset, estimate=estimate)

    def _row_priors(self, entries: Entries, new_rows: Dataset) -> Gaussians:
        mean: Any = np.tile(self.estimate.rows.mean[-1], (entries.shape[0], 1))
        covariance: Any = self.estimate.rows.covariance[-1]
        if (frame := new_rows.features[ROWS]) is not None:
            mapping, lines = self._feature_map(ROWS), frame.index.get_indexer(entries.row_labels)
            mean[lines >= 0] += mapping.offsets(frame.iloc[lines[lines >= 0]], FEATURE_NAMES[ROWS])
            covariance = mapping.covariance
        if self.priors.pattern:
            mean += self.priors.pattern.offsets(entries)
        return Gaussians(mean, covariance)

    def _feature_map(self, axis: int) -> FeatureMap:
        if (mapping := self.priors.features[axis]) is None:
            raise no_features(axis)
        return mapping


def with_described_labels(predictor: Predictor) -> Predictor:
    """Add the labels that have features and no entries, and warn of features that were no use."""
    fitted = layer_of(predictor, WithFeatures)
    for axis, (name, frame) in enumerate(
        zip(FEATURE_NAMES, predictor.dataset.features, strict=True)
    ):
        if frame is not None and fitted and fitted.priors.features[axis]:
            predictor = predictor.with_features(axis, frame)
        elif frame is not None:
            warn(f"{name} are not used, as no number varies and no label recurs in them")
    return predictor
