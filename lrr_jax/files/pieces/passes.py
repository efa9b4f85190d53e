"""Reading a long file piece by piece, with the same result as reading it whole.

The first lines give a plan: which columns to read, and with which decimal mark. Each piece is read
by that plan and adds to an excerpt, which is then judged by the rules for a whole file. In the rare
case that it asks for another plan, the file is read again.
"""

import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...data.progress import progress_bar
from ..grid import Grid, Options, matches
from ..long_cells import column_values, without_totals
from ..long_columns import ROLES, choose_columns
from ..table_layout import Layout, find_comments, find_layout
from ..typed import as_numbers, is_number
from ..values import Vocabulary, as_values, read_markers, traits
from . import excerpts
from .gathering import Batch, Coded, Gathered

_THREADS = 2  # pieces that are worked on at once; each takes about 100 MB
_AHEAD = 3  # pieces that are held
_EXCERPTS = 16  # that are held before they are thinned to one
_PASSES = 3  # the columns may change once, and then the decimal mark

Piece = Callable[[], Grid]  # splitting is put off, so that a worker thread can do it


@dataclass(frozen=True)
class Pieces:
    """A file that can be gone through any number of times."""

    read: Callable[[], Generator[Piece, None, None]]
    lines: int
    notes: list[str]


class _Plan(NamedTuple):
    first_line: int
    usual_width: float
    columns: list[int]
    has_comma: bool = False


def read_pieces(pieces: Pieces, options: Options, progress: bool | None) -> tuple[Layout, Gathered]:
    """The layout of the file's excerpt, and its entries, which are right if the excerpt passes."""
    plan = _find_plan(_first_records(pieces, options), options, None, None)
    for _ in range(_PASSES):
        gathered = Gathered(pieces.lines)
        excerpt = _gather(pieces, plan, options, gathered, progress)
        followed, plan = plan, _find_plan(excerpt, options, plan, gathered.values)
        if plan is None or plan == followed:
            layout = find_layout(excerpt, options, wide=False)
            layout.notes[:0] = pieces.notes
            return layout, gathered
    raise ValueError("the lines disagree on the layout; set `columns` and `decimal`")


def _first_records(pieces: Pieces, options: Options) -> Grid:
    found, count = [], 0
    with closing(pieces.read()) as read:
        for piece in read:
            grid, _ = _digest(piece(), None, options)
            found.append(grid)
            in_table = grid.lines >= _start(grid, options)
            count += int(np.count_nonzero(excerpts.extents(grid)[in_table]))
            if count >= excerpts.EDGE:
                break
    return excerpts.joined(found)


def _find_plan(
    excerpt: Grid, options: Options, followed: _Plan | None, all_values: np.ndarray | None
) -> _Plan | None:
    """How to read each piece; None if the columns cannot be found, which the caller reports."""
    plan = None
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):
        layout = find_layout(excerpt, options, wide=False)
        columns = choose_columns(layout, options, len(ROLES))
        plan = _Plan(int(excerpt.lines[layout.body[0]]), layout.usual_width, columns)
        if followed and followed._replace(has_comma=False) == plan:
            plan = followed  # an error in the values needs no other pass
        else:
            all_values = None
        if len(columns) == len(ROLES):
            layout = without_totals(layout, columns, options, all_values)
            marks = column_values(layout, columns[-1], options).marks
            plan = plan._replace(has_comma=marks == [","])
    return plan


def _gather(
    pieces: Pieces, plan: _Plan | None, options: Options, gathered: Gathered, progress: bool | None
) -> Grid:
    """One pass, which fills `gathered` and gives the excerpt."""
    found: list[Grid] = []
    with progress_bar(
        progress, desc="read", total=pieces.lines, unit=" lines", unit_scale=True
    ) as bar:
        for grid, batch in _in_threads(lambda piece: _digest(piece(), plan, options), pieces):
            if batch:
                gathered.add(batch)
            found.append(grid)
            if len(found) > _EXCERPTS:
                found = [_digest(excerpts.joined(found), plan, options)[0]]
            bar.update(int(grid.lines[-1]) - bar.n)
        bar.update(pieces.lines - bar.n)
    return excerpts.joined(found)


def _in_threads(
    work: Callable[[Piece], tuple[Grid, Batch | None]], pieces: Pieces
) -> Iterator[tuple[Grid, Batch | None]]:
    """The results in order. Unlike `Executor.map`, this reads only a few pieces ahead."""
    running: deque[Future[tuple[Grid, Batch | None]]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool, closing(pieces.read()) as read:
        for piece in read:
            running.append(pool.submit(work, piece))
            if len(running) > _AHEAD:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _start(grid: Grid, options: Options) -> int:
    return int(options.header or 1) if grid.names is None else 1


def _digest(grid: Grid, plan: _Plan | None, options: Options) -> tuple[Grid, Batch | None]:
    """A piece's excerpt, and its entries if it has any."""
    extents = excerpts.extents(grid)
    is_data = extents > 0
    if grid.names is None:
        comments = find_comments(grid, np.flatnonzero(is_data), plan.usual_width if plan else 0)
        is_data[comments] = False
    batch, sorts = None, np.zeros(len(extents), np.int64)
    if plan and len(body := np.flatnonzero(is_data & (grid.lines >= plan.first_line))):
        batch, sorts[body] = _read(
            excerpts.widened(grid, max(plan.columns) + 1), body, plan, options
        )
    told_by = [grid.widths, extents, is_data, sorts]
    return excerpts.excerpt(grid, extents > 0, told_by, _start(grid, options)), batch


def _read(grid: Grid, body: np.ndarray, plan: _Plan, options: Options) -> tuple[Batch, np.ndarray]:
    """The entries, and a number for each that differs wherever the rules may treat them apart."""
    row, col, *value = plan.columns
    if value:
        values, sorts = _read_values(grid, body, value[0], plan.has_comma, options)
    else:
        values, sorts = np.ones(len(body)), np.zeros(len(body), np.int64)
    sides = []
    for column in (row, col):
        codes, words = grid.cells([column], body)
        sides.append(Coded(codes[:, 0], words))
        sorts = 2 * sorts + matches(words, "")[codes[:, 0]]
    return Batch(sides[0], sides[1], values), sorts


def _read_values(
    grid: Grid, body: np.ndarray, column: int, has_comma: bool, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    cells: pa.ChunkedArray = grid.columns[column]
    if is_number(cells.type) and not read_markers(options)[0]:  # nothing needs their spelling
        values = as_numbers(cells)[body]
        return values, np.select([np.isnan(values), np.isinf(values), values < 0], [1, 2, 3])
    codes, words = grid.value_cells(column, body)
    vocabulary = Vocabulary(words, options)
    values = as_values(codes, vocabulary, np.array([has_comma]), grid.numbers([column], body))[:, 0]
    # A stored number may match a marker that its spelling does not.
    return values, 2 * traits(vocabulary)[codes[:, 0]] + np.isnan(values)
