"""Opening a long file: in pieces if it is large and its format allows, and whole if not."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np
import pyarrow as pa

from ...data.entries import Entries
from ...data.limits import MAX_PIPED, check_shape
from ..compression import open_binary, unpacked_blocks
from ..encodings import declared_encoding
from ..formats.delimited import SAMPLE_BYTES
from ..formats.market import is_market
from ..formats.parquet import is_parquet, open_parquet, read_parquet
from ..grid import Options
from ..sources import Cells, FilePath, blaming_damage, may_be_text, naming, open_source, read_source
from .folders import find_parts
from .parquet_pieces import Part, parquet_pieces
from .passes import Pieces
from .text_pieces import text_pieces

# Up to these sizes a file is read whole, which then takes a few hundred megabytes.
WHOLE_BYTES = 1 << 25
WHOLE_ROWS = 1 << 21
_HEAD_BYTES = 4 * SAMPLE_BYTES  # since UTF-32 takes four bytes for one
_BLOCK = 1 << 22


@contextmanager
def open_long(
    path: FilePath, options: Options, progress: bool | None
) -> Iterator[Pieces | Cells | np.ndarray | Entries]:
    if path != "-" and (folder := Path(path).expanduser()).is_dir():
        yield parquet_pieces(find_parts(folder), row_numbers=False)
        return
    with open_binary(path) as given, _rereadable(given) as file:
        pieces = _as_pieces(file, options, progress)
        file.seek(0)
        yield pieces or read_source(file, options)


def open_whole(path: FilePath, options: Options) -> Cells | np.ndarray | Entries:
    """A file, or a folder of Parquet parts as one table."""
    if path == "-" or not (folder := Path(path).expanduser()).is_dir():
        return open_source(path, options)
    tables: list[pa.Table] = []
    for part in find_parts(folder):
        with naming(part.name), part.open() as file, blaming_damage():
            table = read_parquet(file.read())
        for key, text in part.keys.items():
            if key not in table.column_names:
                table = table.append_column(
                    key, pa.repeat(pa.scalar(text, pa.string()), len(table))
                )
        if tables and set(table.column_names) != set(tables[0].column_names):
            raise ValueError(f"{part.name} has other columns than the first part")
        tables.append(table)
        check_shape(sum(map(len, tables)), table.num_columns, dense=True)
    try:
        return pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise ValueError(f"a column's type differs between the parts ({error})") from None


@contextmanager
def _rereadable(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """The file, or a copy if it is a pipe."""
    if file.seekable() and not file.tell():
        yield file
        return
    with SpooledTemporaryFile(WHOLE_BYTES) as copy:
        for block in iter(partial(file.read, _BLOCK), b""):
            if copy.tell() + len(block) > MAX_PIPED:
                raise ValueError(f"a pipe may give at most {MAX_PIPED:,} bytes; save it as a file")
            copy.write(block)
        copy.seek(0)
        yield copy


def _as_pieces(file: IO[bytes], options: Options, progress: bool | None) -> Pieces | None:
    if is_parquet(file.read(io.DEFAULT_BUFFER_SIZE)):
        stored = file.seek(0, io.SEEK_END)
        with blaming_damage():
            if stored <= WHOLE_BYTES and open_parquet(file).metadata.num_rows <= WHOLE_ROWS:
                return None
        part = Part(lambda: nullcontext(file), stored, "", {})
        return parquet_pieces([part], row_numbers=options.columns is None)
    start = bytearray()
    for block in unpacked_blocks(file):
        start += block
        if len(start) > max(WHOLE_BYTES, _HEAD_BYTES):
            break
    head = bytes(start[:_HEAD_BYTES])
    if len(start) <= WHOLE_BYTES or not may_be_text(head):
        return None
    encoding = declared_encoding(head, options.encoding) or "utf-8"
    if is_market(head.decode(encoding, "ignore").encode()):
        return None
    return text_pieces(file, head, options, progress)
