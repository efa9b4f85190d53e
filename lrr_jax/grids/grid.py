"""The result of `run_grid`."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..problems.checks import check_shape
from .axes import place_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_BARE = "value"  # the name of what a trial returns, if that is one array


class Grid:
    """What `run_grid` found.

    Attributes:
        axes: for each name, the labels of its settings.
        count: the trials in each cell.
    """

    def __init__(
        self, axes: dict[str, list[Any]], count: int, cells: np.ndarray, surplus: np.ndarray
    ) -> None:
        self.axes, self.count = axes, count
        self._cells, self._surplus = cells, surplus

    def __repr__(self) -> str:
        sides = [f"{len(labels)} {name}" for name, labels in self.axes.items()]
        return f"Grid({' x '.join([*sides, f'{self.count} trials'])}: {', '.join(self._names())})"

    @cached_property
    def results(self) -> Any:
        """What the trial returns, with the grid's axes and that of the trials before each array's.

        What differs in shape between cells, as factors do between ranks, is an array of objects
        with one for each cell.
        """
        if len(set(map(jax.tree.structure, self._cells.flat))) > 1:
            return self._cells
        return jax.tree.map(self._stacked, *self._cells.flat)

    def select(self, /, **labels: Any) -> "Grid":
        """The part of the grid at these labels, without their axes; as in `select(rank=2)`."""
        index: dict[str, Any] = dict.fromkeys(self.axes, slice(None))
        for name, given in labels.items():
            if name not in self.axes:
                raise ValueError(f"the grid has no axis {name!r}, only {list(self.axes)}")
            index[name] = place_of(given, name, self.axes[name])
        axes, where = (
            {k: x for k, x in self.axes.items() if k not in labels},
            (*index.values(), ...),
        )
        return Grid(axes, self.count, self._cells[where], self._surplus[where])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each trial, and columns for the axes, `trial` and each result.

        A result that has the name of an earlier column, such as `rank`, becomes `result.rank`.
        """
        import pandas as pd

        places = np.indices((*self._cells.shape, self.count)).reshape(len(self.axes) + 1, -1)
        columns = {
            name: pd.Series(labels).take(place).array
            for (name, labels), place in zip(self.axes.items(), places, strict=False)
        }
        columns["trial.number" if "trial" in columns else "trial"] = places[-1]
        cells = [dict(named_leaves(x)) for x in self._cells.flat]
        for name in self._names():
            parts = [x.get(name, np.full(self.count, np.nan)) for x in cells]
            are_numbers = all(x.ndim == 1 for x in parts)
            column = np.concatenate(parts) if are_numbers else [y for x in parts for y in x]
            columns[f"result.{name}" if name in columns else name] = column
        return pd.DataFrame(columns)

    def plot(
        self,
        value: str | Callable[[Any], Any] | None = None,
        *,
        shape: tuple[int, int] | None = None,
        ax: "Axes | None" = None,
        **style: Any,
    ) -> "Axes":
        """A heat map, with the first axis across and the second upwards.

        It shows the share of trials where `value` is true, or else its median. A curve marks where
        the observations are as many as the degrees of freedom.

        Args:
            value: the name of a result, or a function from a cell's results to a number for each
                trial. By default the only result, or the only one that is true or false.
            shape: that of the matrix, for the curve, if the trial calls none of the generators.
                The grid must then have the axes `size` and `rank`.
            ax: where to draw; by default in a new figure.
            style: for Matplotlib's `pcolormesh`, such as `cmap` or `vmax`.

        Returns:
            Matplotlib's axes.
        """
        from .heat_map import draw_heat_map

        shown = {name: labels for name, labels in self.axes.items() if len(labels) > 1}
        shown = self.axes if len(self.axes) <= 2 else shown
        if not 1 <= len(shown) <= 2:
            raise ValueError(
                f"a heat map has one or two axes, and this grid has {list(self.axes)};"
                " fix the others with select"
            )
        name, values = self._values(value)
        surplus = self._surplus if shape is None else self._surplus_of(shape)
        sides = [len(labels) for labels in shown.values()]
        values, surplus = values.reshape(*sides, self.count), surplus.reshape(sides)
        return draw_heat_map(shown, name, values, surplus, ax, style)

    def _names(self) -> list[str]:
        return list({name: None for x in self._cells.flat for name, _ in named_leaves(x)})

    def _stacked(self, *arrays: np.ndarray) -> np.ndarray:
        if len({x.shape for x in arrays}) == 1:
            return np.stack(arrays).reshape(*self._cells.shape, *arrays[0].shape)
        return np.fromiter(arrays, object).reshape(self._cells.shape)

    def _values(self, value: str | Callable[[Any], Any] | None) -> tuple[str, np.ndarray]:
        """What to call them, and one real number for each trial."""
        if callable(value):
            name = getattr(value, "__name__", "").replace("<lambda>", "")
            found = [np.asarray(value(x)) for x in self._cells.flat]
        else:
            cells = [dict(named_leaves(x)) for x in self._cells.flat]
            usable = [k for k in cells[0] if all(self._is_drawable(x.get(k)) for x in cells)]
            flags = [k for k in usable if cells[0][k].dtype == bool]
            (name, *rivals) = [value] if value is not None else flags or usable or [""]
            if rivals or name not in usable:
                raise ValueError(f"value must be one of {usable}, or a function of the results")
            found = [x[name] for x in cells]
        if not all(map(self._is_drawable, found)):
            raise ValueError(f"value must give one real number for each of {self.count} trials")
        return "" if name == _BARE else name, np.stack(found)

    def _is_drawable(self, x: np.ndarray | None) -> bool:
        return x is not None and x.shape == (self.count,) and x.dtype.kind in "biuf"

    def _surplus_of(self, shape: tuple[int, int]) -> np.ndarray:
        if not {"size", "rank"} <= set(self.axes):
            raise ValueError(f"shape needs the axes 'size' and 'rank', not {list(self.axes)}")
        places = dict(zip(self.axes, np.indices(self._cells.shape), strict=True))
        size, rank = (np.take(self.axes[name], places[name]) for name in ("size", "rank"))
        return size - rank * (sum(check_shape(shape)) - rank)


def named_leaves(results: Any) -> list[tuple[str, np.ndarray]]:
    """With names such as `error`, `factors.u` or, in a plain tuple, `0`."""
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or _BARE, x)
        for path, x in jax.tree.leaves_with_path(results)
    ]
