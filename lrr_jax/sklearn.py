"""`lrr.fit` as a scikit-learn imputer."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import scipy.sparse

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "lrr_jax.sklearn needs scikit-learn 1.6 or later: install lrr-jax's `sklearn` extra"
    ) from error

from .data.convert import unmasked
from .data.entries import Entries
from .data.frames import as_frame, holds_numbers
from .model.fitting import fit
from .model.model import Model
from .solvers.variational.inference import MAX_SWEEPS, TOLERANCE

__all__ = ["LowRankImputer"]


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill gaps from a model of the training rows; observed values pass through.

    Args:
        rank, units, bounds, kinds, method, start, max_sweeps, tolerance: As for `lrr.fit`.
        binary: The same, but by default a table of nothing but 0 and 1 is filled with means.
        ordered: The same, but by default rows are independent, so that none leaks across a split.
        means: Fill whole numbers and yes/no answers with their means too.
        random_state: The seed of `lrr.fit`; or a `RandomState` or None, from which one is drawn.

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
        units: Literal["auto", "shared", "mixed"] = "auto",
        binary: bool | None = False,
        bounds: Any = None,
        kinds: Mapping[Any, str] | None = None,
        ordered: bool | None = False,
        means: bool = False,
        method: Literal["variational", "svrg"] = "variational",
        start: Model | None = None,
        max_sweeps: int = MAX_SWEEPS,
        tolerance: float = TOLERANCE,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.rank = rank
        self.units = units
        self.binary = binary
        self.bounds = bounds
        self.kinds = kinds
        self.ordered = ordered
        self.means = means
        self.method = method
        self.start = start
        self.max_sweeps = max_sweeps
        self.tolerance = tolerance
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 0.1.0 lacks the later parameters."""
        super().__setstate__(LowRankImputer().get_params() | state)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns from `X`, ignore `y`, and return the imputer."""
        options = self.get_params(deep=False)
        del options["means"]
        seed = options.pop("random_state")
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.model_ = fit(self._checked(X, reset=True), seed=seed, progress=False, **options)
        return self

    def transform(self, X: Any) -> Any:
        """Return `X` with its gaps filled: each row from its own values alone, unless `ordered`."""
        check_is_fitted(self)
        data = self._checked(X, reset=False)
        if isinstance(data, pd.DataFrame):  # scikit-learn matches columns by their order
            data = data.set_axis(self.model_.col_labels, axis=1)
        return self._as_wanted(self.model_.transform(data, means=self.means))

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit `X` and return it filled, as `lrr.fit(X).complete()` does."""
        return self._as_wanted(self.fit(X).model_.complete(means=self.means))

    def _checked(self, X: Any, reset: bool) -> Any:
        if isinstance(X, Entries) or _is_triples(X):
            return X
        if (frame := as_frame(X)) is not None:
            return validate_data(self, frame, reset=reset, skip_check_array=True)
        if isinstance(X, list | tuple) or np.ma.isMaskedArray(X):  # validation would drop a mask
            X = unmasked(X)
        if isinstance(X, np.ndarray) and X.dtype == object:
            X = np.where(pd.isna(X), np.nan, X)
        options: dict[str, Any] = {"dtype": [np.float64, np.float32], "accept_sparse": True}
        if scipy.sparse.issparse(X):
            X = X.tocoo() if X.format in ("dok", "lil") else X  # which it cannot check
        return validate_data(self, X, reset=reset, ensure_all_finite="allow-nan", **options)

    def _as_wanted(self, filled: Any) -> Any:
        """An array of floats, unless `set_output` asks for a frame or only a frame will do."""
        chosen = getattr(self, "_sklearn_output_config", {})
        wants_array = chosen.get("transform", get_config()["transform_output"]) == "default"
        if not (wants_array and isinstance(filled, pd.DataFrame)):
            return filled
        if not all(holds_numbers(column) for _, column in filled.items()):
            return filled
        is_single = set(filled.dtypes) == {np.dtype(np.float32)}
        return filled.to_numpy(np.float32 if is_single else float, copy=True, na_value=np.nan)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _is_triples(X: Any) -> bool:
    """A tuple of three rows of numbers is a table, as scikit-learn reads it."""
    return isinstance(X, tuple) and len(X) == 3 and unmasked(X[0]).dtype.kind in "OUT"
