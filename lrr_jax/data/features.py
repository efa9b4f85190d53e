"""What a user passes as features, as a frame that is indexed by the labels of the data."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from .convert import unmasked
from .limits import check_shape
from .messages import warn

Frames = tuple[pd.DataFrame | None, pd.DataFrame | None]  # of the rows, and of the columns
FEATURE_NAMES = "row_features", "col_features"

_MOSTLY = 0.5  # of the labels; with features for fewer, something is likely amiss


def as_features(features: Any, name: str) -> pd.DataFrame:
    """An array gets the labels 0, 1, 2 and so on."""
    if isinstance(features, str | bytes) or hasattr(features, "__fspath__"):
        raise TypeError(f"{name} must be a frame or an array, not a path; read the file first")
    if hasattr(features, "to_pandas"):
        features = features.to_pandas()
    if scipy.sparse.issparse(features):
        check_shape(*features.shape, dense=True)
        features = features.toarray()
    if isinstance(features, dict):
        are_records = all(isinstance(x, dict) for x in features.values())
        features = pd.DataFrame.from_dict(features, "index") if are_records else pd.Series(features)
    if not isinstance(features, pd.DataFrame | pd.Series):
        features = unmasked(features)
        if features.ndim not in (1, 2):
            raise ValueError(f"{name} must have 1 or 2 dimensions, not shape {features.shape}")
    frame = pd.DataFrame(features)
    if not frame.index.is_unique:
        label = frame.index[frame.index.duplicated()].tolist()[0]
        raise ValueError(f"{name} has more than one line for the label {label!r}")
    if frame.index.nlevels == 1 and frame.index.hasnans:
        raise ValueError(f"{name} has a line with no label")
    frame.columns = pd.Index([str(x) for x in frame.columns])
    if not frame.columns.is_unique:
        raise ValueError(f"{name} has two columns {frame.columns[frame.columns.duplicated()][0]!r}")
    return _expand_vectors(frame)


def is_indexed(features: Any) -> bool:
    """Whether the features name the label of each line."""
    return isinstance(features, pd.DataFrame | pd.Series | dict)


def _expand_vectors(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a column to each coordinate of equally long lists of floats, an embedding."""
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        cells = frame[name].dropna()
        if len(cells) and all(map(_is_vector, cells)) and cells.map(len).nunique() == 1:
            coordinates = pd.DataFrame(np.stack(cells.tolist()), cells.index).reindex(frame.index)
            frame = pd.concat(
                [frame.drop(columns=name), coordinates.add_prefix(f"{name}.")], axis=1
            )
    return frame


def _is_vector(cell: Any) -> bool:
    is_sequence = isinstance(cell, list | tuple) or np.ndim(cell) == 1
    return is_sequence and len(cell) > 0 and all(isinstance(x, float | np.floating) for x in cell)


def match_features(
    features: Any, name: str, labels: pd.Index, *, by_position: bool
) -> pd.DataFrame | None:
    """The features as a frame that is indexed by these labels.

    `by_position` says that the data are a matrix, so that an array must have a line for each.
    """
    if features is None:
        return None
    frame = as_features(features, name)
    if by_position and not is_indexed(features):
        if len(frame) != len(labels):
            raise ValueError(f"{name} has {len(frame):,} lines for {len(labels):,} in the data")
        frame.index = labels
    if not labels.is_unique:
        raise ValueError(f"{name} cannot be matched, as the labels of the data repeat")
    if is_indexed(features) or not by_position:
        _check_index(frame, name, labels)
    found = labels.isin(frame.index)
    if not found.any():
        theirs = f"such as {frame.index[:1].tolist()[0]!r}" if len(frame) else "which is empty"
        raise ValueError(
            f"no label of the data, such as {labels[:1].tolist()[0]!r}, is in the index of {name}, "
            f"{theirs}; pass a frame that is indexed by labels of the same type"
        )
    if found.mean() < _MOSTLY:
        warn(
            f"{name} has lines for only {found.sum():,} of {len(labels):,} labels; it lacks "
            f"{labels[~found][:1].tolist()[0]!r}, for one"
        )
    return frame


def _check_index(frame: pd.DataFrame, name: str, labels: pd.Index) -> None:
    """Refuse an index of line numbers, if a column seems to hold the real labels."""
    index = frame.index
    if index.name is not None or not index.equals(pd.RangeIndex(len(frame))) or not len(frame):
        return
    by_index = np.mean(labels.isin(index))
    for column, values in frame.items():
        if values.dtype.kind not in "iuO" or not all(map(pd.api.types.is_scalar, values[:1])):
            continue
        held = np.mean(labels.isin(values.astype(str) if labels.dtype == "str" else values))
        # Ids from 1, or from 0 in another order, may fit the data just as well as line numbers do.
        is_rival = held == by_index and values.is_unique and values.tolist() != index.tolist()
        if held > _MOSTLY and (held > by_index or is_rival):
            raise ValueError(
                f"{name} is indexed by line numbers, while its column {column!r} holds the "
                f"labels; use set_index({column!r}), or name the index if it is right"
            )
