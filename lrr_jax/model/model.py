"""A fitted matrix, asked by the user's own labels."""

import dataclasses
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from ..data.convert import has_labels, to_entries
from ..data.entries import Entries
from ..data.limits import MAX_CELLS
from ..kernels import FLATTENING
from ..problems.checks import positive_integer
from ..solvers.result import Status
from ..solvers.variational.gaussians import BIASES
from .estimate import Estimate
from .labels import flatten, locate
from .new_rows import with_new_rows
from .scaling import Scaling
from .storage import Contents, read_model, write_model

_BLOCK = 1 << 21  # cells predicted at a time: the speed of a matrix product against its memory


class _Cells(NamedTuple):
    """The standardised predictions for some cells."""

    cols: np.ndarray  # positions
    means: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `fit` and `load` return: an offset, biases and a low-rank part, with uncertainty.

    Attributes:
        rank: How many components the data support, besides the offset and the biases.
        status: Why the fit stopped.
        iterations: The sweeps that it took, or the outer iterations with `method="svrg"`.
        method: The `method` given to `fit`.

    >>> from lrr_jax import fit
    >>> table = np.outer([1.0, 2, 3, 4, 5, 6], [1.0, 3, 2, 5, 4])
    >>> table[3, 2] = np.nan
    >>> model = fit(pd.DataFrame(table, columns=list("abcde")))
    >>> print(model.predict(3, "c").round(3), model.known(3, ["c", "z"]))
    8.0 [ True False]
    >>> model.complete().loc[3].round(3).tolist()
    [4.0, 12.0, 8.0, 20.0, 16.0]
    >>> model.transform([[7, 21, None, 35, 28]]).round(3)
    array([[ 7., 21., 14., 35., 28.]])
    >>> model.top_k(3, 1).round(3)
       row column  score
    0    3      c    8.0
    """

    rank: int
    status: Status
    iterations: int
    method: str
    _entries: Entries
    _estimate: Estimate
    _scaling: Scaling
    _bounds: tuple[float, float] | None
    _labelled: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self._entries.shape

    @property
    def row_labels(self) -> pd.Index:
        return self._entries.row_labels

    @property
    def col_labels(self) -> pd.Index:
        return self._entries.col_labels

    @property
    def binary(self) -> bool:
        """Whether the values are yes/no answers."""
        return self._scaling.binary

    @property
    def units(self) -> Literal["shared", "mixed"]:
        """Whether the columns were standardised together, or each on its own."""
        return "mixed" if self._scaling.mixed else "shared"

    @property
    def column_noise(self) -> pd.Series | None:
        """The deviation of the noise in each column, in its own unit; None for yes/no answers."""
        if self.binary:
            return None
        cols = np.arange(self.shape[1])
        noise = np.sqrt(self._noise_variance(cols)) * self._scaling.at(cols).spread
        return pd.Series(noise, self.col_labels, dtype=float, name="noise")

    @property
    def noise(self) -> float | None:
        """The root mean square of `column_noise` over the observed cells."""
        if (columns := self.column_noise) is None:
            return None
        top = columns.max()  # dividing by it keeps the squares in range
        _, counts = self._entries.counts
        return float(top * np.average((columns / top) ** 2, weights=counts) ** 0.5)

    @property
    def factors(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Coordinates of the rows and of the columns on the `rank` components, strongest first.

        `u @ v.T` is the fit less its offset and biases: in the data's units, or in log odds.
        """
        axes = self._estimate.principal(self.rank)
        u = axes.rows.mean[axes.row_slots[:-1], BIASES:]
        v = axes.cols.mean[axes.col_slots[:-1], BIASES:]
        if not self.binary:
            v = v * self._scaling.at(np.arange(len(v))).spread.reshape(-1, 1)
        return pd.DataFrame(u, self.row_labels), pd.DataFrame(v, self.col_labels)

    def predict(self, rows: Any, cols: Any, *, return_std: bool = False) -> Any:
        """The value of each cell `(rows[n], cols[n])`; for yes/no data, the likelier answer.

        Args:
            rows, cols: Labels, which broadcast like arrays.
            return_std: Also give the deviation of a new observation of the cell, noise included.

        Returns:
            The values, or `(values, deviations)`. Where `known` is false, the offset and any known
            bias stand in.
        """
        cols, means, variances = self._cells(rows, cols, return_std)
        values = self._values(means, cols)[()]
        if not return_std:
            return values
        if self.binary:
            variances = 4 * _chance(means, variances) * _chance(-means, variances)
        else:
            variances += self._noise_variance(cols)
        return values, (np.sqrt(variances) * self._scaling.at(cols).spread)[()]

    def predict_proba(self, rows: Any, cols: Any) -> Any:
        """The probability of a yes in each cell `(rows[n], cols[n])`.

        Args:
            rows, cols: Labels, which broadcast like arrays.

        Returns:
            The probabilities, averaged over the uncertainty of the fit.
        """
        if not self.binary:
            raise ValueError("predict_proba needs yes/no data; use predict(..., return_std=True)")
        cells = self._cells(rows, cols, variance=True)
        return _chance(cells.means, cells.variances)[()]

    def known(self, rows: Any, cols: Any) -> Any:
        """Which cells the fit has information on.

        Args:
            rows, cols: Labels, which broadcast like arrays.

        Returns:
            For each cell, whether the fit saw a value in its row and a value in its column.
        """
        i, j = self._locate(rows, cols)
        row_slots, col_slots = self._estimate.row_slots, self._estimate.col_slots
        return (row_slots[i] < row_slots[-1]) & (col_slots[j] < col_slots[-1])

    def complete(self) -> Any:
        """Fill every gap of the data, leaving the observed cells untouched.

        Returns:
            A frame if the data had labels, and otherwise an array.
        """
        _check_size(*self.shape)
        entries = self._entries
        table = np.empty(self.shape, entries.values.dtype)
        for part, means, _ in self._blocks(np.arange(len(table)), variance=False):
            table[part] = self._values(means, np.arange(self.shape[1]))
        table[entries.rows, entries.cols] = entries.values
        if self._labelled:
            return pd.DataFrame(table, self.row_labels, self.col_labels, copy=False)
        return table

    def transform(self, new_rows: Any) -> Any:
        """Fill the gaps of rows that the fit has not seen, leaving the model as it is.

        Args:
            new_rows: Any form that `fit` takes. Labelled columns are matched by label.

        Returns:
            The rows with the model's columns; a frame if `new_rows` has labels.
        """
        labelled = has_labels(new_rows)
        entries = self._aligned(to_entries(new_rows), labelled)
        _check_size(*entries.shape)
        low, high = (self._scaling.centre + s * self._scaling.spread for s in (-1, 1))
        if self.binary and (odd := (entries.values < low) | (entries.values > high)).any():
            raise ValueError(f"the answers are {low:g} and {high:g}, not {entries.values[odd][0]}")
        estimate = with_new_rows(self._estimate, entries, self._scaling)
        new = dataclasses.replace(self, _entries=entries, _estimate=estimate, _labelled=labelled)
        return new.complete()

    def top_k(self, rows: Any, k: int = 10) -> pd.DataFrame:
        """The columns with the highest prediction among those that a row has not observed.

        Args:
            rows: One label or several.
            k: How many columns to give for each row; fewer if it has fewer unobserved ones.

        Returns:
            A frame of `row`, `column` and `score`, best first within each row. For yes/no data the
            score is the probability.
        """
        k = min(positive_integer("k", k), self.shape[1])
        asked, _ = flatten(rows, self.row_labels)
        positions, cols = locate(asked, self.row_labels, "row"), np.arange(self.shape[1])
        starts = np.searchsorted(self._entries.rows, np.add.outer(positions, [0, 1]).astype("i4"))
        best, scores = np.empty((len(asked), k), int), np.empty((len(asked), k))
        for part, means, variances in self._blocks(positions, self.binary):
            centre, spread = self._scaling.at(cols)
            block = _chance(means, variances) if self.binary else centre + spread * means
            for row, (first, last) in zip(block, starts[part], strict=True):
                row[self._entries.cols[first:last]] = -np.inf
            top = np.sort(np.argpartition(block, -k)[:, -k:])
            order = np.argsort(-np.take_along_axis(block, top, 1), kind="stable")
            best[part] = np.take_along_axis(top, order, 1)
            scores[part] = np.take_along_axis(block, best[part], 1)
        unseen = scores > -np.inf
        return pd.DataFrame(
            {
                "row": asked.to_flat_index().repeat(unseen.sum(1)),
                "column": self.col_labels.to_flat_index()[best[unseen]],
                "score": np.clip(scores[unseen], *self._bounds or (-np.inf, np.inf)),
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, its labels and its observed cells to one file, whole or not at all.

        Args:
            path: The file, which `load` reads.
        """
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        write_model(Contents(*fields), path)

    def __repr__(self) -> str:
        if (columns := self.column_noise) is None:
            noise = "yes/no answers"
        elif self._scaling.mixed:
            noise = f"noise {columns.min():.3g} to {columns.max():.3g} by column"
        else:
            noise = f"noise {self.noise:.3g}"
        ending = self.status.name.lower().replace("_", " ")
        steps = "sweep" if self.method == "variational" else "SVRG iteration"
        return (
            f"Model({self.shape[0]:,} x {self.shape[1]:,}, {len(self._entries.values):,} observed, "
            f"rank {self.rank}, {noise}, {ending} after {self.iterations} {steps}"
            f"{'s' * (self.iterations != 1)})"
        )

    def _locate(self, rows: Any, cols: Any) -> tuple[np.ndarray, ...]:
        i, j = locate(rows, self.row_labels, "row"), locate(cols, self.col_labels, "column")
        try:
            return np.broadcast_arrays(i, j)
        except ValueError:
            raise ValueError(f"rows and cols do not pair up: shapes {i.shape}, {j.shape}") from None

    def _cells(self, rows: Any, cols: Any, variance: bool) -> _Cells:
        i, j = self._locate(rows, cols)
        means, variances = self._estimate.at(i.ravel(), j.ravel(), variance)
        return _Cells(j, means.reshape(j.shape), variances.reshape(j.shape))

    def _noise_variance(self, cols: np.ndarray) -> np.ndarray:
        return self._estimate.noise[self._estimate.col_slots[cols]]

    def _blocks(
        self, rows: np.ndarray, variance: bool
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Standardised means and variances of whole rows, a few at a time."""
        step = max(1, _BLOCK // self.shape[1])
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            yield part, *self._estimate.grid(rows[part], variance)

    def _values(self, means: np.ndarray, cols: np.ndarray) -> np.ndarray:
        centre, spread = self._scaling.at(cols)
        values = centre + spread * (np.where(means > 0, 1, -1) if self.binary else means)
        return np.asarray(np.clip(values, *self._bounds) if self._bounds else values)

    def _aligned(self, new: Entries, labelled: bool) -> Entries:
        """`new` with the model's columns."""
        if labelled and not new.col_labels.equals(self.col_labels):
            cols = locate(new.col_labels, self.col_labels, "column")
            if (cols < 0).any():
                unknown = new.col_labels[cols < 0].tolist()
                raise ValueError(
                    f"the model lacks {len(unknown)} column(s), such as {unknown[0]!r}"
                )
            new = dataclasses.replace(new, cols=cols[new.cols], col_labels=self.col_labels)
            return to_entries(new)
        if new.shape[1] != self.shape[1]:
            raise ValueError(f"the new rows have {new.shape[1]} columns, not {self.shape[1]}")
        return new


def load(path: str | os.PathLike[str]) -> Model:
    """Read a file that `Model.save` wrote. No code in the file is ever run.

    Args:
        path: The file. A truncated, foreign or newer one raises a `ValueError`.

    Returns:
        The `Model`, which answers exactly as the saved one did.

    >>> import tempfile
    >>> from lrr_jax import fit
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit(np.outer([1.0, 2, 3, 4, 5, 6], [1.0, 3, 2, 5, 4])).save(f"{folder}/model.lrr")
    ...     load(f"{folder}/model.lrr").shape
    (6, 5)
    """
    return Model(*read_model(path))


def _chance(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The logistic function averaged over a Gaussian, by MacKay's probit approximation."""
    return np.asarray(expit(means / np.sqrt(1 + FLATTENING * variances)))


def _check_size(rows: int, cols: int) -> None:
    if rows * cols > MAX_CELLS:
        raise ValueError(
            f"a dense {rows:,} x {cols:,} matrix would take {rows * cols * 8 / 1e9:,.0f} GB, over "
            f"the limit of {MAX_CELLS:,} cells; ask for cells with predict or top_k instead"
        )
