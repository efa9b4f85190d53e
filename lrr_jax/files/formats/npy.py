"""NumPy's .npy and .npz, and SciPy's sparse matrices inside the latter."""

import io
import math
import zipfile
from typing import IO, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from ...data.convert import sparse_entries
from ...data.entries import Entries
from ...data.limits import check_columns, check_shape
from ...data.messages import listed
from ..archives import open_archive
from ..matrices import check_matrix

_REAL, _WHOLE, _WORDS, _TIMES = "biuf", "iu", "SU", "mM"  # NumPy's letters for kinds of type
_MAX_HEADER = 1 << 16  # bytes; NumPy refuses a long header only once it has read it


class Header(NamedTuple):
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype
    start: int  # where the values begin


def read_header(file: IO[bytes], size: int) -> Header:
    """What an .npy file of `size` bytes declares, which must be exactly what it holds."""
    head = io.BytesIO(file.read(_MAX_HEADER))
    read = {
        (1, 0): np.lib.format.read_array_header_1_0,
        (2, 0): np.lib.format.read_array_header_2_0,
        (3, 0): np.lib.format.read_array_header_2_0,  # differs only in the names of fields
    }
    try:
        shape, fortran, dtype = read[np.lib.format.read_magic(head)](head)
    except (LookupError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"the array's header is damaged or cut short ({error})") from None
    if dtype.hasobject:
        raise ValueError("the array holds pickled objects, which are not safe to load")
    extra = size - head.tell() - math.prod(shape) * dtype.itemsize
    if extra < 0 or min(shape, default=0) < 0 or not dtype.itemsize:
        raise ValueError(f"the shape {shape} is declared, which is impossible in {size:,} bytes")
    if extra:
        raise ValueError(
            f"the shape {shape} is declared, but {extra:,} more bytes follow; "
            "save one array to a file"
        )
    return Header(shape, "F" if fortran else "C", dtype, head.tell())


def _check_real(dtype: np.dtype) -> None:
    if dtype.kind not in _REAL:
        raise ValueError(f"the array holds {dtype}, not real numbers")


def _check_dense(header: Header) -> None:
    check_matrix(header.shape, dense=True)
    _check_real(header.dtype)


def read_npy(data: bytes) -> np.ndarray:
    _check_dense(read_header(io.BytesIO(data), len(data)))
    return _values(io.BytesIO(data))


def _values(file: IO[bytes]) -> np.ndarray:
    """The array in its own type, as whole numbers may be labels that no float holds."""
    array = np.lib.format.read_array(file)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


class _Members:
    """The arrays of an .npz file, each read only when it is needed."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.names = [name.removesuffix(".npy") for name in archive.namelist()]

    def header(self, name: str) -> Header:
        if name not in self.names:
            raise ValueError(f"the sparse matrix lacks its array {name!r}")
        member = self.archive.getinfo(f"{name}.npy")
        with self.archive.open(member) as file:
            return read_header(file, member.file_size)

    def read(self, name: str) -> np.ndarray:
        self.header(name)
        with self.archive.open(f"{name}.npy") as file:
            return _values(file)

    def whole(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """An array of a sparse matrix's structure, which SciPy would round or cut to fit."""
        found = self.header(name)
        if found.shape != shape or found.dtype.kind not in _WHOLE:
            raise ValueError(
                f"the sparse matrix needs whole numbers of shape {shape} as {name!r}, "
                f"and has {found.dtype} of shape {found.shape}"
            )
        return self.read(name)

    def positions(self, name: str, count: int, side: int) -> np.ndarray:
        return _within(self.whole(name, (count,)), side)


def read_npz(data: bytes, name: str | None) -> np.ndarray | Entries | pa.Table:
    """A SciPy sparse matrix, one dense matrix, or vectors of one length as named columns."""
    with open_archive(data) as archive:
        members = _Members(archive)
        names = members.names
        if not names:
            raise ValueError("the archive is empty")
        if {"format", "shape", "data"} <= set(names):
            return sparse_entries(_read_sparse(members))
        if name in names or (name is None and len(names) == 1):
            _check_dense(members.header(name or names[0]))
            return members.read(name or names[0])
        if name is not None:
            raise ValueError(f"`sheet`: there is no array {name!r}, only {listed(names, 12)}")
        shapes = {members.header(name).shape for name in names}
        if len(shapes) > 1 or len(shape := shapes.pop()) != 1:
            raise ValueError(
                f"the file holds the arrays {', '.join(names)}; choose one with `sheet`"
            )
        check_shape(shape[0], len(names), dense=True)
        check_columns(len(names))
        return pa.table({name: arrow_column(members.read(name)) for name in names})


def arrow_column(vector: np.ndarray) -> pa.Array:
    if vector.dtype.kind in _WORDS:  # Arrow would cut a word at its first zero byte
        return pa.array(vector.tolist())
    if vector.dtype.kind in _TIMES:
        try:
            return pa.array(vector)
        except pa.ArrowNotImplementedError:  # months, years and other units that Arrow lacks
            return pa.array(vector.astype(str), mask=np.isnat(vector))
    _check_real(vector.dtype)
    return pa.array(vector if vector.itemsize <= 8 else vector.astype(np.float64))


def _read_sparse(members: _Members) -> scipy.sparse.sparray:
    """Read a sparse matrix, after checking the structure that SciPy's compiled code trusts."""
    if members.header("shape").shape != (2,):
        raise ValueError("the sparse array does not have two axes")
    rows, cols = shape = tuple(members.whole("shape", (2,)).tolist())
    check_matrix(shape, dense=False)
    layout = members.read("format").astype(str).item() if not members.header("format").shape else ""
    axes = {"coo": 1, "csr": 1, "csc": 1, "dia": 2, "bsr": 3}  # of the values
    if layout not in axes:
        raise ValueError(f"the sparse matrix has the unknown layout {layout!r}")
    header = members.header("data")
    _check_real(header.dtype)
    if len(header.shape) != axes[layout]:
        raise ValueError(f"a {layout.upper()} matrix cannot have values of shape {header.shape}")
    values, count = members.read("data"), header.shape[0]
    if values.dtype == np.float16:  # which SciPy does not take
        values = values.astype(np.float32)
    if layout == "coo":
        if "coords" in members.names:
            row, col = map(_within, members.whole("coords", (2, count)), shape)
        else:
            row, col = members.positions("row", count, rows), members.positions("col", count, cols)
        return scipy.sparse.coo_array((values, (row, col)), shape)
    if layout == "dia":
        offsets = members.whole("offsets", (count,))
        inside = (offsets > -rows) & (offsets < cols)  # the others are padding from end to end
        return scipy.sparse.dia_array((values[inside], offsets[inside]), shape)
    lines, side = (cols, rows) if layout == "csc" else (rows, cols)
    if layout == "bsr":
        height, width = values.shape[1:]
        if not height or not width or rows % height or cols % width:
            raise ValueError(f"blocks of {height} x {width} do not tile {rows:,} x {cols:,} cells")
        lines, side = rows // height, cols // width
    starts = members.whole("indptr", (lines + 1,))
    if starts[0] != 0 or starts[-1] != count or (starts[1:] < starts[:-1]).any():
        raise ValueError(f"the sparse matrix's 'indptr' does not rise from 0 to {count:,}")
    build = getattr(scipy.sparse, f"{layout}_array")
    return build((values, members.positions("indices", count, side), starts), shape)


def _within(positions: np.ndarray, side: int) -> np.ndarray:
    if len(positions) and not 0 <= positions.min() <= positions.max() < side:
        raise ValueError(f"the sparse matrix has an index outside the range from 0 to {side - 1:,}")
    return positions
