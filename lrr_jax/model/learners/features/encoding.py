"""A frame of features as blocks of regressors, each centred and of mean square 1."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse import csr_array

from ....solvers.subspace import by_qr, subspace_iteration
from ...records import record
from .coders import Coder, Labels, Quantity, numbers_in

_MAX_BENT = 16  # quantities; more are taken for an embedding, whose coordinates act together
_WIDEST = 128  # of a block; a wider one gives way to its principal components
_POWER_STEPS = 4
_CONSTANT = 1e-9  # the deviation of a coded feature that is only rounding


@record("encoder")
@dataclass(frozen=True, eq=False)
class Encoder:
    coders: dict[str, Coder]

    def encode(self, frame: pd.DataFrame, name: str) -> csr_array:
        if lacking := [x for x in self.coders if x not in frame.columns]:
            raise ValueError(f"{name} lacks the column {lacking[0]!r}, which the fit used")
        parts = [coder.encode(frame[x]) for x, coder in self.coders.items()]
        return scipy.sparse.hstack(parts, format="csr")


class Design(NamedTuple):
    """`regressors = (encoder.encode(frame) - centre) @ projection`, or zero with no line."""

    encoder: Encoder
    centre: np.ndarray
    projection: np.ndarray
    blocks: np.ndarray  # the number of each regressor's block
    regressors: np.ndarray


def design_of(frame: pd.DataFrame, labels: pd.Index, name: str) -> Design | None:
    """The design of the rows or columns with these labels; None if no feature varies."""
    lines = frame.index.get_indexer(labels)
    frame = frame.iloc[lines[lines >= 0]]
    coders, groups = _coders(frame)
    if not coders:
        return None
    encoder = Encoder(coders)
    coded = encoder.encode(frame, name)
    centre, numbers = coded.mean(0), pd.factorize(np.array(groups))[0]
    maps = []
    for number in range(numbers.max() + 1):
        own = np.flatnonzero(numbers == number)
        axes = _axes(coded[:, own], centre[own])
        maps.append(np.zeros((len(centre), axes.shape[1])))
        maps[-1][own] = axes
    projection = np.hstack(maps)
    if not projection.size:
        return None
    regressors = np.zeros((len(labels), projection.shape[1]), np.float32)
    regressors[lines >= 0] = coded @ projection - centre @ projection
    blocks = np.arange(len(maps)).repeat([x.shape[1] for x in maps])
    return Design(encoder, centre, projection, blocks, regressors)


def _coders(frame: pd.DataFrame) -> tuple[dict[str, Coder], list[str]]:
    """A coder for each column that varies, and the block of each number that they give."""
    numbers = {name: numbers_in(frame[name]) for name in frame.columns}
    seen = {name: x[~np.isnan(x)] for name, x in numbers.items() if x is not None}
    levels = {name: len(np.unique(x)) for name, x in seen.items()}
    bends = sum(count > 2 for count in levels.values()) <= _MAX_BENT
    coders: dict[str, Coder] = {}
    groups: list[str] = []
    for name in frame.columns:
        if name not in seen or (levels[name] == 1 and len(seen[name]) < len(frame)):
            if (labels := Labels.of(frame[name])).width:  # a lone value marks what has it
                coders[name] = labels
                groups += [f"labels of {name}"] * labels.width
        elif levels[name] > 1:
            coders[name] = quantity = Quantity.of(seen[name], bends=bends)
            line = "yes/no" if levels[name] == 2 else f"line of {name}" if bends else "lines"
            groups += [line] + [f"bends of {name}"] * (quantity.width - 1)
    return coders, groups


def _axes(block: csr_array, centre: np.ndarray) -> np.ndarray:
    """The axes that take the centred block to at most `_WIDEST` columns of mean square 1."""
    if block.shape[1] <= _WIDEST:
        axes = np.eye(block.shape[1])
    else:
        guess = np.random.default_rng(0).standard_normal((block.shape[1], _WIDEST))
        axes, _ = subspace_iteration(
            lambda x: block.T @ (block @ x - centre @ x), guess, _POWER_STEPS, by_qr
        )
    size = np.sqrt(np.mean((block @ axes - centre @ axes) ** 2))
    return axes / size if size > _CONSTANT else axes[:, :0]
