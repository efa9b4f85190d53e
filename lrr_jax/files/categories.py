"""Columns of a file whose words are categories, and so can be filled."""

import numpy as np
import pandas as pd
import pyarrow as pa

from ..data.frames import is_category
from ..data.names import names_labels
from .grid import matches
from .table_layout import Layout
from .typed import from_pandas
from .values import QUANTITY, Kind, Vocabulary, read_markers


def category_gaps(vocabulary: Vocabulary) -> np.ndarray:
    """Which words are gaps among categories. "None" is an answer there, unless it is named."""
    named = [marker.lower() for marker in read_markers(vocabulary.options)[0]]
    is_answer = vocabulary.among(["none"]) & ("none" not in named)
    return (vocabulary.kinds <= Kind.MISSING) & ~is_answer


def find_categories(
    layout: Layout, codes: np.ndarray, vocabulary: Vocabulary, candidates: list[int], first: int
) -> list[int]:
    """The candidates that repeat a few words. `first` is the first column of values."""
    grid, is_gap = layout.grid, category_gaps(vocabulary)
    is_odd = matches(vocabulary.words, rf"{QUANTITY}|0\d+") | grid.is_fault(vocabulary.words)
    found = []
    for j in candidates:
        kind, own = grid.columns[j].type, codes[~is_gap[codes[:, j]], j]
        is_label = j in grid.index or j in grid.merged or from_pandas(kind)
        if is_label or pa.types.is_temporal(kind) or pa.types.is_nested(kind) or not len(own):
            continue
        # A label that is written once for a group of rows has no gaps to fill.
        heads_groups = j < first and names_labels(layout.names[j]) and len(own) < len(codes)
        is_text = (vocabulary.kinds[own] != Kind.NUMBER).any() and not is_odd[own].all()
        words = vocabulary.words.take(own).to_pandas()
        if is_text and not heads_groups and is_category(layout.names[j], words):
            found.append(j)
    return found


def read_category(codes: np.ndarray, vocabulary: Vocabulary) -> pd.Categorical:
    words = vocabulary.words.take(codes).to_pandas().mask(category_gaps(vocabulary)[codes])
    return pd.Categorical(words)
