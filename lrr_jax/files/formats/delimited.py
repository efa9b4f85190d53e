"""Delimited text: find the separator, split the text, and put new cells into it."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...data.limits import MAX_LINE, check_columns, check_shape
from ..encodings import BOM
from ..grid import Grid

SEPARATORS = {"\t": "tab", "::": "::", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_QUOTED = rb'"[^"]*(?:""[^"]*)*"'
_STAND_INS = b"\x1f\x1e\x1d\x1c\x01\x02\x03\x04"  # Arrow splits on one byte only
# How much is looked at to find the separator: enough to get past a title, and quick on any file.
SAMPLE_BYTES = 1 << 22
_SAMPLE_LINES = 300
_SAMPLE_CELLS = 50
_LAST_LINES = 20  # of the sample, which are data and no title; they break a tie
_COUNTED_BYTES = 1 << 18  # at a time, to stay in the cache


class _OddRecord(NamedTuple):
    position: int
    width: int
    text: str


@dataclass(frozen=True, eq=False)
class Text:
    """A delimited file as UTF-8, and the encoding that it came in."""

    data: bytes
    encoding: str
    first_line: int = 1  # for a piece of a file

    def split(self, separator: str | None, *, wide: bool) -> Grid:
        data = self.data.removeprefix(BOM)
        _check_line_lengths(data, self.first_line)
        separator = settle_separator(data, separator)
        data, delimiter = _regular(data, separator.encode())
        if not data.endswith((b"\n", b"\r")):
            data += b"\n"
        width, _ = _usual_width(_split_sample(_sample(data), delimiter))
        ends = line_ends(data, len(data))
        _check_cells(ends, width, len(data), wide)
        try:
            columns, widths = _parse_ragged(data, delimiter, width, wide)
        except pa.ArrowInvalid as error:
            _check_quotes(data, delimiter, self.first_line)
            if "straddl" in str(error):  # Arrow's word for a record that outgrows its blocks
                raise ValueError(f"a quoted cell is over the limit of {MAX_LINE:,} bytes") from None
            raise ValueError(f"cannot split the text into cells: {error}") from None
        lines = self.first_line + np.arange(len(widths), dtype=np.int32)
        if b'"' in data:
            last = "".join(column[-1].as_py() for column in columns)
            if ends > len(widths) or last.endswith(("\n", "\r")):  # some cell holds a line end
                _check_quotes(data, delimiter, self.first_line)
                breaks = sum(pc.count_substring_regex(c, r"\r\n?|\n").to_numpy() for c in columns)
                lines = lines + np.cumsum(breaks) - breaks
        return Grid(columns, widths, lines, separator)

    def replace(self, grid: Grid, cells: Mapping[int, Mapping[int, str]]) -> str:
        """The text with `cells[record][column]` put in, and every other character as it was."""
        mark = BOM if self.data.startswith(BOM) else b""
        lines = self.data.removeprefix(BOM).splitlines(keepends=True)
        starts = [*(grid.lines - 1).tolist(), len(lines)]
        separator = grid.separator.encode()
        for record, new in cells.items():
            start, stop = starts[record], starts[record + 1]
            old = b"".join(lines[start:stop])
            content = old.rstrip(b"\r\n")
            padded = content + separator * (max(new) + 1 - int(grid.widths[record]))
            changed = _replace_fields(padded, separator, new) + old[len(content) :]
            lines[start:stop] = [changed] + [b""] * (stop - start - 1)
        return (mark + b"".join(lines)).decode()


def describe(encoding: str, separator: str) -> str:
    return f"text: {encoding}, split at {SEPARATORS.get(separator, separator)}"


def settle_separator(data: bytes, given: str | None) -> str:
    return _chosen_separator(given) if given else _find_separator(data)


def line_ends(data: bytes, stop: int) -> int:
    # Unlike `bytes.count`, NumPy lets other threads run.
    codes = np.frombuffer(data, np.uint8, stop)
    has_returns, ends = b"\r" in data, 0
    for start in range(0, stop, _COUNTED_BYTES):
        block = codes[start : start + _COUNTED_BYTES + 1]  # with the byte that follows it
        is_feed = block == ord("\n")
        ends += int(np.count_nonzero(is_feed[:_COUNTED_BYTES]))
        if has_returns:
            is_lone_return = block == ord("\r")
            is_lone_return[:-1] &= ~is_feed[1:]
            ends += int(np.count_nonzero(is_lone_return[:_COUNTED_BYTES]))
    return ends


def _check_line_lengths(data: bytes, first_line: int) -> None:
    start = 0
    while len(data) - start > MAX_LINE:
        end = max(data.rfind(mark, start, start + MAX_LINE + 1) for mark in (b"\n", b"\r"))
        if end < 0:
            line = line_ends(data, start) + first_line
            raise ValueError(f"line {line} is over the limit of {MAX_LINE:,} bytes (16 MiB)")
        start = end + 1


def _check_cells(lines: int, width: int, size: int, wide: bool) -> None:
    """Refuse a file that would be too large once its blank and short lines are padded."""
    check_columns(width)
    check_shape(lines, width, dense=wide or lines * width > size)


def _replace_fields(record: bytes, separator: bytes, new: Mapping[int, str]) -> bytes:
    if separator == b" ":
        pattern = rb"([ \t]*)((?=[^ \t])(?:%s)?[^ \t]*)" % _QUOTED
    else:
        mark = re.escape(separator)
        pattern = rb"(%s *)((?:%s)?(?:(?!%s).)*)" % (mark, _QUOTED, mark)
    position = count()

    def field(match: re.Match[bytes]) -> bytes:
        cell = new.get(next(position), "").encode()
        if not cell:
            return match[0]
        if separator in cell or re.search(rb'["\r\n]', cell) or match[2].startswith(b'"'):
            cell = b'"%s"' % cell.replace(b'"', b'""')
        return match[1] + cell + match[2][len(match[2].rstrip(b" ")) :]

    return re.sub(pattern, field, separator + record, flags=re.DOTALL)[len(separator) :]


def _chosen_separator(name: str) -> str:
    by_name = {word: separator for separator, word in SEPARATORS.items()} | {"\\t": "\t"}
    if set(name) & set('"\r\n'):
        raise ValueError("`separator` cannot be a quote or a line end")
    return by_name.get(name, name)


def _sample(data: bytes) -> list[str]:
    """The first lines that are neither blank nor comments."""
    found = (match[0] for match in re.finditer(rb"[^\r\n]+", data[:SAMPLE_BYTES]))
    lines = [line.decode(errors="ignore") for line in islice(found, _SAMPLE_LINES) if line.strip()]
    return [line for line in lines if not line.startswith(("#", "%"))] or lines


def _split_sample(lines: list[str], separator: str) -> list[list[str]]:
    text = re.sub(_QUOTED.decode(), "q", "\n".join(lines))
    return [line.split(None if separator == " " else separator) for line in text.split("\n")]


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The commonest number of fields above one, and how many rows have it."""
    widths = Counter(len(row) for row in reversed(rows) if len(row) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def _in_numbers(rows: list[list[str]]) -> int:
    """How many characters end up in cells that look like numbers, if the rows are split at all."""
    cells = (cell for row in rows if len(row) > 1 for cell in row[:_SAMPLE_CELLS])
    return sum(len(cell) for cell in cells if re.fullmatch(r"[-+\d., ]+", cell))


def _find_separator(data: bytes) -> str:
    if declared := re.match(rb'"?sep=([^"\r\n])"?[\r\n]', data):  # Excel's hint
        return declared[1].decode()
    lines = _sample(data)
    rows = {separator: _split_sample(lines, separator) for separator in SEPARATORS}
    agree = {separator: _usual_width(rows[separator])[1] for separator in SEPARATORS}
    best = max(
        (s for s in SEPARATORS if s != " "),
        key=lambda s: (agree[s], _in_numbers(rows[s][-_LAST_LINES:])),
    )
    # Spaces also stand inside labels and beside other separators, so they need more evidence.
    if 2 * sum(len(row) > 1 for row in rows[best]) <= len(rows[best]):
        return " " if agree[" "] > agree[best] else best if agree[best] else ","
    words = [word for row in rows[" "][len(rows[" "]) // 2 :] for word in row]
    if best == "," and agree[" "] >= agree[","] and 2 * agree[" "] > len(lines):
        decimals = (re.fullmatch(r"[-+]?[\d.]+,\d+([eE].?\d+)?", w) for w in words if "," in w)
        return " " if all(decimals) else best
    return best


def _regular(data: bytes, separator: bytes) -> tuple[bytes, str]:
    """The text in the form that Arrow reads: one-byte separators, no spaces around quotes."""
    if separator == b" ":
        if b'"' not in data:
            data = data.replace(b"\t", b" ")
            while b"  " in data:
                data = data.replace(b"  ", b" ")
        elif re.search(rb"\t|  ", data):
            data = re.sub(rb"(?<!\S)(%s)|[ \t]+" % _QUOTED, lambda match: match[1] or b" ", data)
        for end in filter(data.__contains__, (b"\n", b"\r")):
            data = data.replace(b" " + end, end).replace(end + b" ", end)
        return data.strip(b" "), " "
    if len(separator) > 1:
        stand_in = next((bytes([byte]) for byte in _STAND_INS if byte not in data), None)
        if stand_in is None:
            raise ValueError("the text is full of control characters; remove them")
        data = data.replace(separator, stand_in)
        if b'"' in data:
            pattern = rb"(?<![^%s\r\n ])%s" % (stand_in, _QUOTED)
            data = re.sub(pattern, lambda match: match[0].replace(stand_in, separator), data)
        separator = stand_in
    if b'"' in data and b' "' in data:
        data = _without_padding(data, re.escape(separator.decode()))
    return data, separator.decode()


def _without_padding(data: bytes, separator: str) -> bytes:
    """Drop the spaces before a cell's opening quote; those after its closing one do no harm."""
    cell = rf"(^|[{separator}\r\n]) *({_QUOTED.decode()})"
    text = pc.replace_substring_regex(pa.array([data], pa.large_binary()), cell, r"\1\2")
    return text[0].as_py()


def _parse(data: bytes, delimiter: str, width: int) -> tuple[pa.Table, list[_OddRecord]]:
    """The records of this width as a table, and the others."""
    others = []

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        others.append(_OddRecord(row.number - 1, row.actual_columns, row.text))
        return "skip"

    names = [str(j) for j in range(width)]
    block = MAX_LINE + len(b"\r\n")
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    return table, others


def _parse_ragged(
    data: bytes, delimiter: str, width: int, wide: bool
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    table, others = _parse(data, delimiter, width)
    widths = np.full(len(table) + len(others), width, np.int32)
    if not others:
        return table.columns, widths
    positions = np.array([record.position for record in others])
    widths[positions] = [record.width for record in others]
    widest = max(record.width for record in others)
    _check_cells(len(widths), max(width, widest), len(data), wide)
    padded = "".join(f"{x.text}{delimiter * (widest - x.width)}\n" for x in others)
    odd, unclosed = _parse(padded.encode(), delimiter, widest)
    if unclosed:  # a quote has swallowed the padding
        raise pa.ArrowInvalid("a quote is not closed")
    # Only the records up to the last odd one need sorting: for a title, almost none.
    end = positions[-1] + 1
    order = np.argsort(np.concatenate([positions, np.flatnonzero(widths[:end] == width)]))
    blank = pa.chunked_array([pa.repeat("", len(widths))])
    columns = []
    for j in range(widths.max()):
        pieces = [p[j] if j < p.num_columns else blank[: len(p)] for p in (odd, table)]
        column = pa.chunked_array([c for piece in pieces for c in piece.chunks], pa.string())
        columns.append(pa.chunked_array(column[:end].take(order).chunks + column[end:].chunks))
    return columns, widths


def _check_quotes(data: bytes, delimiter: str, first_line: int) -> None:
    """Refuse a stray quote, which Arrow lets swallow the lines after it."""
    ends = re.escape(delimiter) + r"\r\n"
    bare = rf'(?!")[^{ends}]*+'
    quoted = rf'"[^"]*+(?:""[^"]*+)*+"(?:(?![{ends}]) )*+'  # spaces may pad it
    partly_quoted = rf'"[^"\r\n]*+(?:""[^"\r\n]*+)*+"[^{ends}]*+'  # within a line it does no harm
    cells = re.match(f"(?:(?:{bare}|{quoted}|{partly_quoted})[{ends}])*+".encode(), data)
    if cells and cells.end() < len(data):
        line = line_ends(data, cells.end()) + first_line
        raise ValueError(
            f"line {line}: a cell opens a quote and does not close it; "
            'write a quote that belongs to the text as "" inside quotes'
        )
