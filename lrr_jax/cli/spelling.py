"""From labels as a file or the command line spells them to those of a model."""

import difflib
import re

import pandas as pd

from ..data.messages import listed, shown
from ..files.long import WHOLE_WITH_POINT

_SEARCHED = 100_000  # labels compared with a misspelt one; more would keep the user waiting


def typed_labels(words: list[str], fitted: pd.Index, side: str) -> pd.Index:
    """The labels of the command line, each of which the model must have."""
    text = as_text(fitted)
    asked = as_spelled(pd.Index(words).str.strip().str.normalize("NFC"), text)
    if len(unknown := asked[~asked.isin(text)]):
        close = difflib.get_close_matches(unknown[0], text[:_SEARCHED].tolist())
        like = listed(map(shown, close or text[:3]))
        raise ValueError(
            f"the model has no {side} {shown(unknown[0])}; it has {side}s such as {like}"
        )
    return as_fitted(asked, fitted)


def as_text(labels: pd.Index) -> pd.Index:
    return labels.to_flat_index().astype(str)


def as_spelled(asked: pd.Index, fitted: pd.Index) -> pd.Index:
    """A label 12.0 that the model lacks stands for its 12, and 12 for its 12.0."""

    def other(label: str) -> str:
        return label.partition(".")[0] if re.fullmatch(WHOLE_WITH_POINT, label) else f"{label}.0"

    new = asked[~asked.isin(fitted)].unique()
    new = new[new.str.fullmatch(rf"-?\d+|{WHOLE_WITH_POINT}")]
    others = new.map(other)
    found = dict(zip(new[others.isin(fitted)], others[others.isin(fitted)], strict=True))
    return asked.map(lambda label: found.get(label, label)) if found else asked


def as_fitted(asked: pd.Index, fitted: pd.Index) -> pd.Index:
    """A file holds only text, while a model fitted to a matrix or in Python has other labels."""
    text = as_spelled(as_text(asked), as_text(fitted))
    if fitted.dtype == text.dtype:
        return text
    by_text = dict(zip(as_text(fitted), fitted, strict=True))
    return pd.Index([by_text.get(label, label) for label in text], tupleize_cols=False)
