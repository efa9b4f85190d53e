"""The real data that accuracy is stated on, each split into training and test entries.

docs/accuracy.md credits their collectors and says where each file comes from.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .workloads import Entries


class Split(NamedTuple):
    train: Entries
    test: Entries
    shape: tuple[int, int]
    kind: str  # "ratings", "table" or "votes"


def _split(entries: Entries, held: np.ndarray, kind: str) -> Split:
    train, test = (Entries(*(x[part] for x in entries)) for part in (~held, held))
    return Split(train, test, (int(entries.rows.max()) + 1, int(entries.cols.max()) + 1), kind)


def _draw(seed: int, shape: int | tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(seed).random(shape) < 0.2


def _long(frame: pd.DataFrame, seed: int, kind: str = "ratings") -> Split:
    rows, cols = (pd.factorize(frame.iloc[:, k])[0] for k in (0, 1))
    entries = Entries(rows, cols, frame.iloc[:, 2].to_numpy(float))
    return _split(entries, _draw(seed, len(frame)), kind)


def _cells(table: np.ndarray) -> Entries:
    rows, cols = np.nonzero(~np.isnan(table))
    return Entries(rows, cols, table[rows, cols])


def movietweetings(folder: Path, seed: int) -> Split:
    lines = pd.read_csv(folder / "movietweetings.dat", sep=":", header=None, usecols=[0, 2, 4])
    return _long(lines, seed)


def filmtrust(folder: Path, seed: int) -> Split:
    lines = pd.read_csv(folder / "filmtrust.txt", sep=" ", header=None)
    return _long(lines.groupby([0, 1], sort=False, as_index=False).mean(), seed)


def jester(folder: Path, seed: int) -> Split:
    entries = _cells(pd.read_csv(folder / "jester5k.csv", header=None).to_numpy())
    return _split(entries, _draw(seed, len(entries.values)), "ratings")


def air_quality(folder: Path, seed: int) -> Split:
    frame = pd.read_csv(folder / "air-quality.csv", sep=";", decimal=",").dropna(how="all")
    table = frame.iloc[:, 2:15].replace(-200, np.nan).to_numpy(float)
    entries = _cells(table)
    return _split(entries, _draw(seed, table.shape)[entries.rows, entries.cols], "table")


def senate(folder: Path, seed: int) -> Split:
    lines = pd.read_csv(folder / "senate106.csv", header=None, skiprows=1)
    votes = lines[[3, 2]].assign(vote=lines[4].map({1: 1, 6: -1})).dropna()
    return _long(votes, seed, "votes")


DATASETS: dict[str, Callable[[Path, int], Split]] = {
    "MovieTweetings": movietweetings,
    "FilmTrust": filmtrust,
    "Jester": jester,
    "Air Quality": air_quality,
    "Senate": senate,
}
