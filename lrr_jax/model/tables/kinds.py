"""The kinds of column: how each is recognised, and which likelihoods are tried for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.frames import Coding, holds_booleans, is_categorical, is_id
from ..labels import locate
from .likelihoods import (
    ColumnLikelihood,
    Indicators,
    Linear,
    Logarithmic,
    NormalScores,
    gains_from_logs,
)

_MOST_ANSWERS, _REPEATS = 12, 3  # an ordered scale has few steps, and each is given several times
_SKEWED = 0.5  # the skewness from which a column is more than normal by chance
_SIGNED = 10  # values, none of them negative, that show that a column has no sign
_CONSTANT = 1e-11  # a range below this share of the values' size is rounding
_MOST_LEVELS = 10_000  # of a column that the user calls discrete; each has a probability

Maker = Callable[[np.ndarray], ColumnLikelihood]


class Scales(NamedTuple):
    """A kind's likelihood on each of the scales on which the whole table is fitted."""

    linear: Maker
    logarithmic: Maker
    ranked: Maker


class Kind(NamedTuple):
    scales: Scales
    is_discrete: bool = False  # whether it takes only the values that were observed
    is_ordered: bool = True
    is_whole: bool = False
    is_unsigned: bool = False


def _logs_if_likelier(values: np.ndarray) -> ColumnLikelihood:
    return Logarithmic.of(values) if gains_from_logs(values) else Linear.of(values)


_PLAIN = Scales(Linear.of, Linear.of, NormalScores.of)
_POSITIVE = Scales(Linear.of, _logs_if_likelier, NormalScores.of)
_LEVELS = Scales(Indicators.of, Indicators.of, Indicators.of)
KEPT = "kept"
KINDS = {
    "number": Kind(_PLAIN),
    "amount": Kind(_POSITIVE, is_unsigned=True),
    "count": Kind(_POSITIVE, is_unsigned=True, is_whole=True),
    "yes/no": Kind(_LEVELS, is_discrete=True, is_ordered=False),
    "ordered": Kind(_PLAIN, is_discrete=True),
    "category": Kind(_LEVELS, is_discrete=True, is_ordered=False),
    KEPT: Kind(_PLAIN),
}


@dataclass(frozen=True, eq=False)
class Column:
    """What is known of a column apart from the others. Words stand as their positions."""

    kind_name: str
    codes: np.ndarray  # the distinct values of a discrete kind, sorted
    low: float  # the range of its predictions
    high: float

    @property
    def kind(self) -> Kind:
        return KINDS[self.kind_name]

    @property
    def has_chances(self) -> bool:
        """Whether it is predicted by the probability of each level, and not as a number."""
        return not self.kind.is_ordered and len(self.codes) > 0


def varies(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(np.ptp(values / 2) > _CONSTANT * np.abs(values).max())


def given_kinds(kinds: Mapping[object, str] | None, labels: pd.Index) -> dict[int, str]:
    """The user's `kinds`, by position."""
    if not isinstance(kinds, Mapping | pd.Series | None):
        raise TypeError(f"kinds must map columns to kinds, not be a {type(kinds).__name__}")
    given = {}
    for label, name in ({} if kinds is None else kinds).items():
        if name not in KINDS:
            raise ValueError(f"the kind of {label!r} must be one of {list(KINDS)}, not {name!r}")
        if (position := int(locate(label, labels, "column"))) < 0:
            raise ValueError(f"kinds names the column {label!r}, which the data lack")
        given[position] = name
    return given


def kinds_by_type(frame: pd.DataFrame, coding: Coding) -> dict[int, str]:
    """Those that a column's type or name settles."""
    found = {}
    for j, (name, column) in enumerate(frame.items()):
        if j in coding.kept or is_id(name, column):
            found[j] = KEPT
        elif getattr(column.dtype, "ordered", False):
            found[j] = "ordered" if column.nunique() > 2 else "yes/no"
        elif j in coding.words or is_categorical(column) or holds_booleans(column):
            is_answer = column.nunique() == 2 or holds_booleans(column)
            found[j] = "yes/no" if is_answer else "category"
    return found


def detected_kind(values: np.ndarray) -> str:
    """The kind of these observed numbers."""
    if not varies(values):
        return "number"
    low, high = values.min(), values.max()
    is_whole = bool((values == np.round(values)).all())
    if is_whole and (low, high) in ((0, 1), (-1, 1)) and np.isin(values, (low, high)).all():
        return "yes/no"
    scaled = values / max(high, -low)
    is_skewed = np.mean(((scaled - scaled.mean()) / scaled.std()) ** 3) > _SKEWED
    if is_whole and low == 0 and is_skewed:
        return "count"
    if is_whole and high - low < _MOST_ANSWERS and len(values) >= _REPEATS * (high - low + 1):
        return "ordered"
    if len(values) >= _SIGNED and is_skewed and gains_from_logs(scaled):
        return "count" if is_whole else "amount"
    return "amount" if len(values) >= _SIGNED and low == 0 and is_skewed else "number"


def column_of(name: str, values: np.ndarray, label: object, all_unsigned: bool) -> Column:
    """A column of this kind with these observed values, if they fit it."""
    kind, low, high = KINDS[name], -np.inf, np.inf
    codes = np.unique(values) if kind.is_discrete else np.empty(0)
    if len(codes) > (2 if name == "yes/no" else _MOST_LEVELS):
        raise ValueError(f"column {label!r} has {len(codes):,} different values: no {name} has")
    if kind.is_unsigned and (values < 0).any():
        raise ValueError(f"column {label!r} holds {values.min():g}, but no {name} is negative")
    if kind.is_unsigned or all_unsigned or (len(values) >= _SIGNED and values.min() >= 0):
        low = 0.0
    if len(codes):
        low, high = float(codes[0]), float(codes[-1])
    return Column(name, codes, low, high)
