"""Long files: one line for each entry, with its row, its column and its value."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from .entries import Entries
from .formats.npy import arrow_column
from .grid import Options, counted, listed, matches, shown
from .header import COLUMN_NAMES, ROW_NAMES, is_named, names_labels
from .limits import check_columns
from .margins import is_summary, is_total
from .matrices import dense_entries, without_markers
from .notices import warn
from .sources import FilePath, lay_out, naming, open_source
from .table_layout import Layout, find_layout
from .values import Kind, Values, Vocabulary, read_values

_VALUE_NAMES = "value|val|rating|score|vote|answer|star|count|play|label|data"
_SURE_VALUE_NAMES = ("value", "rating", "score", "stars")  # a label or a count may name a row
_ROLES = {"row": ROW_NAMES, "column": COLUMN_NAMES, "value": _VALUE_NAMES}
_LINE_NAMES = r"(row|line|record|entry|obs|rating)[ _.-]?(id|no|number)|id|idx|index|line|record"
WHOLE_WITH_POINT = r"-?\d+\.0+"  # how pandas writes ids from a column that had gaps
_SAMPLE = 1000  # lines that show what a column holds
_SUMMARY_ROWS = 4  # such as a total, a mean and a count, one below the other
_ROUNDING = 1e-3  # by which a total, as it is shown, may miss the sum
_WIDEST_LIST = 4  # columns of an array that lists entries: the three, and a time
_WIDEST_LONG = 8  # columns; a file with more is likely a wide table, read by mistake


def load_entries(path: FilePath, options: Options) -> tuple[Entries, list[str]]:
    """The entries, and notes on how the file was understood."""
    with naming(path):
        source = _open_long(path, options, len(_ROLES))
        if isinstance(source, Entries):
            return replace(source, values=without_markers(source.values, options)), []
        row, col, value = chosen = _choose_columns(source, options, len(_ROLES))
        layout = _without_totals(source, chosen, options)
        values = _values(layout, value, options)
        (rows, row_labels), (cols, col_labels) = _labels(layout, row), _labels(layout, col)
        entries = Entries(rows, cols, values.numbers[:, 0], row_labels, col_labels)
        guessed = options.columns is None and len(layout.names) > len(_ROLES)
        if guessed and entries.shape == (1, 1) and len(rows) > 1:
            raise ValueError(
                f"{layout.name(row)} and {layout.name(col)} never change, so they cannot be the "
                "row and the column; choose other `columns`"
            )
        notes = layout.notes + values.notes + _look_alikes(row_labels) + _look_alikes(col_labels)
        return entries, notes


def _values(layout: Layout, column: int, options: Options) -> Values:
    codes, words = layout.grid.value_cells(column, layout.body)
    stored = layout.grid.numbers([column], layout.body)
    return read_values(
        codes, Vocabulary(words, options), layout.grid, stored, lambda i, _: layout.where(i, column)
    )


def _without_totals(layout: Layout, chosen: list[int], options: Options) -> Layout:
    for _ in range(_SUMMARY_ROWS):
        if len(layout.body) < 2 or not _ends_with_totals(layout, chosen, options):
            break
        layout = layout.without_totals()
    return layout


def _ends_with_totals(layout: Layout, chosen: list[int], options: Options) -> bool:
    """A row or a column may be called Total, so the word alone does not settle it."""
    grid, last = layout.grid, layout.body[-1]
    cells = grid.record(last)
    labels = [cells[j] for j in chosen[:2]]
    if any(last in span[1:] for j in chosen[:2] for span in grid.merged.get(j, ())):
        return False  # its label stands further up
    lacks_label = not all(label.strip("-") for label in labels)
    is_cut_short = grid.widths[last] <= max(chosen)
    if any(map(is_summary, cells)) and lacks_label:
        return True
    if any(map(is_total, labels)) and (is_cut_short or all(map(is_summary, labels))):
        return True
    for j in chosen[:2]:
        if is_total(cells[j]) and len(layout.body) > 2:
            _, above = grid.cells([j], layout.body[:-1][-_SAMPLE:])
            if matches(above, r"\d+").all():  # the real labels are numbers
                return True
    may_be = not any(labels) or any(map(is_total, labels))
    if not may_be or len(chosen) < 3 or len(layout.body) < 3:
        return False
    values = _values(layout, chosen[2], options).numbers[:, 0]
    return bool(np.isclose(np.nansum(values[:-1]), values[-1], rtol=_ROUNDING, atol=0))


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
        layout = _without_totals(layout, chosen, options)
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


def _choose_columns(layout: Layout, options: Options, count: int) -> list[int]:
    roles = list(_ROLES)[:count]
    if options.columns is None:
        chosen = _usual_columns(layout, count)
        if len(layout.names) > _WIDEST_LONG and not is_named(layout.names[chosen[1]], COLUMN_NAMES):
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
    if row is not None and col is not None:
        # Films may well be the rows and users the columns, but `col, row` says otherwise.
        if {row, col} != set(free[:2]) or names[row].lower() == "row":
            rest = [j for j in free if j not in (row, col)]
            # What stood before them may be an id or a time, which is no value.
            rest.sort(key=lambda j: j < max(row, col) and names_labels(names[j]))
            free = [row, col, *rest]
    elif _value_leads(layout, free):
        others = (j for j in free[1:] if j not in (row, col))
        free = [next(others) if j is None else j for j in (row, col, free[0])]
    if value is not None and value in free[3:] and not is_named(names[free[2]], _VALUE_NAMES):
        free.insert(2, value)
    return free[:count]


def _value_leads(layout: Layout, free: list[int]) -> bool:
    """Whether the first column holds the values, as in rating, title, user."""
    if len(free) < 3 or is_named(layout.names[free[2]], _VALUE_NAMES):
        return False
    if layout.names[free[0]].lower() not in _SURE_VALUE_NAMES:
        return False
    _, words = layout.grid.cells(free[:1], layout.body[:_SAMPLE])
    return bool(np.any(Vocabulary(words, Options()).kinds == Kind.NUMBER))


def _is_margin(layout: Layout, column: int) -> bool:
    """Whether a column is empty, or an index from pandas or R that only numbers the lines."""
    name, *later = layout.names[column:]
    codes, words = layout.grid.cells([column], layout.body[:_SAMPLE])
    if not name and matches(words, "").all():
        return True
    is_saved = column in layout.grid.index
    if is_saved and name and name in later:  # a copy of a column
        return True
    lacks_row = not any(is_named(other, ROW_NAMES) for other in later)
    if lacks_row and is_named(later[0], COLUMN_NAMES) and is_named(later[1], _VALUE_NAMES):
        return False  # as in item, rating, time: nothing else can be the row
    is_index = name.startswith(("Unnamed: ", "__index_level")) or (not name and any(layout.names))
    is_index |= is_saved and bool(re.fullmatch(_LINE_NAMES, name, re.IGNORECASE))
    return is_index and (len(words) == len(codes) or _counts_up(codes[:, 0], words))


def _counts_up(codes: np.ndarray, words: pa.Array) -> bool:
    """Whether these are the row numbers of frames that were put one below the other."""
    if not matches(words, r"\d{1,18}").all():
        return False
    numbers = words.cast(pa.int64()).to_numpy()[codes]
    return bool(np.all((np.diff(numbers) == 1) | (numbers[1:] == 0)) and numbers.any())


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


def _labels(layout: Layout, column: int) -> tuple[np.ndarray, pd.Index]:
    codes, words = layout.grid.cells([column], layout.body)
    codes = layout.grid.spread(codes[:, 0], column, layout.body)
    if column in layout.grid.merged:  # the empty word may have gone
        codes, used = pd.factorize(codes)
        words = words.take(used)
    if (blank := matches(words, "")).any():
        where = layout.where(int(blank[codes].argmax()), column)
        raise ValueError(
            f"{where}: the label is empty; fill it in, remove the line, or choose other `columns`"
        )
    if (faulty := layout.grid.is_fault(words)).any():
        row = int(faulty[codes].argmax())
        word = words[codes[row]].as_py()
        warn(f"{layout.where(row, column)}: the label {shown(word)} is {layout.grid.faults[word]}")
    return codes, pd.Index(words.to_pandas(), name=layout.names[column] or None)
