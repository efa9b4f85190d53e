"""Opening a file of any format, which is told by its content and never by its name."""

import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import IO, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from ..data.entries import Entries
from .compression import open_binary, read_bytes
from .encodings import to_utf8
from .formats.delimited import Text, describe
from .formats.market import is_market, read_market
from .formats.npy import read_npy, read_npz
from .formats.parquet import is_parquet, read_parquet, split_arrow
from .formats.xlsx import Workbook
from .grid import Options
from .table_layout import Layout, find_layout

FilePath = str | os.PathLike[str]
Cells: TypeAlias = Text | Workbook | pa.Table

_DAMAGE = (  # how the libraries say that a file is broken
    *(zipfile.BadZipFile, zlib.error, pa.ArrowException, TokenError, SyntaxError),
    *(OSError, EOFError, LookupError, OverflowError, NotImplementedError),
)
_NPY = b"\x93NUMPY"
_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or locked Excel workbook; save it as .xlsx or .csv",
    rb"\x89HDF\r\n": "an HDF5 file; save it as .parquet or .csv",
    rb"ARROW1\0\0": "an Arrow or Feather file; save it as .parquet",
    rb"PARE[\x00-\x08\x10-\x1f]": "an encrypted Parquet file; save it without encryption",
    rb"\x80[\x04\x05]\x95": "a pickle, which is not safe to load; save it as .parquet or .csv",
    rb"SQLite format 3\0": "an SQLite database; export the table as .csv",
    rb"%PDF-\d": "a PDF; save the table as .csv",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "packed with zstd, 7-Zip or RAR; unpack it",
    rb"(?s).{257}ustar(\0|  \0)": "a tar archive; unpack it",
    rb"MATLAB \d": "a MATLAB file; load it with scipy.io.loadmat, or save it as .csv",
    rb'\s*(\[\s*[\[{]|\{\s*")': "JSON; save it as .csv",
    rb"(?i)\s*<(!doctype|html|\?xml)": "HTML or XML; save it as .csv",
}
_SIGNATURE_BYTES = 300  # the tar signature stands furthest in
_OTHER_ARCHIVES = {  # by a member that each has
    "xl/workbook.bin": "a binary Excel workbook; save it as .xlsx or .csv",
    "META-INF/manifest.xml": "an OpenDocument file; save it as .xlsx or .csv",
    "model.json": "a saved model, which `lrr.load`, `lrr predict` and `lrr top` read",
}


def name_of(path: FilePath) -> str:
    return "standard input" if path == "-" else os.fspath(path)


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name_of(path)}: {error}") from None


@contextmanager
def blaming_damage() -> Iterator[None]:
    try:
        yield
    except MemoryError:  # Arrow's is also an ArrowException, but no fault of the file
        raise
    except _DAMAGE as error:
        raise ValueError(f"the file is damaged or cut short ({error})") from None


def open_source(path: FilePath, options: Options) -> Cells | np.ndarray | Entries:
    with open_binary(path) as file:
        return read_source(file, options)


def may_be_text(head: bytes) -> bool:
    return not (head.startswith((_NPY, *_ZIP)) or is_parquet(head) or _foreign_format(head))


def _foreign_format(data: bytes) -> str | None:
    head = data[:_SIGNATURE_BYTES]
    return next((what for mark, what in _FOREIGN.items() if re.match(mark, head)), None)


def read_source(file: IO[bytes], options: Options) -> Cells | np.ndarray | Entries:
    data = read_bytes(file)
    with blaming_damage():
        if data.startswith(_NPY):
            return read_npy(data)
        if is_parquet(data):
            return read_parquet(data)
        if data.startswith(_ZIP):
            return _open_zip(data, options.sheet)
        if what := _foreign_format(data):
            raise ValueError(f"this is {what}")
        text = Text(*to_utf8(data, options.encoding))
        return read_market(text.data) if is_market(text.data) else text


def _open_zip(data: bytes, sheet: str | None) -> Cells | np.ndarray | Entries:
    names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    if "xl/workbook.xml" in names:
        return Workbook(data, sheet)
    if all(name.endswith(".npy") for name in names):
        return read_npz(data, sheet)
    for member, what in _OTHER_ARCHIVES.items():
        if member in names:
            raise ValueError(f"this is {what}")
    raise ValueError("this is a zip archive, but not .xlsx or .npz; unpack or convert it")


def lay_out(
    source: Cells, options: Options, *, wide: bool, labels: pd.Index | None = None
) -> Layout:
    if isinstance(source, Text):
        grid = source.split(options.separator, wide=wide)
    else:
        with blaming_damage():
            if isinstance(source, Workbook):
                grid = source.split()
            else:  # bare row numbers must not shift the positions in a long file's `columns`
                row_numbers = wide or options.columns is None
                grid = split_arrow(source, index_first=not wide, row_numbers=row_numbers)
    layout = find_layout(grid, options, wide=wide, labels=labels)
    if isinstance(source, Text):
        layout.notes.insert(0, describe(source.encoding, grid.separator))
    return layout
