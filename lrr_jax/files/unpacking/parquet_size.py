"""How large a Parquet file is once unpacked, found without unpacking it.

The footer's sizes are of encoded data, in which a run or a repeated word counts once, and Arrow
allocates what the header of each page asks for, whatever the footer says.
"""

import io
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from ...data.limits import byte_limit, check_bytes
from ..typed import lengths, unpacked_size
from .thrift import read_struct

# The least that a value of each physical type takes in memory.
_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4}
_OTHER_BYTES = 8
_BATCH_BYTES = 1 << 26  # of text that is held at a time while it is measured
_BATCH_ROWS = 1 << 20

_TAIL = 8  # bytes after the footer: its length, and the signature

# The numbers that parquet.thrift gives to fields, and to two encodings.
_GROUPS = 4  # in FileMetaData
_COLUMNS, _ROWS = 1, 3  # in RowGroup
_METADATA = 3  # in ColumnChunk
_VALUES, _CHUNK_SIZE, _DATA_START, _DICTIONARY_START = 5, 7, 9, 11  # in ColumnMetaData
_UNPACKED, _PACKED, _DICTIONARY = 2, 3, 7  # in PageHeader
_ENCODING_FIELDS = {5: 2, 8: 4}  # each kind of data page in PageHeader, and its encoding in that
_PAGE_VALUES = 1  # in either kind
_DELTA_LENGTHS, _SHARED_PREFIXES = 6, 7


class _Chunk(NamedTuple):
    """One column of one row group."""

    group: int
    column: int
    values: int
    size: int  # of its pages, once unpacked
    largest_page: int
    has_dictionary: bool
    encodings: set[int]


def check_size(file: IO[bytes], footer: Any, open_file: Callable[..., Any], stored: int) -> float:
    """Refuse a file whose pages or values are over `byte_limit(stored)`; give its rough size."""
    try:
        chunks = list(_chunks(file, footer))
    except (AttributeError, LookupError, RecursionError, TypeError):
        raise OSError("the header of a page or of a column is not valid") from None
    columns = list(footer.schema)
    check_bytes(sum(chunk.size for chunk in chunks), stored)
    size: float = sum(chunk.values * _width(columns[chunk.column]) for chunk in chunks)
    check_bytes(size, stored)
    texts = [chunk for chunk in chunks if columns[chunk.column].physical_type == "BYTE_ARRAY"]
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
    check_bytes(size, stored)
    at_most = size + sum(chunk.size + chunk.values * longest for chunk, longest, *_ in repeats)
    if at_most <= byte_limit(stored):
        return at_most
    for chunk, _, reader, rows in repeats:
        size -= chunk.values * _VALUE_BYTES["BYTE_ARRAY"]  # `unpacked_size` counts them again
        for cells in _batches(reader, chunk, rows):
            size += unpacked_size(cells)
            check_bytes(size, stored)
    return size


def check_rows(footer: Any, found: int) -> None:
    if found != footer.num_rows:
        raise ValueError(f"the footer declares {footer.num_rows:,} rows, and there are {found:,}")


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


def _chunks(file: IO[bytes], footer: Any) -> Iterator[_Chunk]:
    file.seek(-_TAIL, io.SEEK_END)
    file.seek(-_TAIL - int.from_bytes(file.read(_TAIL)[:4], "little"), io.SEEK_END)
    groups = read_struct(file)[_GROUPS]
    check_rows(footer, sum(abs(group[_ROWS]) for group in groups))
    for g, group in enumerate(groups):
        for j in range(footer.num_columns if group[_ROWS] else 0):
            declared = group[_COLUMNS][j][_METADATA]
            pages = list(_pages(file, declared))
            count = sum(p[k][_PAGE_VALUES] for p in pages for k in _ENCODING_FIELDS if k in p)
            if count != declared[_VALUES] or count < group[_ROWS]:
                raise OSError(f"the pages of column {j + 1} do not hold what the footer declares")
            yield _Chunk(
                group=g,
                column=j,
                values=count,
                size=sum(page[_UNPACKED] for page in pages),
                largest_page=max((page[_UNPACKED] for page in pages), default=0),
                has_dictionary=any(_DICTIONARY in page for page in pages),
                encodings={p[k][f] for p in pages for k, f in _ENCODING_FIELDS.items() if k in p},
            )


def _pages(file: IO[bytes], declared: dict[int, Any]) -> Iterator[dict[int, Any]]:
    start = declared[_DATA_START]
    if 0 < declared.get(_DICTIONARY_START, 0) < start:
        start = declared[_DICTIONARY_START]
    file.seek(max(start, 0))
    while file.tell() < start + declared[_CHUNK_SIZE]:
        page = read_struct(file)
        if min(page[_PACKED], page[_UNPACKED]) < 0:
            raise OSError("a page has a negative size")
        file.seek(page[_PACKED], io.SEEK_CUR)
        yield page
