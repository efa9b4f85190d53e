"""Long files: one line for each entry, with its row, its column and its value."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from .entries import Entries
from .grid import Options, counted, listed, matches
from .header import COLUMN_NAMES, ROW_NAMES, is_named
from .layout import Layout, find_layout
from .matrices import dense_entries, without_markers
from .sheets import stored_index
from .sources import FilePath, lay_out, naming, open_source
from .values import Vocabulary, read_values

_VALUE_NAMES = "value|val|rating|score|vote|answer|star|count|play|label|data"
_ROLES = {"row": ROW_NAMES, "column": COLUMN_NAMES, "value": _VALUE_NAMES}


def load_entries(path: FilePath, options: Options) -> tuple[Entries, list[str]]:
    """The entries, and notes on how the file was understood."""
    with naming(path):
        source = _open_long(path, options, 3)
        if isinstance(source, Entries):
            return replace(source, values=without_markers(source.values, options)), []
        layout, (row, col, value) = source, _choose_columns(source, options, 3)
        codes, words = layout.grid.value_cells(value, layout.body)
        values = read_values(
            codes,
            Vocabulary(words, options),
            layout.grid.separator,
            lambda i, _: layout.where(i, value),
        )
        (rows, row_labels), (cols, col_labels) = _labels(layout, row), _labels(layout, col)
        entries = Entries(rows, cols, values.numbers[:, 0], row_labels, col_labels)
        guessed = options.columns is None and len(layout.names) > 3
        if guessed and entries.shape == (1, 1) and len(rows) > 1:
            raise ValueError(
                f"{layout.name(row)} and {layout.name(col)} never change, so they cannot be the "
                "row and the column; choose other `columns`"
            )
        notes = layout.notes + values.notes + _look_alikes(row_labels) + _look_alikes(col_labels)
        return entries, notes


def load_pairs(
    path: FilePath, options: Options, fitted: tuple[pd.Index, pd.Index]
) -> tuple[pd.Index, pd.Index, list[str]]:
    """The row and column label of each line, and notes on how the file was understood."""
    with naming(path):
        source = _open_long(path, options, 2)
        if isinstance(source, Entries):
            return source.row_labels[source.rows], source.col_labels[source.cols], []
        layout = _settle_header(source, options, fitted)
        names = [str(labels.name) for labels in fitted]
        if options.columns is None and len(set(names) & set(layout.names)) == 2:
            options = replace(options, columns=names)
        chosen = _choose_columns(layout, options, 2)
        rows, cols = (labels[codes] for codes, labels in (_labels(layout, j) for j in chosen))
        return rows, cols, layout.notes


def _settle_header(layout: Layout, options: Options, fitted: tuple[pd.Index, pd.Index]) -> Layout:
    """Pairs have no values to tell a header by, but the fitted labels and their names can."""
    if options.header is not None or layout.grid.names is not None:
        return layout
    if any(layout.names):
        if not any(name in labels for name, labels in zip(layout.names, fitted, strict=False)):
            return layout
        header: bool | int = False
    else:
        _, first = layout.grid.cells(range(len(layout.names)), layout.body[:1])
        if not {labels.name for labels in fitted} <= set(first.to_pylist()):
            return layout
        header = int(layout.grid.lines[layout.body[0]])
    return find_layout(layout.grid, replace(options, header=header), wide=False)


def _open_long(path: FilePath, options: Options, count: int) -> Entries | Layout:
    source = open_source(path, options)
    if isinstance(source, np.ndarray):
        ids = source[:, :2]
        is_list = count <= source.shape[1] <= 4 and np.all((ids == np.round(ids)) & (ids >= 0))
        if not is_list and options.columns is None:
            return dense_entries(source)
        source = pa.table(list(source.T), names=[""] * source.shape[1])
    if isinstance(source, Entries):
        if options.columns is not None:
            raise ValueError("`columns` does not apply to a sparse matrix")
        return source
    if isinstance(source, pa.Table):  # pandas stores its index last
        index = [source.column_names.index(name) for name in stored_index(source)]
        source = source.select(index + [j for j in range(source.num_columns) if j not in index])
    return lay_out(source, options, wide=False)


def _choose_columns(layout: Layout, options: Options, count: int) -> list[int]:
    roles = list(_ROLES)[:count]
    if options.columns is None:
        chosen = _usual_columns(layout, count)
        if len(layout.names) > 8 and not is_named(layout.names[chosen[1]], COLUMN_NAMES):
            warnings.warn(
                f"only {count} of {len(layout.names):,} columns are read; name them with "
                "`columns`, or read a wide table with `lrr complete` or `read_table`",
                stacklevel=2,
            )
    elif len(chosen := layout.find(options.columns, "columns")) != count:
        raise ValueError(f"`columns` takes {count} columns, in the order {', '.join(roles)}")
    used = [f"{role} = {layout.name(j)}" for role, j in zip(roles, chosen, strict=True)]
    layout.notes.append(f"used: {', '.join(used)}")
    if rest := [layout.name(j) for j in range(len(layout.names)) if j not in chosen]:
        layout.notes.append(f"ignored: {listed(rest)}")
    return chosen


def _usual_columns(layout: Layout, count: int) -> list[int]:
    """The first columns, unless the header shows that the entries are in others."""
    names = layout.names
    free = list(range(len(names)))
    while len(free) > count and _is_margin(layout, free[0]):
        free.pop(0)
    if len(free) < count:
        raise ValueError(
            f"{layout.grid.where(layout.body[0])} has {counted(len(free), 'column')}, and "
            f"{', '.join(list(_ROLES)[:count])} are needed; if it has more, set `separator`"
        )
    row, col, value = (
        next((j for j in free if is_named(names[j], role)), None) for role in _ROLES.values()
    )
    if row is not None and col is not None and {row, col} != set(free[:2]):
        free = [row, col] + [j for j in free if j not in (row, col)]
    if value is not None and value in free[3:] and not is_named(names[free[2]], _VALUE_NAMES):
        free.insert(2, value)
    return free[:count]


def _is_margin(layout: Layout, column: int) -> bool:
    """Whether a column is empty, or the index that pandas or R put before the data."""
    name = layout.names[column]
    codes, words = layout.grid.cells([column], layout.body[:1000])
    is_index = name.startswith(("Unnamed: ", "__index_level")) or (not name and any(layout.names))
    is_empty = not name and bool(matches(words, "").all())
    return is_empty or (is_index and len(words) == len(codes))


def _look_alikes(labels: pd.Index) -> list[str]:
    folded = labels.str.lower()
    if folded.equals(labels) or folded.is_unique:
        return []
    return [f"different labels, though alike: {listed(labels[folded.duplicated(keep=False)])}"]


def _labels(layout: Layout, column: int) -> tuple[np.ndarray, pd.Index]:
    codes, words = layout.grid.cells([column], layout.body)
    if (blank := matches(words, "")).any():
        where = layout.where(int(blank[codes[:, 0]].argmax()), column)
        raise ValueError(
            f"{where}: the label is empty; fill it in, remove the line, or choose other `columns`"
        )
    return codes[:, 0], pd.Index(words.to_pandas(), name=layout.names[column] or None)
