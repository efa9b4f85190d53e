"""Formats with typed cells, Parquet and xlsx, as grids of text and back."""

import importlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, time
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from .grid import Grid, listed
from .limits import check_bytes, check_shape


def require(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f"{purpose} need {module}: pip install 'lrr-jax[formats]'") from None


def parquet() -> ModuleType:
    return require("pyarrow.parquet", "Parquet files")


def openpyxl() -> ModuleType:
    return require("openpyxl", ".xlsx files")


def read_parquet(data: bytes) -> pa.Table:
    file = parquet().ParquetFile(pa.BufferReader(data))
    check_shape(file.metadata.num_rows, file.metadata.num_columns, dense=True)
    return file.read()


def stored_index(table: pa.Table) -> list[str]:
    """The columns in which pandas saved a frame's index."""
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in index if name in table.column_names]


def split_arrow(table: pa.Table) -> Grid:
    def text(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_floating(column.type):
            whole = column.to_numpy()
            if np.all((whole == np.round(whole)) & (np.abs(whole) < 2**53)):
                column = column.cast(pa.int64())  # an id must not turn into 1e+10
        try:
            return column.cast(pa.string()).fill_null("")
        except pa.ArrowException:
            return pa.chunked_array([[str(cell) for cell in column.to_pylist()]], pa.string())

    widths, rows = np.full(len(table), table.num_columns), np.arange(1, len(table) + 1)
    return Grid(
        [text(c) for c in table.columns], widths, rows, unit="row", names=table.column_names
    )


@dataclass(frozen=True, eq=False)
class Workbook:
    data: bytes
    sheet: str | None

    def _open(self, **how: bool) -> tuple[Any, Any]:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl().load_workbook(io.BytesIO(self.data), **how)
        names = [sheet.title for sheet in book.worksheets]
        if self.sheet is not None and self.sheet not in names:
            raise ValueError(f"`sheet`: there is no sheet {self.sheet!r}, only {listed(names)}")
        return book, book[self.sheet or self._sheets_with_data(book)[0]]

    @staticmethod
    def _sheets_with_data(book: Any) -> list[str]:
        def is_used(sheet: Any) -> bool:
            if book.read_only:
                sheet.reset_dimensions()  # the declared size is often wrong
            # A cover sheet with a few lines of text is not a table.
            filled = (sum(cell is not None for cell in row) for row in sheet.values)
            return sheet.sheet_state == "visible" and any(count > 1 for count in filled)

        return [sheet.title for sheet in book.worksheets if is_used(sheet)] or book.sheetnames[:1]

    def _rows(self, *, results: bool) -> Iterator[tuple[Any, ...]]:
        book, sheet = self._open(read_only=True, data_only=results)
        with closing(book):
            if results and self.sheet is None and len(used := self._sheets_with_data(book)) > 1:
                warnings.warn(
                    f"read the first of the sheets {listed(used)}; set `sheet` for another",
                    stacklevel=2,
                )
            sheet.reset_dimensions()
            yield from sheet.rows

    def split(self) -> Grid:
        with zipfile.ZipFile(io.BytesIO(self.data)) as archive:
            check_bytes(sum(item.file_size for item in archive.infolist()))
            parts = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
            has_formulas = any(re.search(rb"[<:]f[ >]", archive.read(name)) for name in parts)
        rows = [[_text(cell) for cell in row] for row in self._rows(results=True)]
        if has_formulas:  # one that was never calculated is not a gap
            for row, cells in zip(rows, self._rows(results=False), strict=True):
                for j, cell in enumerate(cells):
                    if row[j] is None and cell.data_type == "f":
                        row[j] = str(cell.value)
        width = max(map(len, rows), default=0)
        check_shape(len(rows), width, dense=True)
        columns = [
            pa.chunked_array([[row[j] or "" if j < len(row) else "" for row in rows]], pa.string())
            for j in range(width)
        ]
        return Grid(columns, np.full(len(rows), width), np.arange(1, len(rows) + 1), unit="row")

    def replace(self, cells: Mapping[int, Mapping[int, object]], file: BinaryIO) -> None:
        """Save the workbook with `cells[row][column]` put in."""
        book, sheet = self._open(rich_text=True)
        for row, new in cells.items():
            for column, value in new.items():
                cell = sheet.cell(row + 1, column + 1)
                if not isinstance(cell, openpyxl().cell.MergedCell):
                    cell.value = value
        book.save(file)


def _text(cell: Any) -> str | None:
    value = cell.value
    if value is None:
        return "" if cell.data_type == "str" else None
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # a label, as the sheet shows it
    return str(value)


def write_workbook(frame: pd.DataFrame, file: BinaryIO, *, header: bool) -> None:
    if len(frame) + header > 2**20 or frame.shape[1] > 2**14:
        raise ValueError("a sheet holds 1,048,576 x 16,384 cells at most; write .csv or .parquet")
    cells = openpyxl().cell
    book = openpyxl().Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = cells.WriteOnlyCell(sheet, cells.cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"  # or =1+1 would become a formula
        return text if value else None

    if header:
        sheet.append([cell(name) for name in frame.columns])
    for row in frame.itertuples(index=False, name=None):
        sheet.append([cell(value) for value in row])
    book.save(file)
