"""Lists of what happened: their header, and whether a column holds counts."""

import re

import numpy as np

from ..data.names import COLUMN_NAMES, ROW_NAMES, TIME_NAMES, is_named, names_ids, names_labels
from .grid import Options, matches
from .header import Head
from .table_layout import HeadReader, Layout
from .values import Kind, Vocabulary
from .word_header import WordHead

_PAIR_NAMES = (
    "u|i|uid|iid|visitor|session|client|account|buyer|reader|listener|player|author|playlist|order"
    "|basket|page|url|article|track|video|game|app|sku|asin|title|tag|paper|post|ad|source|target"
    "|src|dst|from|to|node|follower|followee"
)
_COUNT_NAMES = (
    "count|cnt|n|num|play|playcount|listen|click|view|visit|purchase|weight|quantity|qty"
    "|freq|frequency|strength|confidence"
)
_TIME_WORDS = f"{TIME_NAMES}|datetime|ts|epoch|unix|hour|at|when|created|updated"
_OTHER_WORDS = "id|rank|position|index|code|zip|type|category|status|age|price|session|order"
_SAMPLE = 1000  # lines that show what a column holds
_LARGEST_USUAL = 10**6  # a median above this is of times, of dates such as 20240131, or of ids
_SMALL = 100  # counts have a median below this, or else a long tail
_LONG_TAIL = 1.25  # the mean over the median, which is about 1 for ids and for years
_CHANCE_ASCENT = 6  # so few different counts may ascend by chance
_REPEATING = 0.8  # the share of lines whose label comes again, where a lone one stands out


def head_reader(options: Options) -> HeadReader:
    return ClicksHead if options.implicit else Head


class ClicksHead(WordHead):
    def is_title(self, i: int) -> bool:
        return super().is_title(i) or (self.filled(i) == 1 < self.width and not self.fits[i].any())

    def is_header(self, i: int) -> bool:
        if self.filled(i) < 2 or self.widths[i] > self.width or self.recurs(i).any():
            return False
        cells = [word for word in self.words.take(self.codes[i]).to_pylist() if word]
        if sum(map(_is_usual_name, cells)) >= 2:
            return True
        if self.fits[i].any():
            return not self.digits[i, :2].any() and super().is_header(i)
        if self.digits[i].any():  # V1, V2 name columns of numbers, but B00X1 may be a label
            is_name = (self.kinds[i] == Kind.TEXT) & ~self.unlike_name[i]
            return bool((is_name & ~self.is_label)[:2].all())
        return bool(self.is_unlike_below(i).any()) or super().is_header(i)

    def may_be_numbered(self, i: int) -> bool:
        """Also if the line looks like names, but not surely."""
        if self.width < 2 or self.recurs(i).any():
            return False
        if self.digits[i].any():
            counts_up = np.array_equal(self.numbers[i, : self.width], np.arange(self.width))
            return counts_up and super().may_be_numbered(i)
        below = self.codes[i + 1 :, :2].T
        repeating = [
            np.sum(n[n > 1]) > _REPEATING * below.shape[1] for n in map(np.bincount, below)
        ]
        return any(repeating) or any(_is_usual_name(self.word(i, j)) for j in range(2))


def _is_usual_name(name: str) -> bool:
    names = f"{ROW_NAMES}|{COLUMN_NAMES}|{_PAIR_NAMES}|{_COUNT_NAMES}|event|action|rating"
    return names_labels(name) or is_named(name, names)


def _has_word(name: str, words: str) -> bool:
    """Whether one of the words is a part of the name, as in `play_count` and `playCount`."""
    parts = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return any(re.fullmatch(f"({words})s?", part, re.IGNORECASE) for part in parts)


def find_counts(layout: Layout, pair: list[int], options: Options) -> tuple[list[int], list[str]]:
    """The column of counts, if there is one, and a note on why it was used or none was."""
    rest = [j for j in range(len(layout.names)) if j not in pair]
    for j in rest:
        name = layout.names[j]
        is_named_so = _has_word(name, _COUNT_NAMES) and not _names_other(name)
        if (is_named_so or name.lower() == "times") and _sample(layout, j, options) is not None:
            return [j], [f"counts: {name}, by its name"]
    third = next((j for j in rest if j > max(pair)), None)
    if third is None:
        return [], []
    numbers = None if _names_other(layout.names[third]) else _sample(layout, third, options)
    if numbers is not None and _are_counts(numbers):
        return [third], [f"counts: {layout.name(third)}, as its numbers look like counts"]
    return [], [f"counts: none, as {layout.name(third)} does not look like counts"]


def _names_other(name: str) -> bool:
    """Whether the name is that of a time, an id or the like. `order_count` is not."""
    is_other = _has_word(name, f"{_TIME_WORDS}|{_OTHER_WORDS}") and not _has_word(name, "count")
    return is_other or names_ids(name)


def _sample(layout: Layout, column: int, options: Options) -> np.ndarray | None:
    """The first numbers of a column, or None if it holds text or codes such as 007."""
    codes, words = layout.grid.cells([column], layout.body[:_SAMPLE])
    vocabulary = Vocabulary(words, options)
    kinds = vocabulary.kinds[codes[:, 0]]
    is_number = kinds == Kind.NUMBER
    # A few words among numbers are mistakes, to be reported when the column is read.
    if is_number.sum() <= (kinds > Kind.NUMBER).sum() or matches(words, r"0\d+").any():
        return None
    numbers = np.where(np.isnan(vocabulary.point), vocabulary.comma, vocabulary.point)
    return numbers[codes[is_number, 0]]


def _are_counts(numbers: np.ndarray) -> bool:
    median = np.median(numbers)
    ascends = np.all(numbers[1:] >= numbers[:-1]) and len(np.unique(numbers)) > _CHANCE_ASCENT
    if numbers.min() < 0 or median > _LARGEST_USUAL or ascends:
        return False
    return bool(median < _SMALL or numbers.mean() > _LONG_TAIL * median)
