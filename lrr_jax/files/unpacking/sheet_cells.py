"""The cells that one sheet of a workbook stores, as a grid.

openpyxl's rows are padded to the sheet's width and leave out cells that are stored out of order,
so the cells come straight from its parser, each with its own address.
"""

import re
import warnings
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, time
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...data.limits import check_bytes, check_shape
from ..extras import require
from ..grid import Grid
from ..typed import EXACT_INTEGERS

MAX_ROWS, MAX_COLUMNS = 2**20, 2**14  # of a sheet, by the format's specification
_UNSAVED = "a formula with no saved result (open the workbook in a spreadsheet, and save it)"
_ERROR = "an error in the spreadsheet"


def openpyxl() -> ModuleType:
    return require("openpyxl", ".xlsx files")


class Cell(NamedTuple):
    row: int  # from 0, as is the column
    column: int
    text: str
    number: float  # NaN unless the cell is a number
    is_error: bool
    formula: str  # empty if there is none
    has_result: bool


@dataclass
class _Column:
    rows: array = field(default_factory=lambda: array("i"))
    numbers: array = field(default_factory=lambda: array("d"))
    texts: list[str] = field(default_factory=list)


class SheetCells:
    """`stale` says that the workbook asks to be calculated when it is opened."""

    def __init__(self, sheet: Any, stale: bool) -> None:
        self.sheet, self.stale = sheet, stale
        self.is_visible = sheet.sheet_state == "visible"
        self.parser: Any = None  # knows the merges and links once it has passed the last row
        self.unescaped = cache(_unescaped)  # so that a shared string stays one object
        self.digits = cache(self._digits)

    def has_table(self) -> bool:
        """A cover sheet with a few lines of text has no row of two cells."""
        rows = set()
        for cell in self._cells():
            if cell.row in rows:
                return True
            rows.add(cell.row)
        return False

    def spanned(self) -> int:
        """How many cells lie under merges and links."""
        for _ in self._cells():
            pass
        references = [link.ref for link in self.parser.hyperlinks.hyperlink]
        spans = [*self._merges(), *map(_span, references)]
        return sum(len(rows) * len(columns) for rows, columns in spans)

    def grid(self) -> Grid:
        stored: dict[int, _Column] = defaultdict(_Column)
        faults, height, width, size = {}, 0, 0, 0
        for cell in self._with_formulas_that_lack_results():
            height, width = max(height, cell.row + 1), max(width, cell.column + 1)
            # A shared string is stored once, and counts for each cell that shows it.
            size += len(cell.text) if cell.text.isascii() else len(cell.text.encode())
            check_bytes(size)
            column = stored[cell.column]
            column.rows.append(cell.row)
            column.numbers.append(cell.number)
            column.texts.append(cell.text)
            if cell.is_error or not cell.has_result:
                faults[cell.text] = _ERROR if cell.is_error else _UNSAVED
        check_shape(height, width, dense=True)
        columns, numbers = [pa.chunked_array([pa.repeat("", height)])] * width, {}
        for j, column in stored.items():
            places = np.full(height, -1)
            places[column.rows] = np.arange(len(column.rows))
            if np.count_nonzero(places >= 0) < len(column.rows):
                raise ValueError(f"the workbook is damaged (column {j + 1} stores a cell twice)")
            texts = pa.array([*column.texts, ""], pa.string())
            columns[j] = pa.chunked_array([texts.take(places % len(texts))])
            numbers[j] = np.asarray(column.rows), np.asarray(column.numbers)
        merged = defaultdict(list)
        for rows, spanned in self._merges():
            merged[spanned.start].append(rows)
        widths, lines = np.full(height, width), np.arange(1, height + 1)
        return Grid(columns, widths, lines, "", "row", typed=numbers, merged=merged, faults=faults)

    def _merges(self) -> list[tuple[range, range]]:
        merges = self.parser.merged_cells
        return [_span(merge.ref) for merge in merges.mergeCell] if merges else []

    def _with_formulas_that_lack_results(self) -> Iterator[Cell]:
        """A formula that was never calculated is not a gap, and shows its text instead."""
        zeros, calculated = [], not self.stale
        for cell in self._cells():
            if not cell.has_result:
                yield cell._replace(text=cell.formula)
            elif cell.formula and cell.number == 0 and not calculated:
                zeros.append(cell)  # XlsxWriter saves 0 for every formula
            else:
                calculated |= bool(cell.formula)
                yield cell
        for cell in zeros:
            unsaved = cell._replace(text=cell.formula, number=np.nan, has_result=False)
            yield cell if calculated else unsaved

    def _cells(self) -> Iterator[Cell]:
        """The cells with content; one that has only a style does not make the table larger."""
        with self.sheet._get_source() as source:
            self.parser = _parser(source, self.sheet)
            rows = self.parser.parse()
            for _ in range(MAX_ROWS + 1):
                try:
                    with warnings.catch_warnings(action="ignore"):  # about extensions
                        row = next(rows, None)
                    if row is None:
                        return
                    cells = [self._cell(parsed) for parsed in row[1]]
                except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
                    where = f"sheet {self.sheet.title!r}, near row {self.parser.row_counter}"
                    raise ValueError(f"the workbook is damaged ({where}: {error})") from None
                yield from (cell for cell in cells if cell.text or cell.formula)
        raise ValueError(f"the sheet is over the limit of {MAX_ROWS:,} rows")

    def _cell(self, parsed: dict[str, Any]) -> Cell:
        row, column, value = parsed["row"] - 1, parsed["column"] - 1, parsed["value"]
        if not (0 <= row < MAX_ROWS and 0 <= column < MAX_COLUMNS):
            raise ValueError(f"a cell lies outside the limit of {MAX_ROWS:,} x {MAX_COLUMNS:,}")
        number = np.nan
        if type(value) in (int, float):
            number, text = float(value), self._number_text(value, parsed["style_id"])
        elif isinstance(value, str):
            text = self.unescaped(value) if "_" in value else value
        elif isinstance(value, datetime) and value.time() == time():
            text = str(value.date())
        else:
            text = "" if value is None else str(value)
        formula, kind = parsed["formula"], parsed["data_type"]
        has_result = value is not None or kind == "str" or not formula  # "str" gave empty text
        return Cell(row, column, text, number, kind == "e", formula, has_result)

    def _number_text(self, number: float, style: int) -> str:
        if isinstance(number, float) and number.is_integer() and abs(number) < EXACT_INTEGERS:
            number = int(number)
        return str(number).zfill(self.digits(style)) if isinstance(number, int) else str(number)

    def _digits(self, style: int) -> int:
        """A format such as 00000 pads a label with zeros, which belong to it."""
        cell = openpyxl().cell.read_only.ReadOnlyCell(self.sheet, 1, 1, None, style_id=style or 0)
        return len(cell.number_format) if re.fullmatch("00+", cell.number_format) else 0


