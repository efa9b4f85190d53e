"""Parquet, and the notes in which pandas describes the frame that it saved."""

from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..extras import require
from ..grid import Grid
from ..limits import check_columns, check_shape
from ..unpacking.parquet_size import check_rows, check_size


def parquet() -> ModuleType:
    return require("pyarrow.parquet", "Parquet files")


def read_parquet(data: bytes) -> pa.Table:
    pa.array(pd.array([], "period[D]"))  # makes pandas tell Arrow of its periods and intervals
    open_file = partial(parquet().ParquetFile, pa.BufferReader(data))
    file = open_file(page_checksum_verification=True)
    footer = file.metadata
    check_shape(footer.num_rows, footer.num_columns, dense=True)
    check_columns(footer.num_columns)
    check_size(data, footer, open_file)
    table = file.read()
    check_rows(footer, len(table))
    table.validate(full=True)
    return table


def split_arrow(table: pa.Table, *, index_first: bool, row_numbers: bool) -> Grid:
    """The table's columns and its pandas index, which may be in the notes alone.

    `row_numbers` asks for an evenly spaced index even if it has no name.
    """
    columns, names, index = table.columns, table.column_names, []
    for name, level in _index_levels(table) if len(table) else []:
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
