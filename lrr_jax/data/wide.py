"""Wide files: a table with gaps, among whose columns some hold labels, dates or text."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .entries import Entries
from .formats.delimited import Text
from .grid import Options, counted, listed, matches, shown
from .header import names_ids, names_labels
from .limits import check_shape
from .margins import is_total
from .matrices import without_markers
from .notices import warn
from .sources import Cells, FilePath, lay_out, naming, open_source
from .table_layout import Layout
from .typed import from_pandas
from .values import QUANTITY, Kind, Values, Vocabulary, read_values


@dataclass(frozen=True, eq=False)
class Origin:
    """Where in the file each cell of the frame is, and how it was written."""

    source: Cells
    layout: Layout
    columns: list[int]
    codes: np.ndarray
    vocabulary: Vocabulary
    values: Values


@dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame
    notes: list[str]
    origin: Origin | None = None  # a bare matrix has none


def load_table(path: FilePath, options: Options) -> Table:
    with naming(path):
        source = open_source(path, options)
        if isinstance(source, Entries | np.ndarray):
            return Table(_matrix_frame(source, options), [])
        layout = lay_out(source, options, wide=True)
        codes, words = layout.grid.cells(range(len(layout.names)), layout.body)
        vocabulary = Vocabulary(words, options)
        if _ends_with_totals(layout, codes, vocabulary):
            layout, codes = layout.without_totals(), codes[:-1]
        columns, labels = _sort_columns(layout, codes, vocabulary)
        if not labels:
            _warn_of_blank_rows(source, layout)
        block = codes[:, columns]
        stored = layout.grid.numbers(columns, layout.body)
        values = read_values(
            block, vocabulary, layout.grid, stored, lambda i, j: layout.where(i, columns[j])
        )

    keys = [name or j for j, name in enumerate(layout.names)]
    frame = pd.DataFrame(values.numbers, columns=_distinct([keys[j] for j in columns]), copy=False)
    if labels:
        levels = [
            words.take(layout.grid.spread(codes[:, j], j, layout.body))
            .to_pandas()
            .rename(layout.names[j] or None)
            for j in labels
        ]
        frame.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    used = "every column" if len(columns) == len(keys) else listed(map(layout.name, columns), 14)
    notes = [*layout.notes, f"used: {used}"]
    if kept := sorted(set(range(len(keys))) - set(columns)):
        notes.append(f"kept as they are: {listed(map(layout.name, kept), 16)}")
    origin = Origin(source, layout, columns, block, vocabulary, values)
    return Table(frame, notes + values.notes, origin)


def _warn_of_blank_rows(source: Cells, layout: Layout) -> None:
    """With no label to tell, a line of bare separators may be a row with nothing observed."""
    blank = np.setdiff1d(np.arange(layout.body[0], layout.body[-1]), layout.body).tolist()
    if blank and isinstance(source, Text):
        lines, mark = source.data.splitlines(), layout.grid.separator.strip(" ").encode()
        blank = [i for i in blank if mark and lines[layout.grid.lines[i] - 1].startswith(mark)]
    if blank:
        warnings.warn(
            f"skipped {counted(len(blank), 'empty row')} inside the table, from "
            f"{layout.grid.where(blank[0])}; write NA in such a row to keep it",
            stacklevel=2,
        )


def _ends_with_totals(layout: Layout, codes: np.ndarray, vocabulary: Vocabulary) -> bool:
    """Whether the last row is named as totals: first, in its index, or by its only text."""
    texts = np.flatnonzero(vocabulary.kinds[codes[-1]] == Kind.TEXT)
    places = [0, *layout.grid.index, *(texts if len(texts) == 1 else [])]
    return len(codes) > 2 and any(
        is_total(vocabulary.words[codes[-1, j]].as_py()) and codes[-1, j] not in codes[:-1, j]
        for j in places
    )


def _distinct(keys: list[str | int]) -> list[str | int]:
    """Repeated names numbered as pandas numbers them: a, a.1, a.2."""
    taken: dict[str | int, None] = {}
    for key in keys:
        name, repeat = key, 0
        while name in taken:
            repeat += 1
            name = f"{key}.{repeat}"
        taken[name] = None
    return list(taken)


def _matrix_frame(source: Entries | np.ndarray, options: Options) -> pd.DataFrame:
    if options.columns is not None or options.labels is not None:
        raise ValueError("`columns` and `labels` do not apply to a bare matrix")
    if isinstance(source, np.ndarray):
        return pd.DataFrame(without_markers(source, options))
    advice = "; fit its entries instead (`lrr fit`, `read_entries`)"
    check_shape(*source.shape, dense=True, advice=advice)
    values = pd.Series(without_markers(source.values, options))
    means = values.groupby([source.rows, source.cols]).mean()
    if len(means) < len(values):
        warnings.warn(f"{len(values) - len(means):,} repeated entries are averaged", stacklevel=2)
    matrix = np.full(source.shape, np.nan)
    matrix[means.index.get_level_values(0), means.index.get_level_values(1)] = means
    return pd.DataFrame(matrix, source.row_labels, source.col_labels, copy=False)


def _sort_columns(
    layout: Layout, codes: np.ndarray, vocabulary: Vocabulary
) -> tuple[list[int], list[int]]:
    """The columns that hold values, and those that hold labels."""
    options, words = vocabulary.options, vocabulary.words
    labels = [] if options.labels is None else layout.find(options.labels, "labels")
    chosen = None if options.columns is None else layout.find(options.columns, "columns")
    if both := set(labels) & set(chosen or []):
        raise ValueError(f"{layout.name(min(both))} is in both `columns` and `labels`")
    is_value = np.isin(vocabulary.kinds, (Kind.NUMBER, Kind.ANSWER))
    is_text, is_blank = vocabulary.kinds == Kind.TEXT, vocabulary.kinds == Kind.BLANK
    is_padded, is_whole = matches(words, r"0\d+"), matches(words, r"\d+(X|\.0)?")
    is_quantity = is_text & matches(words, QUANTITY)
    grid, has_header = layout.grid, any(layout.names)
    is_fault = is_text & grid.is_fault(words)
    columns: list[int] = []
    found = []
    for j, name in enumerate(layout.names):
        used, counts = np.unique_counts(grid.spread(codes[:, j], j, layout.body))
        if j in labels or (has_header and not name and is_blank[used].all()):
            continue
        if j in grid.index or from_pandas(grid.columns[j].type):
            found.append(j)
            continue
        value, text = is_value[used], is_text[used]
        # A few odd cells among numbers are mistakes to report, not a column of text.
        is_label = text.sum() > value.sum() and counts[text].sum() > counts[value].sum()
        if text.any() and not (vocabulary.kinds[used] == Kind.NUMBER).any():
            is_label |= len(set(vocabulary.yes[used[value]])) < 2  # F beside M is not "false"
        if is_label and chosen is None and is_quantity[used[text]].all():
            warnings.warn(
                f"{layout.name(j)} is kept as text, as {shown(words[used[text][0]])} is not a "
                "plain number; write bare numbers to use it, or name it in `labels`",
                stacklevel=2,
            )
        if is_label and j not in (chosen or []) and is_fault[used].any():
            word = words[used[is_fault[used]][0]].as_py()
            warn(f"{layout.name(j)} is kept as text, and {shown(word)} is {grid.faults[word]}")
        leads = not columns and (names_labels(name) or (has_header and not name))
        # A year or a time with gaps may be meant to be filled; an id never is.
        gap_is_fine = names_ids(name) or is_blank[used].all()
        like_id = is_whole[used] | text | (~value & gap_is_fine)
        is_id = (leads or names_ids(name)) and like_id.all()
        if is_label or is_id or is_padded[used].any():
            found.append(j)
        else:
            columns.append(j)
    columns = columns if chosen is None else chosen
    if not columns:
        raise ValueError(
            f"no column holds numbers or yes/no answers ({layout.where(0, 0)} is "
            f"{shown(words[codes[0, 0]])}); set `separator`, `missing` or `columns`"
        )
    return columns, sorted({*labels, *found} - set(columns))
