"""`lrr.fit` as a scikit-learn imputer."""

from typing import Any, Literal, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "lrr_jax.sklearn needs scikit-learn 1.6 or later: install lrr-jax's `sklearn` extra"
    ) from error

from .model.fitting import fit
from .solvers.variational.inference import MAX_SWEEPS, TOLERANCE

__all__ = ["LowRankImputer"]


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill NaN from a low-rank model of the training rows; observed values pass through.

    Args:
        rank, bounds, max_sweeps, tolerance: As for `lrr.fit`.
        units, binary: The same, but by default every feature is a number in a unit of its own.
        random_state: An integer, a `RandomState` or None, from which the seed is drawn.

    Attributes:
        model_: The fitted `lrr.Model`.

    >>> table = np.outer([1.0, 2, 3, 4, 5, 6], [1.0, 3, 2])
    >>> LowRankImputer().fit(table).transform([[7.0, np.nan, 14.0]]).round(2)
    array([[ 7., 21., 14.]])
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        units: Literal["auto", "shared", "mixed"] = "mixed",
        binary: bool | None = False,
        bounds: tuple[float, float] | None = None,
        max_sweeps: int = MAX_SWEEPS,
        tolerance: float = TOLERANCE,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.rank = rank
        self.units = units
        self.binary = binary
        self.bounds = bounds
        self.max_sweeps = max_sweeps
        self.tolerance = tolerance
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns from `X`, ignore `y`, and return the imputer."""
        options = self.get_params()
        seed = check_random_state(options.pop("random_state")).randint(2**31 - 1)
        self.model_ = fit(self._table(X, reset=True), seed=seed, progress=False, **options)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return `X` with its gaps filled, each row from its own values alone."""
        check_is_fitted(self)
        return self.model_.transform(self._table(X, reset=False))

    def _table(self, X: Any, reset: bool) -> np.ndarray:
        if np.ma.isMaskedArray(X):  # validation would drop the mask
            X = np.where(X.mask, np.nan, X.data)
        floats = [np.float64, np.float32]
        return validate_data(self, X, reset=reset, dtype=floats, ensure_all_finite="allow-nan")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
