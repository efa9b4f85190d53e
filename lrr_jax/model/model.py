"""A fitted matrix, asked by the user's own labels."""

import dataclasses
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..data.convert import has_labels, to_entries
from ..data.entries import Entries
from ..problems.checks import positive_integer
from ..solvers.result import Status
from ..solvers.variational.gaussians import BIASES, COLS, ROWS
from .bounds import Bounds, bounds_at
from .estimate import Estimate
from .labels import flatten, locate
from .low_rank import LowRank, check_size
from .new_rows import aligned, check_answers, misleading, with_new_rows
from .scaling import Scaling
from .storage import Contents, write_model
from .sweeping import checked_seed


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
    _bounds: Bounds | None
    _labelled: bool
    _suspects: np.ndarray  # positions among the entries
    _oriented: bool = True  # whether the signs of the factors follow a rule

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 0.1.0 lacks the last two fields."""
        vars(self).update({"_suspects": np.zeros(0, int), "_oriented": False} | state)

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
    def ordered(self) -> bool:
        """Whether the rows were taken to follow each other in time."""
        return False

    @property
    def period(self) -> float | None:
        """After how many steps of time the rows' pattern repeats, if it does."""
        return None

    @property
    def kinds(self) -> pd.Series:
        """The kind of each column, as detected or given."""
        return pd.Series("yes/no" if self.binary else "number", self.col_labels, name="kind")

    @property
    def suspects(self) -> pd.DataFrame:
        """The `row`, `column` and `value` of each cell that was left out as a likely mistake."""
        entries, which = self._entries, self._suspects
        rows = entries.row_labels.to_flat_index()[entries.rows[which]]
        cols = entries.col_labels.to_flat_index()[entries.cols[which]]
        return pd.DataFrame({"row": rows, "column": cols, "value": entries.values[which]})

    @property
    def column_noise(self) -> pd.Series | None:
        """The deviation of the noise in each column, in its own unit; None for yes/no answers."""
        if self.binary:
            return None
        cols = self._low_rank.cols
        noise = np.sqrt(self._low_rank.noise_variance(cols)) * self._scaling.at(cols).spread
        return pd.Series(noise, self._entries.col_labels, dtype=float, name="noise")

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
        if self._oriented:  # a component's sign is arbitrary, so let its large loadings decide
            signs = np.where((v**3).sum(0) < 0, -1, 1).astype(v.dtype)
            u, v = u * signs, v * signs
        if not self.binary:
            v = v * self._scaling.at(np.arange(len(v))).spread.reshape(-1, 1)
        return pd.DataFrame(u, self.row_labels), pd.DataFrame(v, self._entries.col_labels)

    @property
    def biases(self) -> tuple[pd.Series, pd.Series]:
        """The level of each row, and that of each column with the offset in it.

        They are in the data's units, or in log odds. If `units` is `"mixed"`, a row's bias counts
        in deviations of each column.
        """
        axes, labels = self._estimate.principal(self.rank), self._entries.col_labels
        rows = axes.rows.mean[axes.row_slots[:-1], COLS]
        cols = axes.cols.mean[axes.col_slots[:-1], ROWS]
        if not self.binary:
            centre, spread = self._scaling.at(np.arange(len(cols)))
            rows, cols = rows if self._scaling.mixed else spread * rows, centre + spread * cols
        return pd.Series(rows, self.row_labels, name="bias"), pd.Series(cols, labels, name="bias")

    def predict(self, rows: Any, cols: Any, *, return_std: bool = False) -> Any:
        """The value of each cell `(rows[n], cols[n])`; for yes/no data, the likelier answer.

        Args:
            rows, cols: Labels, which broadcast like arrays.
            return_std: Also give the deviation of a new observation of the cell, noise included.

        Returns:
            The values, or `(values, deviations)`. Where `known` is false, the offset and any known
            bias stand in.
        """
        values, deviations = self._low_rank.at(*self._locate(rows, cols), return_std)
        return (values[()], deviations[()]) if return_std else values[()]

    def predict_proba(self, rows: Any, cols: Any) -> Any:
        """The probability of a yes in each cell `(rows[n], cols[n])`.

        Args:
            rows, cols: Labels, which broadcast like arrays.

        Returns:
            The probabilities, averaged over the uncertainty of the fit.
        """
        if not self.binary:
            raise ValueError("predict_proba needs yes/no data; use predict(..., return_std=True)")
        return self._low_rank.chances(*self._locate(rows, cols))[()]

    def probabilities(self, rows: Any, col: Any) -> pd.DataFrame:
        """The probability of each level of a category, a yes/no column or an ordered answer.

        Args:
            rows: One label or several.
            col: The column's label.

        Returns:
            A frame with these rows, and a column for each level.
        """
        asked, _ = flatten(rows, self.row_labels)
        if (j := locate(col, self.col_labels, "column")).ndim or j < 0:
            raise ValueError(f"col must be the label of one column of the model, not {col!r}")
        chances, levels = self._probabilities(locate(asked, self.row_labels, "row"), int(j))
        return pd.DataFrame(chances, asked, levels)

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

    def complete(self, *, means: bool = False) -> Any:
        """Fill every gap of the data, leaving the observed cells untouched.

        Args:
            means: Fill whole numbers and yes/no answers with their means too, as floats.

        Returns:
            A frame with the data's labels and types if it had labels, and otherwise an array.
        """
        check_size(*self._entries.shape)
        table = np.empty(self.shape, self._entries.values.dtype)
        self._low_rank.fill(table, means)
        return self._with_observed(table)

    def transform(self, new_rows: Any, *, means: bool = False) -> Any:
        """Fill the gaps of rows that the fit has not seen, leaving the model as it is.

        Args:
            new_rows: Any form that `fit` takes. Labelled columns are matched by label.
            means: As for `complete`.

        Returns:
            The rows with the model's columns; a frame if `new_rows` has labels.
        """
        labelled = has_labels(new_rows)
        entries = aligned(to_entries(new_rows), self.col_labels, labelled)
        check_size(*entries.shape)
        check_answers(entries.values, self._scaling)
        return self._with_rows(entries, labelled).complete(means=means)

    def sample(self, count: int, *, seed: int = 0) -> list[Any]:
        """Draw completed tables, for multiple imputation. `pool` joins the analyses of them.

        The draws carry the noise of each cell and the uncertainty of the model's parameters.

        Args:
            count: How many tables to draw. Twenty are usually enough.
            seed: The same seed gives the same tables.

        Returns:
            The tables, each in the form that `complete` gives.
        """
        check_size(*self._entries.shape)
        rng = np.random.default_rng(checked_seed(seed))
        return list(self._draws(positive_integer("count", count), rng))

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
        positions = locate(asked, self.row_labels, "row")
        starts = np.searchsorted(self._entries.rows, np.add.outer(positions, [0, 1]).astype("i4"))
        best, scores = np.empty((len(asked), k), int), np.empty((len(asked), k))
        for part, block in self._scores(positions):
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
                "score": np.clip(scores[unseen], *bounds_at(self._bounds, best[unseen])),
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, its labels and its observed cells to one file, whole or not at all.

        Args:
            path: The file, which `load` reads.
        """
        write_model(self._contents(), path)

    def __repr__(self) -> str:
        ending = self.status.name.lower().replace("_", " ")
        steps = "sweep" if self.method == "variational" else "SVRG iteration"
        return (
            f"Model({self.shape[0]:,} x {self.shape[1]:,}, {self._observed_count():,} observed, "
            f"rank {self.rank}, {self._description()}, {ending} after {self.iterations} {steps}"
            f"{'s' * (self.iterations != 1)})"
        )

    @property
    def _low_rank(self) -> LowRank:
        return LowRank(self._estimate, self._scaling, self._bounds)

    def _description(self) -> str:
        if (columns := self.column_noise) is None:
            return "yes/no answers"
        if self._scaling.mixed:
            columns = columns[self._entries.counts[1] > 0]
            return f"noise {columns.min():.3g} to {columns.max():.3g} by column"
        return f"noise {self.noise:.3g}"

    def _observed_count(self) -> int:
        return len(self._entries.values)

    def _contents(self) -> Contents:
        return Contents(*(getattr(self, field.name) for field in dataclasses.fields(Model)))

    def _locate(self, rows: Any, cols: Any) -> tuple[np.ndarray, np.ndarray]:
        i, j = locate(rows, self.row_labels, "row"), locate(cols, self.col_labels, "column")
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise ValueError(f"rows and cols do not pair up: shapes {i.shape}, {j.shape}") from None
        return i, j

    def _scores(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        return self._low_rank.scores(rows)

    def _probabilities(self, i: np.ndarray, j: int) -> tuple[np.ndarray, pd.Index]:
        if not self.binary:
            raise ValueError("the model's columns are numbers, which have no levels")
        yes = self._low_rank.chances(i, np.full_like(i, j))
        levels = self._scaling.centre + self._scaling.spread * np.array([-1, 1])
        return np.column_stack([1 - yes, yes]), pd.Index(levels)

    def _draws(self, count: int, rng: np.random.Generator) -> Iterator[Any]:
        for _ in range(count):
            yield self._with_observed(self._low_rank.drawn(rng).astype(self._entries.values.dtype))

    def _with_observed(self, table: np.ndarray) -> Any:
        entries = self._entries
        table[entries.rows, entries.cols] = entries.values
        if self._labelled:
            return pd.DataFrame(table, self.row_labels, self.col_labels, copy=False)
        return table

    def _with_rows(self, entries: Entries, labelled: bool) -> "Model":
        """The low-rank model with these rows in place of its own."""
        telling = entries.without(misleading(entries, self._entries, self._scaling))
        estimate = with_new_rows(self._estimate, telling, self._scaling)
        new = self._contents()._replace(entries=entries, estimate=estimate, labelled=labelled)
        return Model(*new._replace(suspects=np.zeros(0, int)))
