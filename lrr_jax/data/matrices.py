"""Formats that hold a matrix and no labels: Matrix Market, .npy and .npz."""

import io
import math
import re
import zipfile
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.io
import scipy.sparse

from .decoding import BOM
from .entries import Entries
from .grid import Options, matches, shown
from .limits import check_bytes, check_shape
from .values import read_markers

_REAL = r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan)"
_BANNER = r"\S+ matrix (coordinate|array) [a-z-]+ (general|(skew-)?symmetric|hermitian)"


def is_market(text: bytes) -> bool:
    return bool(re.match(rb"(%s)?\s*%%+MatrixMarket" % BOM, text, re.IGNORECASE))


def read_market(text: bytes) -> Entries:
    """Labels count from 1, as the file's own indices do."""
    text = text.removeprefix(BOM).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    head = re.match(rb"\s*(.*)\n(?:[ \t]*(?:%.*)?\n)*+(.*)\n?", text)
    banner = head[1].decode().lower().split() if head else []
    if not head or not re.fullmatch(_BANNER, " ".join(banner)):
        raise ValueError("line 1 should read like '%%MatrixMarket matrix coordinate real general'")
    _, _, form, field, symmetry = banner
    if field == "complex":
        raise ValueError("the matrix is complex, and only real values can be fitted")
    first_line, body = head[0].count(b"\n") + 1, text[head.end() :]
    sizes = head[2].decode().split()
    if len(sizes) != 2 + (form == "coordinate") or not all(map(str.isdecimal, sizes)):
        raise ValueError(f"line {first_line - 1}: {shown(head[2].decode())} is not a matrix's size")
    rows, cols, *stored = map(int, sizes)
    check_shape(rows, cols, dense=form != "coordinate")
    count = (
        stored[0] if stored else rows * cols if symmetry == "general" else rows * (cols - 1) // 2
    )
    if count > min(rows * cols, len(body)) or (symmetry != "general" and rows != cols):
        raise ValueError(
            f"a {symmetry} {rows:,} x {cols:,} matrix with {count:,} entries is declared, "
            f"which is impossible in a file of {len(text):,} bytes"
        )
    value = {"pattern": [], "integer": [r"[-+]?\d+"]}.get(field, [_REAL])
    _check_lines(body, [r"\d+"] * 2 * len(stored) + value, first_line)
    # SciPy is strict about the banner's spelling, and takes no plus sign.
    clean = " ".join(["%%MatrixMarket", *banner[1:]]) + "\n" * (first_line - 2) + " ".join(sizes)
    file = io.BytesIO(b"%s\n%s\n" % (clean.encode(), body.replace(b"+", b"")))
    matrix = scipy.io.mmread(file, spmatrix=False)
    return _sparse_entries(matrix, 1) if stored else dense_entries(matrix, 1)


def _check_lines(body: bytes, fields: list[str], first_line: int) -> None:
    """SciPy stops at the first odd character, so it would read 1,5 or 1D+03 as 1."""
    line = r"[ \t]*({}[ \t]*)?".format(r"[ \t]+".join(fields))
    whole = pa.array([body], pa.large_binary())
    if not matches(whole, f"({line}\n)*{line}")[0]:
        lines = pa.array(body.split(b"\n"))
        bad = int(np.argmin(matches(lines, line)))
        raise ValueError(
            f"line {first_line + bad}: {shown(lines[bad].as_py().decode())} is not an entry "
            "of the kind that line 1 declares"
        )


def _sparse_entries(matrix: scipy.sparse.coo_array, first: int) -> Entries:
    rows, cols = (pd.RangeIndex(first, first + side) for side in matrix.shape)
    return Entries(matrix.row, matrix.col, _real(matrix.data), rows, cols)


def dense_entries(matrix: np.ndarray, first: int = 0) -> Entries:
    rows, cols = np.nonzero(~np.isnan(matrix))
    return _sparse_entries(
        scipy.sparse.coo_array((matrix[rows, cols], (rows, cols)), shape=matrix.shape), first
    )


def without_markers(values: np.ndarray, options: Options) -> np.ndarray:
    values = np.where(np.isin(values, read_markers(options)[1]), np.nan, values)
    if np.isinf(values).any():
        raise ValueError("a value is not finite; correct it, or name it with `missing`")
    return values


def _real(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"the array holds {array.dtype}, not real numbers")
    return array.astype(np.float64)


def _read_array(file: IO[bytes], size: int) -> np.ndarray:
    old = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("the array holds pickled objects, which are not safe to load")
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ValueError(f"the shape {shape} is declared, which is impossible in {size:,} bytes")
    file.seek(0)
    return np.lib.format.read_array(file)


def read_npy(data: bytes) -> np.ndarray:
    return _matrix(_read_array(io.BytesIO(data), len(data)))


def _matrix(array: np.ndarray) -> np.ndarray:
    if array.ndim != 2:
        raise ValueError(f"the array has shape {array.shape}, and a matrix has two axes")
    check_shape(*array.shape, dense=True)
    return _real(array)


def read_npz(data: bytes, name: str | None) -> np.ndarray | Entries | pa.Table:
    """A SciPy sparse matrix, one dense matrix, or vectors of one length as named columns."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_bytes(sum(item.file_size for item in archive.infolist()))
        arrays = {
            item.filename.removesuffix(".npy"): _read_array(archive.open(item), item.file_size)
            for item in archive.infolist()
        }
    if {"format", "shape", "data"} <= arrays.keys():
        if arrays["shape"].shape != (2,):
            raise ValueError("the sparse array does not have two axes")
        check_shape(*arrays["shape"].tolist(), dense=False)
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return _sparse_entries(matrix.tocoo(), 0)
    if name in arrays or (name is None and len(arrays) == 1):
        return _matrix(arrays[name or next(iter(arrays))])
    shapes = {array.shape for array in arrays.values()}
    if name is None and len(shapes) == 1 and len(shapes.pop()) == 1:
        return pa.table(arrays)
    raise ValueError(f"the file holds the arrays {', '.join(arrays)}; choose one with `sheet`")
