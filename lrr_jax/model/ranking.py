"""Lists of the best or the most similar, and how good a ranking is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.dataset import Dataset
from ..data.entries import Entries
from ..data.labels import flatten, locate
from ..data.messages import warn
from ..kernels.best_columns import Best, Seen, best_columns


class RankingScores(NamedTuple):
    recall: np.ndarray  # the share of a row's wanted columns that are in its list
    ndcg: np.ndarray  # each of those counts 1 / log2(1 + place), over the most that they could


def are_among(rows: np.ndarray, cols: np.ndarray, entries: Entries) -> np.ndarray:
    """Whether each cell is one of these sorted entries. A position of -1 never is."""
    own, width = entries.select(entries.positions(np.unique(rows))), np.int64(entries.shape[1] + 1)
    return np.isin(rows * width + cols, own.rows * width + own.cols)


def ranking_scores(rows: np.ndarray, lists: np.ndarray, wanted: Entries) -> RankingScores:
    """Judge `lists`, which has the columns of each of `rows`, best first, and then -1."""
    hits = are_among(rows[:, None], lists, wanted)
    gains, counts = 1 / np.log2(2 + np.arange(lists.shape[1])), wanted.counts[0][rows]
    ideal = gains.cumsum()[np.minimum(counts, len(gains)) - 1]
    return RankingScores(hits.sum(1) / counts, hits @ gains / ideal)


def score_held_out(
    held: Entries, dataset: Dataset, best_of: Callable[[np.ndarray], Best]
) -> RankingScores:
    """Judge the lists that `best_of` gives for rows of `dataset`, by the pairs that it lacks."""
    rows = locate(held.row_labels, dataset.row_labels, "row")
    cols = locate(held.col_labels, dataset.col_labels, "column")
    wanted = held.select(~are_among(rows[held.rows], cols[held.cols], dataset.entries))
    if not len(test_rows := np.unique(wanted.rows)):
        raise ValueError("held_out has no pair that the fit did not see")
    if (cols < 0).all():
        warn(f"the model has no column of held_out, such as {held.col_labels.tolist()[0]!r}")
    in_held = np.full(dataset.shape[1] + 1, -1)
    in_held[cols[cols >= 0]] = np.flatnonzero(cols >= 0)
    return ranking_scores(test_rows, in_held[best_of(rows[test_rows]).listed], wanted)


def open_columns(labels: pd.Index, allowed: Any, excluded: Any) -> np.ndarray:
    """Whether each column may be recommended. Labels that the model lacks change nothing."""
    is_open = np.full(len(labels) + 1, allowed is None)
    for given, value in ((allowed, True), (excluded, False)):
        if given is not None:
            given = list(given) if isinstance(given, set | frozenset) else given
            is_mask = flatten(given, labels)[0].inferred_type == "boolean"
            if is_mask and labels.inferred_type != "boolean":
                raise TypeError("allowed and excluded take labels; use model.col_labels[mask]")
            is_open[locate(given, labels, "column")] = value
    return is_open[:-1]


def best_as_frame(best: Best, asked: pd.Index, labels: pd.Index, names: list[str]) -> pd.DataFrame:
    """A long frame with a line for each pair."""
    found = best.scores > -np.inf
    columns = asked.to_flat_index().repeat(found.sum(1)), labels.to_flat_index()[best.cols[found]]
    return pd.DataFrame(dict(zip(names, (*columns, best.scores[found].astype(float)), strict=True)))


def most_similar(
    factors: pd.DataFrame, is_known: np.ndarray, labels: Any, k: int, side: str
) -> pd.DataFrame:
    """The nearest others of these labels, by the cosine of the angle between their factors."""
    asked, _ = flatten(labels, factors.index)
    positions = locate(asked, factors.index, side)
    if len(unknown := asked[~np.append(is_known, False)[positions]]):
        raise ValueError(f"the model knows nothing of the {side} {unknown.tolist()[0]!r}")
    if not factors.shape[1]:
        raise ValueError(f"the model has no components, so no {side} is more alike than another")
    x = factors.to_numpy()
    x = x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), np.finfo(x.dtype).tiny)
    itself = Seen(np.arange(len(asked))[:, None] + np.arange(2), positions)
    best = best_columns(x[positions], x, itself, is_known, min(k, len(x)))
    return best_as_frame(best, asked, factors.index, [side, "similar", "similarity"])
