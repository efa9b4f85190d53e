"""Parquet, as one file or as a folder of parts, in batches of rows."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ...data.limits import check_columns, check_lines
from ...data.messages import counted, listed
from ..formats.parquet import check_rows, check_size, is_parquet, open_parquet, split_arrow
from ..grid import Grid
from ..sources import blaming_damage, naming
from .passes import Piece, Pieces

BATCH_BYTES = 1 << 26  # the most in a batch, once unpacked
BATCH_ROWS = 1 << 20
_BUFFER = 1 << 20  # with none, Arrow reads each column of a row group whole
_SIGNATURE_BYTES = 5


@dataclass(frozen=True)
class Part:
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    stored: int  # bytes
    name: str  # within its folder; empty for a lone file
    keys: Mapping[str, str | None]  # the columns that its `key=value` folders give


@dataclass(frozen=True)
class _Survey:
    part: Part
    rows: int
    batch_rows: int
    columns: Grid  # with no rows


def parquet_pieces(parts: Sequence[Part], row_numbers: bool) -> Pieces:
    """The batches of all parts. `row_numbers` is as for `split_arrow`."""
    stored = sum(part.stored for part in parts)
    surveys, lines = [], 0
    for part in parts:
        surveys.append(_survey(part, stored, row_numbers))
        lines += surveys[-1].rows
        check_lines(lines, stored)
    if not (surveys := [survey for survey in surveys if survey.rows]):
        raise ValueError("there are no rows of data")
    common = _common_columns(surveys)
    starts = list(accumulate((survey.rows for survey in surveys), initial=0))
    if parts[0].name:
        places = [(start + 1, x.part.name) for start, x in zip(starts, surveys, strict=False)]
        common = replace(common, parts=places)

    def read() -> Generator[Piece, None, None]:
        for start, survey in zip(starts, surveys, strict=False):
            for grid in _batches(survey, common, row_numbers):
                yield partial(replace, grid, lines=grid.lines + start)

    notes = [f"folder: {counted(len(parts), 'Parquet part')}"] if parts[0].name else []
    return Pieces(read, lines, notes)


@contextmanager
def _opened(part: Part) -> Iterator[Callable[..., Any]]:
    """A way to open the part as Parquet. Errors get the part's name."""
    with naming(part.name) if part.name else nullcontext(), part.open() as file, blaming_damage():
        file.seek(0)
        if not is_parquet(file.read(_SIGNATURE_BYTES)):
            raise ValueError("this is not a Parquet file, or it is damaged; repair or remove it")
        yield partial(open_parquet, file, buffer_size=_BUFFER, pre_buffer=False)


def _survey(part: Part, stored: int, row_numbers: bool) -> _Survey:
    with _opened(part) as open_file:
        reader = open_file()
        footer = reader.metadata
        check_lines(footer.num_rows, stored)
        check_columns(footer.num_columns)
        size = check_size(footer, open_file, stored)
        batch_rows = int(np.clip(BATCH_BYTES * footer.num_rows / max(size, 1), 1, BATCH_ROWS))
        empty = pa.Table.from_batches([], reader.schema_arrow)
        columns = _grid(empty, part, 0, footer.num_rows, row_numbers)
    return _Survey(part, footer.num_rows, batch_rows, columns)


def _batches(survey: _Survey, common: Grid, row_numbers: bool) -> Iterator[Grid]:
    with _opened(survey.part) as open_file:
        reader, start = open_file(page_checksum_verification=True), 0
        order = _order(survey.columns, common)
        for batch in reader.iter_batches(survey.batch_rows, use_threads=False):
            table = pa.Table.from_batches([batch], reader.schema_arrow)
            table.validate(full=True)
            grid = _grid(table, survey.part, start, survey.rows, row_numbers)
            columns = [
                _as_type(grid.columns[j], like.type, name)
                for j, like, name in zip(order, common.columns, common.names or [], strict=True)
            ]
            start += len(table)
            if len(table):
                widths = np.full(len(table), len(columns), np.int32)
                yield replace(common, columns=columns, widths=widths, lines=grid.lines)
        check_rows(reader.metadata, start)


def _as_type(cells: pa.ChunkedArray, kind: pa.DataType, name: str) -> pa.ChunkedArray:
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    try:
        return cells if cells.type == kind else cells.cast(kind)
    except pa.ArrowInvalid as error:
        raise ValueError(f"column {name!r} is {kind} in other parts, and {error}") from None


def _grid(table: pa.Table, part: Part, start: int, total: int, row_numbers: bool) -> Grid:
    grid = split_arrow(table, index_first=True, row_numbers=row_numbers, start=start, total=total)
    names = grid.names or []
    keys = {key: value for key, value in part.keys.items() if key not in names}
    cells = [pa.repeat(pa.scalar(value, pa.string()), len(table)) for value in keys.values()]
    columns = grid.columns + [pa.chunked_array([column]) for column in cells]
    return replace(
        grid, columns=columns, names=[*names, *keys], keys=range(len(names), len(columns))
    )


def _common_columns(surveys: list[_Survey]) -> Grid:
    """The names and the types that all parts are read with."""
    first = surveys[0]
    names, index = first.columns.names or [], first.columns.index
    # pandas saves an index with no name as a column only in those parts where it is uneven.
    if index and not names[0] and any("" not in (x.columns.names or []) for x in surveys):
        names, index = names[1:], range(len(index) - 1)
    keys = range(len(names) - len(first.columns.keys), len(names))
    common = replace(first.columns, names=names, index=index, keys=keys)
    kinds = [pa.null()] * len(names)
    for survey in surveys:
        own = survey.columns
        if sorted(filter(None, own.names or [])) != sorted(filter(None, names)):
            raise ValueError(
                f"{survey.part.name} has the columns {listed(own.names or [], 12)}, but "
                f"{first.part.name} has {listed(names, 12)}; a folder must hold one table"
            )
        for k, j in enumerate(_order(own, common)):
            kind = _plain_type(own.columns[j].type)
            try:
                schemas = [pa.schema([("", x)]) for x in (kinds[k], kind)]
                kinds[k] = pa.unify_schemas(schemas, promote_options="permissive").types[0]
            except pa.ArrowException:
                raise ValueError(
                    f"{survey.part.name}: column {names[k]!r} is {kind}, but it is {kinds[k]} in "
                    "the parts before; save all parts with the same types"
                ) from None
    return replace(common, columns=[pa.chunked_array([], kind) for kind in kinds])


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """A type with the same cells, of which an excerpt can take a few without holding the rest."""
    if pa.types.is_dictionary(kind):
        return _plain_type(kind.value_type)
    if kind == pa.string_view():
        return pa.large_string()
    return pa.large_binary() if kind == pa.binary_view() else kind


def _order(own: Grid, common: Grid) -> list[int]:
    """Where a part has each of the common columns. A name may stand twice."""
    places: dict[str, list[int]] = {}
    for j, name in enumerate(own.names or []):
        places.setdefault(name, []).append(j)
    return [places[name].pop(0) for name in common.names or []]
