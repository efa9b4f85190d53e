"""The first records of a file, and the facts about them by which a header is told."""

import numpy as np
import pandas as pd

from ..data.names import names_labels
from .grid import Grid, Options, matches
from .margins import CLEAR_UNIT, UNIT, starts_with_units
from .values import QUANTITY, Kind, Vocabulary

_MIN_LINES = 2  # below a word, to show that it is unlike them


class Head:
    """Record `i` is the i-th with content. A file of features comes with its data's `labels`."""

    def __init__(
        self, grid: Grid, records: np.ndarray, options: Options, wide: bool, labels: pd.Index | None
    ) -> None:
        self.grid, self.records, self.options, self.is_wide = grid, records, options, wide
        if wide:
            self.content = "table" if labels is None else "features"
        else:
            self.content = "clicks" if options.implicit else "entries"
        self.holds_values = self.content in ("table", "entries")  # so that it is not all words
        self.widths, self.before_gap = grid.widths[records], np.append(np.diff(records) > 1, False)
        self.codes, self.words = grid.cells(range(self.widths.max()), records)
        vocabulary = Vocabulary(self.words, options)
        self.kinds, self.numbers = vocabulary.kinds[self.codes], vocabulary.point[self.codes]
        if not wide:  # y and n are labels like any other here
            self.kinds[:, :2][self.kinds[:, :2] == Kind.ANSWER] = Kind.TEXT
        self.digits = matches(self.words, r".*\d.*")[self.codes]
        unlike_name = rf"{QUANTITY}|[-.*]+" if wide else rf"{QUANTITY}|\PL.*"
        self.unlike_name = matches(self.words, unlike_name)[self.codes]
        self.label_name = None if labels is None else labels.name
        self.is_known = (
            self.words.take(self.codes[:, 0])
            .to_pandas()
            .isin([] if labels is None else labels)
            .to_numpy()
        )

        # The later half is taken to be data, and shows which columns hold values.
        later = slice(len(records) // 2, None)
        self.width = int(np.median(self.widths[later]))
        number, answer, text = (
            (self.kinds[later] == x).sum(0) for x in (Kind.NUMBER, Kind.ANSWER, Kind.TEXT)
        )
        self.is_label = text > number + answer
        expected = np.where(answer > number, Kind.ANSWER, Kind.NUMBER)
        self.fits = (self.kinds == expected) & ~self.is_label  # the cells that hold such a value

    def word(self, i: int, j: int) -> str:
        return self.words[self.codes[i, j]].as_py()

    def filled(self, i: int) -> int:
        return int((self.kinds[i] != Kind.BLANK).sum())

    def recurs(self, i: int) -> np.ndarray:
        """Which cells come again further down their column."""
        return (self.codes[i + 1 :] == self.codes[i]).any(0) & (self.kinds[i] > Kind.MISSING)

    def counts_up(self, i: int) -> bool:
        return np.array_equal(self.numbers[i, : self.width], np.arange(self.width))

    def has_plain_names(self, i: int) -> bool:
        """Whether the record is all words, of which the first is a usual name of labels."""
        return bool((self.kinds[i, : self.width] == Kind.TEXT).all()) and names_labels(
            self.word(i, 0)
        )

    def has_fractions_below(self, i: int) -> bool:
        numbers = self.numbers[i + 1 :][self.kinds[i + 1 :] == Kind.NUMBER]
        return bool(2 * np.count_nonzero(numbers != np.round(numbers)) > len(numbers))

    def is_unlike_below(self, i: int) -> bool:
        """Whether a bare word stands above cells that all have digits, as `visitor` above `v12`."""
        known = self.kinds[i + 1 :] > Kind.MISSING
        has_digits = (self.digits[i + 1 :] | ~known).all(0) & (known.sum(0) >= _MIN_LINES)
        is_word = (self.kinds[i] > Kind.NUMBER) & ~self.digits[i] & ~self.unlike_name[i]
        return bool((has_digits & is_word).any())

    def is_over_units(self, i: int) -> bool:
        """Whether a full record stands right above units, which could pass for a header too."""
        if self.widths[i] != self.width or self.filled(i) < self.width - self.is_label[0]:
            return False
        if self.before_gap[i] or (self.kinds[i + 1] == Kind.NUMBER).any():
            return False  # which spares compiling the long pattern of units
        below = self.words.take(self.codes[i + 1])
        if not (matches(below, f"{UNIT}|-*").all() and matches(below, CLEAR_UNIT).any()):
            return False
        return starts_with_units(self.grid, self.records[i + 1 :], self.width, self.options)
