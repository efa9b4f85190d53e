"""Opening a file of any format, which is told by its content and never by its name."""

import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from .decoding import read_bytes, to_utf8
from .delimited import SEPARATORS, Text
from .entries import Entries
from .grid import Options
from .layout import Layout, find_layout
from .matrices import is_market, read_market, read_npy, read_npz
from .sheets import Workbook, read_parquet, split_arrow

FilePath = str | os.PathLike[str]
Cells: TypeAlias = Text | Workbook | pa.Table

_DAMAGE = (  # how the libraries say that a file is broken
    *(zipfile.BadZipFile, zlib.error, pa.ArrowException, TokenError, SyntaxError),
    *(OSError, EOFError, LookupError, OverflowError, NotImplementedError),
)
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or locked Excel workbook; save it as .xlsx or .csv",
    rb"MATLAB \d": "a MATLAB file; load it with scipy.io.loadmat, or save it as .csv",
    rb'\s*(\[\s*[\[{]|\{\s*")': "JSON; save it as .csv",
    rb"(?i)\s*<(!doctype|html|\?xml)": "HTML or XML; save it as .csv",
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
def _unpacking() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"the file is damaged or cut short ({error})") from None


def open_source(path: FilePath, options: Options) -> Cells | np.ndarray | Entries:
    data = read_bytes(path)
    with _unpacking():
        if data.startswith(b"\x93NUMPY"):
            return read_npy(data)
        if re.match(rb"PAR1[\x00-\x08\x10-\x1f]", data):
            return read_parquet(data)
        if data.startswith(b"PK\x03\x04"):
            names = zipfile.ZipFile(io.BytesIO(data)).namelist()
            if "xl/workbook.xml" in names:
                return Workbook(data, options.sheet)
            if all(name.endswith(".npy") for name in names):
                return read_npz(data, options.sheet)
            raise ValueError("this is a zip archive, but not .xlsx or .npz; unpack or convert it")
        for signature, what in _FOREIGN.items():
            if re.match(signature, data[:100]):
                raise ValueError(f"this is {what}")
        text = Text(*to_utf8(data, options.encoding))
        return read_market(text.data) if is_market(text.data) else text


def lay_out(source: Cells, options: Options, *, wide: bool) -> Layout:
    if not isinstance(source, Text):
        with _unpacking():
            grid = source.split() if isinstance(source, Workbook) else split_arrow(source)
        return find_layout(grid, options, wide=wide)
    grid = source.split(options.separator)
    layout = find_layout(grid, options, wide=wide)
    separator = SEPARATORS.get(grid.separator, grid.separator)
    layout.notes.insert(0, f"text: {source.encoding}, split at {separator}")
    return layout