def _parser(source: Any, sheet: Any) -> Any:
    """openpyxl's parser of saved results, made to give each cell's formula too."""
    module, book = openpyxl().worksheet._reader, sheet.parent
    parser = module.WorkSheetParser(
        source,
        sheet._shared_strings,
        data_only=True,
        epoch=book.epoch,
        date_formats=book._date_formats,
        timedelta_formats=book._timedelta_formats,
    )
    parse_result = parser.parse_cell

    def parse_cell(element: Any) -> dict[str, Any]:
        if element.get("t") == "s" and (position := element.findtext(module.VALUE_TAG)):
            _check_position(int(position), len(parser.shared_strings))
        parsed: dict[str, Any] = parse_result(element)
        formula = element.findtext(module.FORMULA_TAG)
        parsed["formula"] = "" if formula is None else f"={formula}"
        return parsed

    parser.parse_cell = parse_cell
    return parser


def _check_position(position: int, count: int) -> None:
    if not 0 <= position < count:  # Python would count a negative one from the end
        raise ValueError(f"there is no shared string {position}")


def _unescaped(text: str) -> str:
    """The format spells any UTF-16 unit as _x000D_ or the like (ECMA-376, ST_Xstring)."""
    units = re.sub(r"_x([0-9A-Fa-f]{4})_", lambda code: chr(int(code[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _span(reference: str) -> tuple[range, range]:
    """The rows and the columns, from 0, of a range such as A2:B5 or A:B."""
    left, top, right, bottom = openpyxl().utils.range_boundaries(reference)
    return range((top or 1) - 1, bottom or MAX_ROWS), range((left or 1) - 1, right or MAX_COLUMNS)
