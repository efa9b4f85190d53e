"""Long files: one line for each entry, with its row, its column and its value."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ..data.convert import dense_entries
from ..data.entries import Entries
from ..data.limits import check_columns
from ..data.messages import listed
from .formats.npy import arrow_column
from .grid import Options, matches
from .long_cells import column_labels, column_values, without_totals
from .long_columns import ROLES, choose_columns
from .matrices import without_markers
from .pieces.gathering import Gathered, release_memory
from .pieces.opening import open_long, open_whole
from .pieces.passes import Pieces, read_pieces
from .sources import Cells, FilePath, lay_out, naming
from .table_layout import Layout, find_layout

WHOLE_WITH_POINT = r"-?\d+\.0+"  # how pandas writes ids from a column that had gaps
_WIDEST_LIST = 4  # columns of an array that lists entries: the three, and a time


def load_entries(
    path: FilePath, options: Options, progress: bool | None = None
) -> tuple[Entries, list[str]]:
    """The entries, and notes on how the file was understood."""
    with naming(path), open_long(path, options, progress) as source:
        if isinstance(source, Pieces):
            excerpt, gathered = read_pieces(source, options, progress)
            result = _entries(excerpt, options, gathered)
            del gathered  # its values may have been copied
            release_memory()
            return result
        found = _lay_out_long(source, options, 2 if options.implicit else len(ROLES))
        if isinstance(found, Entries):
            return replace(found, values=without_markers(found.values, options)), []
        return _entries(found, options, None)


def _entries(
    layout: Layout, options: Options, gathered: Gathered | None
) -> tuple[Entries, list[str]]:
    """The entries of a long file, and notes on how it was read.

    With `gathered`, the layout is of an excerpt, which gives the file's errors and notes.
    """
    row, col, *value = chosen = choose_columns(layout, options, len(ROLES))
    layout = without_totals(layout, chosen, options, gathered.values if gathered else None)
    if value:
        values = column_values(layout, value[0], options)
        numbers, notes = values.numbers[:, 0], layout.notes + values.notes
    else:
        numbers, notes = np.ones(len(layout.body)), layout.notes
    (rows, row_labels), (cols, col_labels) = column_labels(layout, row), column_labels(layout, col)
    if gathered:
        entries = gathered.entries(layout.grid.count(layout.body), row_labels.name, col_labels.name)
    else:
        entries = Entries(rows, cols, numbers, row_labels, col_labels)
    guessed = options.columns is None and len(layout.names) > len(ROLES)
    if guessed and entries.shape == (1, 1) and len(rows) > 1:
        raise ValueError(
            f"{layout.name(row)} and {layout.name(col)} never change, so they cannot be the "
            "row and the column; choose other `columns`"
        )
    return entries, notes + _look_alikes(entries.row_labels) + _look_alikes(entries.col_labels)


def load_pairs(
    path: FilePath, options: Options, fitted: tuple[pd.Index, pd.Index]
) -> tuple[pd.Index, pd.Index, list[str]]:
    """The row and column label of each line, and notes on how the file was understood."""
    with naming(path):
        source = _lay_out_long(open_whole(path, options), options, 2)
        if isinstance(source, Entries):
            return source.row_labels[source.rows], source.col_labels[source.cols], []
        layout = _settle_header(source, options, fitted)
        names = [str(labels.name) for labels in fitted]
        if options.columns is None and len(set(names) & set(layout.names)) == 2:
            options = replace(options, columns=names)
        chosen = choose_columns(layout, options, 2)
        layout = without_totals(layout, chosen, options)
        rows, cols = (labels[codes] for codes, labels in (column_labels(layout, j) for j in chosen))
        return rows, cols, layout.notes


def _settle_header(layout: Layout, options: Options, fitted: tuple[pd.Index, pd.Index]) -> Layout:
    """Tell a header by the fitted labels and their names, as pairs have no values."""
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


def _lay_out_long(
    source: Cells | np.ndarray | Entries, options: Options, count: int
) -> Entries | Layout:
    if isinstance(source, np.ndarray):
        is_list = count <= source.shape[1] <= _WIDEST_LIST and _are_ids(source[:, :2])
        if not is_list and options.columns is None:
            return dense_entries(source)
        check_columns(source.shape[1])
        source = source.view(np.uint8) if source.dtype == bool else source
        source = pa.table(list(map(arrow_column, source.T)), names=[""] * source.shape[1])
    if isinstance(source, Entries):
        if options.columns is not None:
            raise ValueError("`columns` does not apply to a sparse matrix")
        return source
    return lay_out(source, options, wide=False)


def _are_ids(numbers: np.ndarray) -> bool:
    is_whole = numbers.dtype.kind != "f" or np.isfinite(numbers) & (numbers == numbers.round())
    return bool(np.all(is_whole & (numbers >= 0)))


def _look_alikes(labels: pd.Index) -> list[str]:
    notes = []
    folded = labels.str.lower()
    if (pointed := matches(pa.array(labels), WHOLE_WITH_POINT)).any():
        folded = folded.where(~pointed, labels.str.replace(r"\.0+$", "", regex=True))
        example = labels[pointed][0]
        notes.append(f"labels are text, so {example} is not {example.partition('.')[0]}")
    if not folded.equals(labels) and not folded.is_unique:
        alike = labels[folded.duplicated(keep=False)]
        notes.append(f"different labels, though alike: {listed(alike)}")
    return notes
