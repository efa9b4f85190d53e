"""Parquet, and the notes in which pandas describes the frame that it saved."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .extras import require
from .grid import Grid
from .limits import check_bytes, check_columns, check_shape
from .typed import unpacked_size

# The least that a value of each physical type takes in memory.
_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4}
_OTHER_BYTES = 8
_DICTIONARY = {"PLAIN_DICTIONARY", "RLE_DICTIONARY"}
_SHARED_PREFIXES = "DELTA_BYTE_ARRAY"
# Text is measured in batches: larger ones are faster, and smaller ones hold less.
_CODED_ROWS, _PLAIN_ROWS, _BATCH_BYTES = 1 << 20, 1 << 10, 1 << 28


def parquet() -> ModuleType:
    return require("pyarrow.parquet", "Parquet files")


def read_parquet(data: bytes) -> pa.Table:
    pa.array(pd.array([], "period[D]"))  # makes pandas tell Arrow of its periods and intervals
    file = parquet().ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
    footer = file.metadata
    check_shape(footer.num_rows, footer.num_columns, dense=True)
    check_columns(footer.num_columns)
    _check_rows(footer, sum(footer.row_group(g).num_rows for g in range(footer.num_row_groups)))
    _check_size(data, footer)
    table = file.read()
    _check_rows(footer, len(table))
    table.validate(full=True)
    return table


def _check_rows(footer: Any, found: int) -> None:
    if found != footer.num_rows:
        raise ValueError(f"the footer declares {footer.num_rows:,} rows, and there are {found:,}")


def _chunks(footer: Any) -> Iterator[tuple[int, int, Any]]:
    for g in range(footer.num_row_groups):
        group = footer.row_group(g)
        for j in range(footer.num_columns):
            yield g, j, group.column(j)


def _check_size(data: bytes, footer: Any) -> None:
    """The footer gives the encoded size, in which a run or a repeated text counts only once."""
    check_bytes(sum(chunk.total_uncompressed_size for _, _, chunk in _chunks(footer)))
    size: float = 0
    least = 0
    for g, j, chunk in _chunks(footer):
        width = _VALUE_BYTES.get(chunk.physical_type, _OTHER_BYTES)
        if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY":
            width = footer.schema.column(j).length
        cells = width * max(chunk.num_values, footer.row_group(g).num_rows)
        least += cells
        size += cells * (chunk.physical_type != "BYTE_ARRAY")
    check_bytes(least)
    for batch in _text_batches(data, footer):
        size += unpacked_size(batch.column(0))
        check_bytes(size)


def _text_batches(data: bytes, footer: Any) -> Iterator[pa.RecordBatch]:
    """All the text, in pieces that stay small however often the file repeats a long word."""
    texts = [j for j, column in enumerate(footer.schema) if column.physical_type == "BYTE_ARRAY"]
    plain, coded = (
        parquet().ParquetFile(pa.BufferReader(data), metadata=footer, read_dictionary=which).reader
        for which in (None, texts)
    )
    for g, j, chunk in _chunks(footer):
        if chunk.physical_type != "BYTE_ARRAY":
            continue
        reader, rows, encodings = plain, _PLAIN_ROWS, set(chunk.encodings)
        if encodings & _DICTIONARY and _stays_coded(coded, g, j, encodings):
            reader, rows = coded, _CODED_ROWS
        elif encodings & {*_DICTIONARY, _SHARED_PREFIXES}:  # a word may be as long as the chunk
            rows = int(np.clip(_BATCH_BYTES // max(chunk.total_uncompressed_size, 1), 1, rows))
        yield from reader.iter_batches(rows, [g], [j], use_threads=False)


def _stays_coded(reader: Any, group: int, column: int, encodings: set[str]) -> bool:
    """Arrow gives no dictionary for delta encodings, nor for extension types such as JSON."""
    if any(name.startswith("DELTA") for name in encodings):
        return False
    first = next(reader.iter_batches(1, [group], [column], use_threads=False), None)
    if first is None:
        return False
    kind = first.column(0).type
    while kind.num_fields:
        kind = kind.field(0).type
    return bool(pa.types.is_dictionary(kind))


def split_arrow(table: pa.Table, *, index_first: bool, row_numbers: bool) -> Grid:
    """The table's columns and its pandas index, which may be in the notes alone.

    `row_numbers` asks for an evenly spaced index even if it has no name.
    """
    columns, names, index = table.columns, table.column_names, []
    for name, level in _index_levels(table):
        if isinstance(level, int):
            index.append(level)
            names[level] = name
        elif name or (row_numbers and len(level) == len(table) and level != range(len(table))):
            if len(level) != len(table):
                raise ValueError(
                    f"the saved index {name!r} has {len(level):,} labels for {len(table):,} rows; "
                    "save the frame again with `index=True`"
                )
            index.append(len(columns))
            columns.append(pa.chunked_array([np.arange(level.start, level.stop, level.step)]))
            names.append(name)
    if index_first:  # pandas stores it last
        order = index + [j for j in range(len(columns)) if j not in index]
        columns, names = [columns[j] for j in order], [names[j] for j in order]
        index = list(range(len(index)))
    widths = np.full(len(table), len(columns), np.int32)
    rows = np.arange(1, len(table) + 1, dtype=np.int32)
    return Grid(columns, widths, rows, separator="", unit="row", names=names, index=index)


def _index_levels(table: pa.Table) -> list[tuple[str, int | range]]:
    """The name of each level of the saved index, and its column or its evenly spaced labels."""
    levels: list[tuple[Any, int | range]] = []
    try:
        notes = table.schema.pandas_metadata or {}
        names = {c.get("field_name", c["name"]): c["name"] for c in notes.get("columns", [])}
        for level in notes.get("index_columns", []):
            if isinstance(level, dict):
                levels.append((level["name"], range(level["start"], level["stop"], level["step"])))
            elif level in table.column_names:
                levels.append((names.get(level, level), table.column_names.index(level)))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"the notes that pandas saved are damaged ({error!r})") from None
    return [("" if name is None else str(name), level) for name, level in levels]
