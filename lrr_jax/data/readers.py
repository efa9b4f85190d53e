"""Reading files as people save them."""

from collections.abc import Iterable, Sequence

import pandas as pd

from .entries import Entries
from .grid import Column, Options
from .long import load_entries
from .sources import FilePath
from .wide import load_table


def read_entries(
    path: FilePath,
    *,
    columns: Sequence[Column] | None = None,
    missing: str | float | Iterable[str | float] = (),
    header: bool | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Entries:
    """Read a long file of row, column, value, or a sparse matrix, for `fit`.

    `columns` gives those three by name or by position from 0; the other options are those of
    `read_table`. Labels stay text, and entries keep the order of the file.
    """
    options = Options(columns, None, missing, header, separator, decimal, encoding, sheet)
    return load_entries(path, options)[0]


def read_table(
    path: FilePath,
    *,
    columns: Sequence[Column] | None = None,
    labels: Sequence[Column] | None = None,
    missing: str | float | Iterable[str | float] = (),
    header: bool | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a wide table: numbers, or yes and no as 1 and 0, with NaN for the gaps.

    Columns of labels, dates and text become the index. Each option is detected if not given.

    Args:
        columns: The columns that hold values, by name or by position from 0.
        labels: Columns that hold labels although they look like numbers.
        missing: Markers for a gap besides empty, NA, NaN, ? and the like, such as -200.
        header: The header's line counted from 1, or whether there is one.
        separator: What stands between cells; a space means any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        encoding: The code page of text that is not Unicode.
        sheet: The sheet of a workbook, or the array of an .npz file.
    """
    options = Options(columns, labels, missing, header, separator, decimal, encoding, sheet)
    return load_table(path, options).frame
