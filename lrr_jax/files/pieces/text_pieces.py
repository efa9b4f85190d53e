"""Delimited text, cut between its records."""

import io
import re
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from ...data.limits import MAX_LINE, check_bytes, check_lines
from ...data.progress import progress_bar
from ..compression import unpacked_blocks
from ..encodings import BOM, BadByteError, bad_byte, declared_encoding, guess_encoding, utf8_blocks
from ..formats.delimited import Text, describe, line_ends, settle_separator
from ..grid import Options
from .passes import Piece, Pieces

PIECE_BYTES = 1 << 24
_LONGEST_RECORD = 2 * MAX_LINE  # Arrow takes none that is longer
# A cell that leaves no quote open, where a line feed ends every cell. Only a quote that stands
# first opens one. The first form is for Arrow, which is fast; the second finds the open cell.
_CLOSED_CELLS = r'^(?: *(?:"(?:[^"]|"")*"(?:[^"\n][^\n]*)?|[^" \n][^\n]*)?\n)*$'
_UP_TO_OPEN_CELL = re.compile(rb'(?: *+(?:"[^"]*+(?:""[^"]*+)*+"|(?!"))[^\n]*+\n)*+')


def text_pieces(file: IO[bytes], head: bytes, options: Options, progress: bool | None) -> Pieces:
    """`head` is the start of the unpacked file.

    The file is first gone through for its size and its encoding, so that a fault in either is
    found before any entry takes memory.
    """
    declared = declared_encoding(head, options.encoding)
    encoding = declared or "utf-8"
    try:
        lines = _count_lines(file, encoding, progress)
    except BadByteError:
        if declared:
            raise
        raw = _cut(unpacked_blocks(file), None)
        encoding = guess_encoding(line for piece in raw for line in piece.splitlines())
        lines = _count_lines(file, encoding, progress)
    start = head.decode(encoding, "ignore").encode().removeprefix(BOM)
    separator = settle_separator(start, options.separator)

    def read() -> Generator[Piece, None, None]:
        first_line = 1
        for data in _cut(utf8_blocks(unpacked_blocks(file), encoding), separator.encode()):
            yield partial(Text(data, encoding, first_line).split, separator, wide=False)
            first_line += line_ends(data, len(data))

    return Pieces(read, lines, [describe(encoding, separator)])


def _count_lines(file: IO[bytes], encoding: str, progress: bool | None) -> int:
    stored = file.seek(0, io.SEEK_END)
    ends, size, last = 0, 0, b""
    with progress_bar(
        progress, desc="check", total=stored, unit="B", unit_scale=True, leave=False
    ) as bar:
        try:
            for block in filter(None, utf8_blocks(unpacked_blocks(file), encoding)):
                ends += line_ends(block, len(block)) - (last + block[:1] == b"\r\n")
                size, last = size + len(block), block[-1:]
                check_bytes(size, stored)
                check_lines(ends, stored)
                bar.update(file.tell() - bar.n)
        except UnicodeDecodeError as error:
            raise bad_byte(error, encoding, ends + 1, after_return=last == b"\r") from None
    return ends + (last not in (b"\n", b"\r"))


def _cut(blocks: Iterable[bytes], separator: bytes | None) -> Iterator[bytes]:
    """Pieces of whole records, or of whole lines if there is no separator."""
    held, size, wanted = [], 0, PIECE_BYTES
    for block in blocks:
        held.append(block)
        size += len(block)
        if size < wanted:
            continue
        data = b"".join(held)
        end = _last_line_end(data, len(data) - data.endswith(b"\r"))  # a line feed may follow
        if separator and b'"' in data:
            end = _last_record_end(data, end, separator)
        if len(data) - end > _LONGEST_RECORD:
            end = len(data)  # splitting this piece will name the long line or the open quote
        if end:
            yield data[:end]
        held, size = [data[end:]], len(data) - end
        wanted = size + PIECE_BYTES
    if size:
        yield b"".join(held)


def _last_line_end(data: bytes, stop: int) -> int:
    feed = data.rfind(b"\n", 0, stop)
    return max(feed, data.rfind(b"\r", feed + 1, stop)) + 1


def _last_record_end(data: bytes, end: int, separator: bytes) -> int:
    """The last line end up to `end` that is not inside quotes."""
    cells = data.replace(BOM, b"\n" * len(BOM), 1) if data.startswith(BOM) else data
    for mark in (separator, b"\r", *[b"\t"] * (separator == b" ")):
        cells = cells.replace(mark, b"\n" * len(mark))
    if pc.match_substring_regex(pa.array([cells[:end]], pa.large_binary()), _CLOSED_CELLS)[
        0
    ].as_py():
        return end
    # The record may have earlier cells with line ends too, so step back until none is open.
    while (closed := _UP_TO_OPEN_CELL.match(cells, 0, end)) and closed.end() < end:
        end = _last_line_end(data, closed.end())
    return end
