"""How large a Parquet file is once unpacked, found without unpacking it.

The footer's sizes are of encoded data, in which a run or a repeated word counts once, and Arrow
allocates what the header of each page asks for, whatever the footer says.
"""

import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from .limits import check_bytes, is_within_limit
from .typed import lengths, unpacked_size

# The least that a value of each physical type takes in memory.
_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4}
_OTHER_BYTES = 8
_BATCH_BYTES = 1 << 26  # of text that is held at a time while it is measured
_BATCH_ROWS = 1 << 20

# From parquet.thrift: the fields of a PageHeader, the field that gives the encoding in each kind
# of data page, and the encodings.
_UNPACKED, _PACKED, _DICTIONARY = 2, 3, 7
_ENCODING_FIELDS = {5: 2, 8: 4}
_DELTA_LENGTHS, _SHARED_PREFIXES = 6, 7
# The types of Thrift's compact protocol that a PageHeader uses.
_BOOLEANS, _INTEGERS, _BINARY, _STRUCT = (1, 2), (4, 5, 6), 8, 12


class _Chunk(NamedTuple):
    """One column of one row group."""

    group: int
    column: int
    count: int  # of values
    is_text: bool
    size: int  # of its pages, once unpacked
    largest_page: int
    has_dictionary: bool
    encodings: set[int]


def check_size(data: bytes, footer: Any, open_file: Callable[..., Any]) -> None:
    """Refuse a file whose pages, or whose values, are over the limit in bytes."""
    chunks = [
        _survey(data, footer, g, j)
        for g in range(footer.num_row_groups)
        for j in range(footer.num_columns)
        if footer.row_group(g).num_rows
    ]
    check_bytes(sum(chunk.size for chunk in chunks))
    size: float = sum(chunk.count * _width(footer.schema.column(chunk.column)) for chunk in chunks)
    check_bytes(size)
    texts = [chunk for chunk in chunks if chunk.is_text]
    plain = open_file().reader
    coded = open_file(read_dictionary=sorted({chunk.column for chunk in texts})).reader
    repeats = []  # the chunks that may repeat a word, with the longest such word and a way to read
    for chunk in texts:
        if (longest := _longest_in_dictionary(coded, chunk)) is not None:
            repeats.append((chunk, longest, coded, _BATCH_ROWS))
        elif chunk.has_dictionary or _SHARED_PREFIXES in chunk.encodings:
            rows = max(_BATCH_BYTES // max(chunk.largest_page, 1), 1)
            repeats.append((chunk, chunk.largest_page, plain, min(rows, _BATCH_ROWS)))
        else:
            size += chunk.size
    check_bytes(size)
    at_most = size + sum(chunk.size + chunk.count * longest for chunk, longest, *_ in repeats)
    if is_within_limit(at_most):
        return
    for chunk, _, reader, rows in repeats:
        size -= chunk.count * _VALUE_BYTES["BYTE_ARRAY"]  # `unpacked_size` counts them again
        for cells in _batches(reader, chunk, rows):
            size += unpacked_size(cells)
            check_bytes(size)


def _width(column: Any) -> int:
    if column.physical_type == "FIXED_LEN_BYTE_ARRAY":
        return int(column.length)
    return _VALUE_BYTES.get(column.physical_type, _OTHER_BYTES)


def _batches(reader: Any, chunk: _Chunk, rows: int) -> Iterator[pa.Array]:
    for batch in reader.iter_batches(rows, [chunk.group], [chunk.column], use_threads=False):
        yield batch.column(0)


def _longest_in_dictionary(reader: Any, chunk: _Chunk) -> int | None:
    """None if Arrow gives no dictionary, as for delta encodings and for types such as JSON."""
    if not chunk.has_dictionary or chunk.encodings & {_DELTA_LENGTHS, _SHARED_PREFIXES}:
        return None
    first = next(_batches(reader, chunk, 1), pa.nulls(0))  # it comes with the whole dictionary
    while pa.types.is_nested(first.type):
        first = first.field(0) if pa.types.is_struct(first.type) else first.values
    if not pa.types.is_dictionary(first.type):
        return None
    # A first row of nulls may come without the words.
    return pc.max(lengths(first.dictionary)).as_py() or chunk.largest_page


def _survey(data: bytes, footer: Any, group: int, column: int) -> _Chunk:
    declared = footer.row_group(group).column(column)
    start = declared.data_page_offset
    if declared.has_dictionary_page and 0 < declared.dictionary_page_offset < start:
        start = declared.dictionary_page_offset
    file, pages = io.BytesIO(data), []
    file.seek(start)
    try:
        while file.tell() < start + declared.total_compressed_size:
            pages.append(page := _read_struct(file))
            file.seek(page[_PACKED], io.SEEK_CUR)
        sizes = [int(page[_UNPACKED]) for page in pages]
        encodings = {p[k][field] for p in pages for k, field in _ENCODING_FIELDS.items() if k in p}
    except (LookupError, RecursionError, TypeError):
        raise OSError(
            f"column {declared.path_in_schema!r} has a page with no valid header"
        ) from None
    return _Chunk(
        group,
        column,
        count=max(declared.num_values, footer.row_group(group).num_rows),
        is_text=footer.schema.column(column).physical_type == "BYTE_ARRAY",
        size=sum(sizes),
        largest_page=max(sizes, default=0),
        has_dictionary=any(_DICTIONARY in page for page in pages),
        encodings=encodings,
    )


def _read_struct(file: io.BytesIO) -> dict[int, Any]:
    """The numbers and the structs in a Thrift struct, by field; PyArrow shows no page headers."""
    fields: dict[int, Any] = {}
    field = 0
    while first := file.read(1)[0]:
        step, kind = divmod(first, 16)
        field = field + step if step else _read_varint(file) // 2
        if kind in _INTEGERS:  # the lowest bit is the sign, and no size is negative
            fields[field] = _read_varint(file) // 2
        elif kind == _STRUCT:
            fields[field] = _read_struct(file)
        elif kind == _BINARY:
            file.seek(_read_varint(file), io.SEEK_CUR)
        elif kind not in _BOOLEANS:
            raise KeyError(kind)
    return fields


def _read_varint(file: io.BytesIO) -> int:
    """Seven bits a byte, lowest first; the eighth says that more follow."""
    number = 0
    for shift in range(0, 64, 7):
        more, bits = divmod(file.read(1)[0], 128)
        number |= bits << shift
        if not more:
            return number
    raise IndexError("a number has more than 64 bits")
