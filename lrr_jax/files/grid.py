"""A file as cells, before anything is known of what they mean."""

import unicodedata
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .typed import as_numbers, as_text, is_number

_PADDING = " \t\r\n\0\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
_PROBE = 20_000  # cells that show whether a column repeats its words, as half of them must

Column = str | int


@dataclass(frozen=True)
class Options:
    """What the user settled; None leaves it to the reader. `read_table` describes each."""

    columns: Sequence[Column] | None = None
    labels: Sequence[Column] | None = None
    missing: str | float | Iterable[str | float] = ()
    header: bool | int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    implicit: bool = False


@dataclass(frozen=True, eq=False)
class Grid:
    """Every record of a file, titles and empty ones too, padded to one width."""

    columns: list[pa.ChunkedArray]  # of any type; a cell is made text when it is asked for
    widths: np.ndarray  # of each record before padding
    lines: np.ndarray  # where each record starts, from 1
    separator: str = ","  # empty for a format with typed cells
    unit: str = "line"
    names: list[str] | None = None  # where the format keeps them apart from the records
    index: Sequence[int] = ()  # the columns that hold a saved pandas index
    weights: np.ndarray | None = None  # in an excerpt, how many records each one stands for
    parts: Sequence[tuple[int, str]] = ()  # of a folder: the first of `lines` in each, and its name
    keys: Sequence[int] = ()  # the columns that come from the names of `key=value` folders
    # The rest is for workbooks. `typed` has the records and the numbers (NaN for another type)
    # that each column stores, `merged` its spans of records, `faults` what an odd word stands for.
    typed: Mapping[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    merged: Mapping[int, Sequence[range]] = field(default_factory=dict)
    faults: Mapping[str, str] = field(default_factory=dict)

    def where(self, record: int) -> str:
        line = int(self.lines[record])
        if not self.parts:
            return f"{self.unit} {line}"
        first, name = self.parts[bisect_right(self.parts, line, key=lambda part: part[0]) - 1]
        return f"{name}, {self.unit} {line - first + 1}"

    def weights_of(self, records: np.ndarray) -> np.ndarray | None:
        return None if self.weights is None else self.weights[records]

    def count(self, records: np.ndarray) -> int:
        """How many records of the file these are."""
        return len(records) if self.weights is None else int(self.weights[records].sum())

    def _pick(self, column: int, records: np.ndarray) -> pa.ChunkedArray:
        """The cells of these ascending records."""
        first, span = records[0], records[-1] - records[0] + 1
        picked = self.columns[column].slice(first, span)
        return picked.take(records - first) if span > len(records) else picked

    def _block(self, columns: Iterable[int], records: np.ndarray) -> pa.ChunkedArray:
        """The cells as text, one column after another."""
        chunks = (chunk for j in columns for chunk in self._pick(j, records).chunks)
        return pa.chunked_array([c if c.type == pa.string() else as_text(c) for c in chunks])

    def record(self, record: int) -> list[str]:
        codes, words = self.cells(range(len(self.columns)), np.array([record]))
        return words.take(codes[0]).to_pylist()

    def numbers(self, columns: Sequence[int], records: np.ndarray) -> np.ndarray | None:
        """The cells that the file stores as numbers, with NaN for others; None if it has none."""
        typed = [j in self.typed or is_number(self.columns[j].type) for j in columns]
        if not any(typed):
            return None
        block = np.full((len(records), len(columns)), np.nan)
        for k in np.flatnonzero(typed).tolist():
            if (j := columns[k]) in self.typed:
                places, stored = self.typed[j]
                numbers = np.full(len(self.widths), np.nan)
                numbers[places] = stored
                block[:, k] = numbers[records]
            else:
                block[:, k] = as_numbers(self._pick(j, records))
        return block

    def is_fault(self, words: pa.Array) -> np.ndarray:
        if not self.faults:
            return np.zeros(len(words), bool)
        return np.asarray(pc.is_in(words, pa.array(list(self.faults))))

    def spread(self, codes: np.ndarray, column: int, records: np.ndarray) -> np.ndarray:
        """A column's codes as labels: a merged cell names every record that it spans."""
        if column not in self.merged:
            return codes
        starts, stops = np.array(sorted((x.start, x.stop) for x in self.merged[column])).T
        span = np.searchsorted(starts, records, side="right") - 1
        inside = (span >= 0) & (records < stops[span]) & np.isin(starts[span], records)
        return codes[np.searchsorted(records, np.where(inside, starts[span], records))]

    def is_blank(self, column: int, records: np.ndarray) -> np.ndarray:
        chunks = self._block([column], records).chunks
        return np.concatenate([pc.binary_length(pc.utf8_trim(c, _PADDING)) for c in chunks]) == 0

    def cells(self, columns: Sequence[int], records: np.ndarray) -> tuple[np.ndarray, pa.Array]:
        """Which word each cell of a block holds, and the distinct trimmed words."""
        if not len(records):
            return np.zeros((0, len(columns)), np.int32), pa.array([], pa.string())
        kind = self.columns[columns[0]].type
        if len(columns) == 1 and (pa.types.is_integer(kind) or kind == pa.float64()):
            block = self._pick(columns[0], records)  # so that each distinct number is spelled once
        else:
            block = self._block(columns, records)
        encoded = block.dictionary_encode(null_encoding="encode")
        codes = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])
        raw = encoded.chunks[-1].dictionary
        words = _compose_accents(pc.utf8_trim(as_text(raw), _PADDING))
        if not words.equals(raw):  # spellings may have merged
            merged = words.dictionary_encode()
            codes, words = merged.indices.to_numpy()[codes], merged.dictionary
        return codes.reshape(len(columns), -1).T, words

    def value_cells(self, column: int, records: np.ndarray) -> tuple[np.ndarray, pa.Array]:
        """As `cells`, but words may repeat: hashing measurements that all differ is wasted."""
        _, distinct = self.cells([column], records[:_PROBE])
        if len(distinct) < _PROBE // 2:
            return self.cells([column], records)
        words = pc.utf8_trim(self._block([column], records), _PADDING).combine_chunks()
        return np.arange(len(words), dtype=np.int32)[:, None], words


def _compose_accents(words: pa.Array) -> pa.Array:
    """Accents as one character, so that labels that look the same are the same."""
    foreign = pc.invert(pc.string_is_ascii(words))
    composed = [unicodedata.normalize("NFC", word) for word in words.filter(foreign).to_pylist()]
    return pc.replace_with_mask(words, foreign, pa.array(composed)) if composed else words


def matches(words: pa.Array, pattern: str) -> np.ndarray:
    """Which words match the whole pattern, in any letter case."""
    if not len(words):  # Arrow would compile the pattern all the same
        return np.zeros(0, bool)
    found = pc.match_substring_regex(words, f"^(?:{pattern})$", ignore_case=True)
    return found.to_numpy(zero_copy_only=False)
