"""The interface between `Model` and what was learned, and that between `fit` and a learner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ...data.bounds import Bounds
from ...data.dataset import Dataset
from ...data.features import FEATURE_NAMES
from ...data.kinds import nearest
from ...kernels.best_columns import Best, Seen, best_in_blocks
from ..engine.processes import Processes
from ..engine.sweeping import SweepOptions
from ..families.family import Family, Prediction

_BLOCK = 1 << 21  # cells predicted at a time: the speed of a matrix product against its memory


class Predictor(ABC):
    """Answers by position and in the data's units. The position -1 stands for an unseen label.

    A new one is a `Refinement` that defines `at`, `given` and `draws`. The rest follows from
    those, and is overridden only to be faster or to know more.
    """

    dataset: Dataset
    family: Family
    bounds: Bounds | None  # that no prediction leaves

    @abstractmethod
    def at(self, rows: np.ndarray, cols: np.ndarray) -> Prediction:
        """The moments of a new observation of these cells. The two arrays have one shape."""

    @abstractmethod
    def given(self, new_rows: Any) -> "Predictor":
        """The predictor of other rows, which come from `dataset.with_rows`. Nothing is refitted."""

    @abstractmethod
    def draws(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Draw whole matrices without end, which differ as much as the gaps are uncertain."""

    def guesses(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The one value to predict for each cell: its mean, or the likelier of two answers."""
        mean, levels = self.at(rows, cols).mean, self.family.levels
        return np.asarray(nearest(mean, levels) if len(levels) else mean)

    def completed(self, *, means: bool) -> np.ndarray:
        """A new array with the guess, or the mean, of every cell."""
        values = np.empty(self.dataset.shape, self.dataset.entries.values.dtype)
        every_row = np.arange(len(values))
        for part in row_blocks(*values.shape):
            rows = every_row[part]
            values[part] = self.row_means(rows) if means else self.row_guesses(rows)
        return values

    def row_means(self, rows: np.ndarray) -> np.ndarray:
        """The means of whole rows."""
        return self.at(*self._whole(rows)).mean

    def row_guesses(self, rows: np.ndarray) -> np.ndarray:
        """The guesses of whole rows."""
        return self.guesses(*self._whole(rows))

    def probabilities(self, rows: np.ndarray, col: int, codes: np.ndarray) -> np.ndarray:
        """The probability of each of a discrete column's `codes`, in these rows."""
        return self.family.probabilities(self.at(rows, np.full_like(rows, col)), codes)

    def best(self, rows: np.ndarray, seen: Seen, is_open: np.ndarray, k: int) -> Best:
        """The `k` open columns of highest score that each of these rows has not seen."""
        parts = row_blocks(len(rows), len(is_open))
        scores = ((x, self.family.score(self.row_means(rows[x]))) for x in parts)
        return best_in_blocks(scores, seen, is_open, k)

    @abstractmethod
    def is_known(self, axis: int) -> np.ndarray:
        """Whether anything is known of each row, or each column; and last, of an unseen one."""

    def with_features(self, axis: int, features: pd.DataFrame) -> "Predictor":
        """The predictor with more rows or columns, of which only features are known."""
        raise no_features(axis)

    def _whole(self, rows: np.ndarray) -> Sequence[np.ndarray]:
        return np.broadcast_arrays(rows[:, None], np.arange(self.dataset.shape[1]))


@dataclass(frozen=True, eq=False)
class Refinement(Predictor):
    """A predictor that improves on another of the same data."""

    base: Any

    @property
    def dataset(self) -> Any:  # type: ignore[override]
        return self.base.dataset

    @property
    def family(self) -> Family:  # type: ignore[override]
        return self.base.family

    @property
    def bounds(self) -> Bounds | None:  # type: ignore[override]
        return self.base.bounds

    def check(self) -> None:
        if not isinstance(self.base, Predictor):
            raise ValueError("its parts do not fit together")

    def is_known(self, axis: int) -> np.ndarray:
        return self.base.is_known(axis)

    def with_features(self, axis: int, features: pd.DataFrame) -> Predictor:
        return replace(self, base=self.base.with_features(axis, features))


class Options(NamedTuple):
    """The arguments of `fit` that learners need."""

    rank: int | None
    start: Predictor | None  # that of an earlier model
    processes: Processes
    sweeps: SweepOptions


# Given the data, their family, the predictor so far and the options: a better predictor, or the
# same one if nothing is gained. The first learner of a plan is given None.
Learner = Callable[[Any, Family, Any, Options], Predictor]
P = TypeVar("P", bound=Predictor)


def first_to_gain(*learners: Learner) -> Learner:
    """A learner that tries these in turn, and stops at the first that improves on its base."""

    def learn_first_to_gain(
        dataset: Dataset, family: Family, base: Predictor, options: Options
    ) -> Predictor:
        tried = (learn(dataset, family, base, options) for learn in learners)
        return next((x for x in tried if x is not base), base)

    return learn_first_to_gain


def layer_of(predictor: Predictor | None, kind: type[P]) -> P | None:
    """The predictor itself or one of its bases, if one is of this kind."""
    while isinstance(predictor, Refinement) and not isinstance(predictor, kind):
        predictor = predictor.base
    return predictor if isinstance(predictor, kind) else None


def row_blocks(height: int, width: int) -> Iterator[slice]:
    step = max(1, _BLOCK // width)
    return (slice(first, first + step) for first in range(0, height, step))


def no_features(axis: int) -> ValueError:
    return ValueError(
        f"the model was fitted with no {FEATURE_NAMES[axis]} that vary, so it cannot use any"
    )
