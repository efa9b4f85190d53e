"""Parquet, and the notes in which pandas describes the frame that it saved."""

import io
import re
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...data.limits import check_columns, check_shape
from ..extras import require
from ..grid import Grid
from ..unpacking.parquet_size import check_rows, check_size

_DASK_INDEX = "__null_dask_index__"  # what Dask calls an index with no name


def parquet() -> ModuleType:
    return require("pyarrow.parquet", "Parquet files")


def is_parquet(head: bytes) -> bool:
    return bool(re.match(rb"PAR1[\x00-\x08\x10-\x1f]", head))


def open_parquet(source: Any, **how: Any) -> Any:
    pa.array(pd.array([], "period[D]"))  # makes pandas tell Arrow of its periods and intervals
    return parquet().ParquetFile(source, **how)


def read_parquet(data: bytes) -> pa.Table:
    open_file = partial(open_parquet, pa.BufferReader(data))
    file = open_file(page_checksum_verification=True)
    footer = file.metadata
    check_shape(footer.num_rows, footer.num_columns, dense=True)
    check_columns(footer.num_columns)
    check_size(io.BytesIO(data), footer, open_file, stored=0)
    table = file.read()
    check_rows(footer, len(table))
    table.validate(full=True)
    return table


def split_arrow(
    table: pa.Table, *, index_first: bool, row_numbers: bool, start: int = 0, total: int = 0
) -> Grid:
    """The table's columns and its pandas index, which may be in the notes alone.

    `row_numbers` asks for an evenly spaced index even if it has no name. If the table is a piece
    of a file of `total` rows, `start` rows stand before it.
    """
    total = total or len(table)
    columns, names, index = table.columns, table.column_names, []
    for name, level in _index_levels(table) if total else []:
        if isinstance(level, int):
            index.append(level)
            names[level] = name
        elif name or (row_numbers and len(level) == total and level != range(total)):
            if len(level) != total:
                raise ValueError(
                    f"the saved index {name!r} has {len(level):,} labels for {total:,} rows; "
                    "save the frame again with `index=True`"
                )
            index.append(len(columns))
            own = level[start : start + len(table)]
            columns.append(pa.chunked_array([np.arange(own.start, own.stop, own.step)]))
            names.append(name)
    if index_first:  # pandas stores it last
        order = index + [j for j in range(len(columns)) if j not in index]
        columns, names = [columns[j] for j in order], [names[j] for j in order]
        index = list(range(len(index)))
    widths = np.full(len(table), len(columns), np.int32)
    rows = start + np.arange(1, len(table) + 1, dtype=np.int32)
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
    return [("" if name in (None, _DASK_INDEX) else str(name), level) for name, level in levels]
