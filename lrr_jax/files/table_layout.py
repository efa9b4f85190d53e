"""Where the table lies in a grid: the title, the header and the rows of data."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import pandas as pd

from ..data.messages import counted, listed, shown, warn
from .formats.delimited import SEPARATORS
from .grid import Column, Grid, Options, matches
from .head import Head
from .header import find_header
from .margins import is_total, starts_with_units

_SAMPLE = 300


@dataclass(frozen=True, eq=False)
class Layout:
    grid: Grid
    names: list[str]  # empty where a column has none
    body: np.ndarray  # the records that hold data
    notes: list[str]
    usual_width: float = 0  # a record of this width is never a comment

    def name(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def where(self, row: int, column: int) -> str:
        name = shown(self.names[column]) if self.names[column] else column + 1
        return f"{self.grid.where(self.body[row])}, column {name}"

    def without_totals(self) -> "Layout":
        warn(f"{self.grid.where(self.body[-1])} holds totals, and is left out of the data")
        return replace(self, body=self.body[:-1])

    def find(self, wanted: Sequence[Column] | Column, option: str) -> list[int]:
        """Positions of the columns that an option gives by name, position or range."""
        keys = [wanted] if isinstance(wanted, str | int) else wanted
        found = [j for key in keys for j in self._find(key, option)]
        if len(set(found)) < len(found):
            raise ValueError(f"`{option}` gives the same column twice")
        return found

    def _find(self, key: Column, option: str) -> Sequence[int]:
        width = len(self.names)
        if isinstance(key, int | Integral):
            if -width <= key < width:
                return [int(key) % width]
        else:
            for fold in (str, str.casefold):
                found = [j for j, name in enumerate(self.names) if fold(name) == fold(key.strip())]
                # A saved index may have the name of a column.
                found = [j for j in found if j not in self.grid.index] or found
                if len(found) > 1:
                    raise ValueError(f"`{option}`: {len(found)} columns are named {key!r}")
                if found:
                    return found
            if span := re.fullmatch(r"(\d+)(?:-(\d+))?", key.strip()):
                first, last = int(span[1]), int(span[2] or span[1])
                if 1 <= first <= last <= width:
                    return range(first - 1, last)
        names = f": {listed(self.names, 12)}" if any(self.names) else ", with no header"
        has = counted(width, "column") + names
        raise ValueError(f"`{option}`: there is no column {key!r}; the file has {has}")


def find_layout(
    grid: Grid, options: Options, *, wide: bool, labels: pd.Index | None = None
) -> Layout:
    """A file of features comes with the `labels` of its data."""
    if grid.names is not None:
        body = np.arange(len(grid.widths) if grid.names else 0)
        layout = Layout(grid, grid.names, _without_units(grid, body, len(grid.names), options), [])
    else:
        layout = _find_parts(grid, options, wide, labels)
    if not len(layout.body):
        raise ValueError("there are no rows of data")
    return layout


def _find_parts(grid: Grid, options: Options, wide: bool, labels: pd.Index | None) -> Layout:
    records = _with_content(grid, np.arange(len(grid.widths)), 0)
    if not len(records):
        raise ValueError("the file is empty")
    if options.header is not False and options.header is not None and options.header < 1:
        raise ValueError("`header` is a line number, counted from 1")
    notes = []
    if options.header is not None and options.header > 1:
        if options.header not in grid.lines[records]:
            raise ValueError(f"`header`: {grid.unit} {options.header} is empty or past the end")
        start, has_header = int(np.searchsorted(grid.lines[records], options.header)), True
    else:
        start, has_header, might = find_header(Head(grid, records[:_SAMPLE], options, wide, labels))
        if options.header is not None:
            start, has_header = start if options.header is True else 0, bool(options.header)
        elif might:
            warnings.warn(
                f"{grid.where(records[start])} was read as data; "
                "if it names the columns, set `header`",
                stacklevel=2,
            )
    if start:
        title = counted(grid.count(records[:start]), grid.unit)
        notes.append(f"title: {title} from {grid.where(records[0])}")
    body = records[start + has_header :]
    if has_header:
        record = records[start : start + 1]
        codes, words = grid.cells(range(grid.widths[record[0]]), record)
        names = words.take(codes[0]).to_pylist()
        one_short = len(body) and np.all(grid.widths[body] == len(names) + 1)
        if one_short and grid.separator in " \t" and len(_with_content(grid, body, len(names))):
            names.insert(0, "")  # R leaves the corner out
    else:
        names = [""] * Counter(grid.widths[body[:_SAMPLE]].tolist()).most_common(1)[0][0]
    notes.append(f"header: {grid.where(records[start]) if has_header else 'none'}")
    if empty := grid.count(np.arange(len(grid.widths))) - grid.count(records):
        notes.append(f"skipped: {counted(empty, 'empty ' + grid.unit)}")
    if len(body) and not names[-1] and not len(_with_content(grid, body, len(names))):
        while len(names) > 1 and not names[-1] and grid.is_blank(len(names) - 1, body).all():
            names.pop()
    usual_width = float(np.median(grid.widths[body[:_SAMPLE]])) if len(body) else 0
    body = _without_comments(grid, body, usual_width)
    if has_header:
        body = _without_units(grid, body, len(names), options)
    _check_widths(grid, body, len(names), options, wide)
    return Layout(grid, names, body, notes, usual_width)


def _without_units(grid: Grid, body: np.ndarray, width: int, options: Options) -> np.ndarray:
    if not starts_with_units(grid, body, width, options):
        return body
    units = listed(shown(word) for word in grid.record(body[0]) if word)
    warn(f"{grid.where(body[0])} holds units ({units}), and is left out of the data")
    return body[1:]


def _with_content(grid: Grid, records: np.ndarray, first_column: int) -> np.ndarray:
    """The records that have something in this column or a later one."""
    blank = records
    for j in range(first_column, len(grid.columns)):
        if len(blank):
            blank = blank[grid.is_blank(j, blank)]
    return records[~np.isin(records, blank, kind="table")] if len(blank) else records


def find_comments(grid: Grid, records: np.ndarray, usual_width: float) -> np.ndarray:
    odd = records[grid.widths[records] != usual_width]
    codes, words = grid.cells([0], odd)
    return odd[matches(words, "#( .*)?|```")[codes[:, 0]]]


def _without_comments(grid: Grid, body: np.ndarray, usual_width: float) -> np.ndarray:
    comments = find_comments(grid, body, usual_width)
    if not len(comments):
        return body
    skipped = counted(grid.count(comments), "comment")
    warnings.warn(f"skipped {skipped}, from {grid.where(comments[0])}", stacklevel=2)
    return np.setdiff1d(body, comments)


def _check_widths(grid: Grid, body: np.ndarray, width: int, options: Options, wide: bool) -> None:
    def problem(record: int) -> str:
        separator = SEPARATORS.get(grid.separator, grid.separator)
        cells = counted(grid.widths[record], "cell")
        return f"{grid.where(record)} has {cells} and the table has {width} (split at {separator})"

    long = _with_content(grid, body[grid.widths[body] > width], width)
    if len(long) and (wide or options.columns is None):
        choose = "" if wide else ", or name the `columns` to use"
        raise ValueError(
            f"{problem(long[0])}; quote cells that hold the separator, "
            f"or set `separator` or `header`{choose}"
        )
    short = body[grid.widths[body] < width]
    if len(short) and short[-1] == body[-1] and is_total(grid.record(body[-1])[0]):
        short = short[:-1]  # it gets its own warning
    if len(short):
        if wide and grid.separator == " ":
            raise ValueError(f"{problem(short[0])}; write NA in each gap, or set `separator`")
        later = grid.count(short) - 1
        others = f", as in {counted(later, 'later line')}" if later else ""
        warnings.warn(f"{problem(short[0])}; the last count as empty{others}", stacklevel=2)
