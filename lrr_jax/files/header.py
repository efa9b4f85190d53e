"""Telling a title and a header from the data below them."""

import numpy as np

from ..data.names import names_labels
from .grid import Grid, Options, matches
from .margins import CLEAR_UNIT, UNIT, starts_with_units
from .values import QUANTITY, Kind, Vocabulary

_TITLE_RECORDS = 50  # the most that may stand above a header
# A header of years stands over data of which hardly any look like years, even loosely.
_FIRST_YEAR, _LAST_YEAR = 1800, 2100
_LOOSELY_FIRST, _LOOSELY_LAST, _YEAR_LIKE_SHARE = 1500, 2500, 0.1
# So few numbers may ascend by chance: with fractions below them, and with no other sign.
_CHANCE_ASCENT, _CHANCE_ASCENT_ALONE = 3, 5


class Head:
    """The first records with content, from which the title and the header are told."""

    def __init__(self, grid: Grid, records: np.ndarray, options: Options, wide: bool) -> None:
        self.grid, self.records, self.options, self.wide = grid, records, options, wide
        self.widths = grid.widths[records]
        self.before_gap = np.append(np.diff(records) > 1, False)
        self.codes, words = grid.cells(range(self.widths.max()), records)
        vocabulary = Vocabulary(words, options)
        self.words, self.kinds = words, vocabulary.kinds[self.codes]
        if not wide:  # y and n are labels like any other here
            self.kinds[:, :2][self.kinds[:, :2] == Kind.ANSWER] = Kind.TEXT
        self.numbers = vocabulary.point[self.codes]
        self.digits = matches(words, r".*\d.*")[self.codes]
        unlike_name = rf"{QUANTITY}|[-.*]+" if wide else rf"{QUANTITY}|\PL.*"
        self.unlike_name = matches(words, unlike_name)[self.codes]
        # The later half is taken to be data, and shows which columns hold values.
        self.later = slice(len(records) // 2, None)
        self.width = int(np.median(self.widths[self.later]))
        number, answer, text = (
            (self.kinds[self.later] == kind).sum(0)
            for kind in (Kind.NUMBER, Kind.ANSWER, Kind.TEXT)
        )
        self.expected = np.where(answer > number, Kind.ANSWER, Kind.NUMBER)
        self.is_label = text > number + answer
        self.fits = (self.kinds == self.expected) & ~self.is_label

    def word(self, i: int, j: int) -> str:
        return self.words[self.codes[i, j]].as_py()

    def filled(self, i: int) -> int:
        return int((self.kinds[i] != Kind.BLANK).sum())

    def find_start(self) -> tuple[int, bool]:
        """The first record after the title, and whether it is a header."""
        title = 0  # records that are a title even if no header follows
        last = len(self.codes) - 1
        for i in range(min(last, _TITLE_RECORDS)):
            comment = self.word(i, 0).startswith(("#", "%", "```", "sep="))
            if comment and (self.widths[i] != self.width or self.filled(i) == 1):
                title = i + 1
            elif self.is_over_units(i):
                return i, True
            elif self.is_plain_header(i + 1) and not names_labels(self.word(i, 0)):
                continue  # a title that happens to have as many cells as the table
            elif self.is_header(i):
                if not self.is_above_fuller_header(i):
                    return i, True
            elif not self.may_be_title(i):
                break
            elif self.is_title(i):
                title = i + 1
        return title, last == 0 and self.is_lone_header()

    def is_above_fuller_header(self, i: int) -> bool:
        """Whether only titles, such as the lines of a legend, lie between this and a fuller one."""
        for k in range(i + 1, min(len(self.codes), _TITLE_RECORDS + 1)):
            if self.filled(k) > self.filled(i):
                return self.is_header(k)
            if not self.may_be_title(k) or self.filled(i) >= self.width - 1:
                break
        return False

    def is_title(self, i: int) -> bool:
        return not self.fits[i].any() and (
            self.widths[i] != self.width
            or self.before_gap[i]
            or (self.filled(i) < self.width and not self.is_label[0])
        )

    def is_lone_header(self) -> bool:
        """Whether the only record of a file is a header."""
        return not self.fits.any()

    def is_over_units(self, i: int) -> bool:
        """Whether this is a header above units, which could pass for a header themselves."""
        if self.widths[i] != self.width or self.filled(i) < self.width - self.is_label[0]:
            return False
        if (self.kinds[i + 1] == Kind.NUMBER).any():  # spares compiling the long pattern of units
            return False
        below = self.words.take(self.codes[i + 1])
        if not (matches(below, f"{UNIT}|-*").all() and matches(below, CLEAR_UNIT).any()):
            return False
        if self.before_gap[i] or not self.is_header(i):
            return False
        return starts_with_units(self.grid, self.records[i + 1 :], self.width, self.options)

    def is_plain_header(self, i: int) -> bool:
        is_words = (self.kinds[i, : self.width] == Kind.TEXT).all()
        return bool(is_words) and names_labels(self.word(i, 0)) and self.is_header(i)

    def may_be_title(self, i: int) -> bool:
        first = self.kinds[i][self.kinds[i] != Kind.BLANK][0]
        sparse = self.filled(i) <= 2 or not self.fits[i].any()
        is_word = first == Kind.TEXT or (first == Kind.ANSWER and not self.fits[i].any())
        return is_word and (sparse or self.widths[i] != self.width)

    def is_header(self, i: int) -> bool:
        if 2 * self.filled(i) < self.width or self.filled(i) < min(2, self.width - 1):
            return False
        # A word that comes again among the data is a label or a marker, not a name.
        data = self.codes[i + 1 :][self.fits[i + 1 :].any(1)]
        recurs = (data == self.codes[i]).any(0)
        odd = (self.kinds[i] > Kind.MISSING) & ~self.fits[i] & ~self.is_label & ~recurs
        if not self.wide and (recurs & self.is_label).any():
            return False
        if (odd & ~self.unlike_name[i]).sum() > self.fits[i].sum():
            return self.widths[i] <= self.width or not self.before_gap[i]
        if self.wide and self.is_label[: self.width].all():
            return self.is_over_categories(i)
        if self.wide:
            return self.is_numbered_header(i)
        return all(names_labels(self.word(i, j)) for j in range(min(2, self.width)))

    def is_over_categories(self, i: int) -> bool:
        """With nothing but words, a header is a line that the repeating data never repeat."""
        below = self.codes[i + 1 :, : self.width]
        repeats = [len(set(column)) <= len(column) / 2 for column in below.T]
        return any(repeats) and not (below == self.codes[i, : self.width])[:, repeats].any()

    def is_numbered_header(self, i: int) -> bool:
        """Years or ids as names, told by the corner cell or by how unlike the data they are."""
        names = self.numbers[i, 1 : self.widths[i]]
        names = names[self.kinds[i, 1 : self.widths[i]] == Kind.NUMBER]
        if len(names) < 2 or len(set(names)) < len(names) or (self.kinds[i] == Kind.MISSING).any():
            return False
        below = slice(i + 1, None)
        corner, column = self.word(i, 0), self.codes[below, 0]
        complete = self.filled(i) >= self.filled(i + 1)
        is_whole = np.all(names == np.round(names))
        if (names_labels(corner) and is_whole) or (not corner and self.is_label[0] and complete):
            return True
        if corner and not self.digits[i, 0] and len(column) > 2 and self.digits[below, 0].all():
            return self.kinds[i, 0] == Kind.TEXT and complete and self.ascends(names)
        if not corner and np.array_equal(self.numbers[below, 0], np.arange(len(column))):
            return complete  # pandas writes its index so
        years = np.all((names >= _FIRST_YEAR) & (names <= _LAST_YEAR)) and self.ascends(names)
        data = self.numbers[below, 1:]
        like_years = (data >= _LOOSELY_FIRST) & (data <= _LOOSELY_LAST)
        if years and np.mean(like_years) < _YEAR_LIKE_SHARE:
            return True
        counts = np.array_equal(self.numbers[i, : self.width], np.arange(self.width))
        return counts and self.width > 2 and self.has_fractions(below)

    def may_be_numbered(self, i: int) -> bool:
        names = self.numbers[i, : self.width][~self.is_label[: self.width]]
        below = slice(i + 1, None)
        if not self.wide:  # pandas names columns 0, 1, 2 unless told otherwise
            counts = np.array_equal(self.numbers[i, : self.width], np.arange(self.width))
            return counts and (self.is_label[:2].any() or self.has_fractions(below))
        alone = not any(map(self.ascends, self.numbers[below, 1 : self.width]))
        stands_out = self.has_fractions(below) or (len(names) > _CHANCE_ASCENT_ALONE and alone)
        return len(names) > _CHANCE_ASCENT and self.ascends(names) and stands_out

    def has_fractions(self, rows: slice) -> bool:
        numbers = self.numbers[rows][self.kinds[rows] == Kind.NUMBER]
        return bool(2 * np.count_nonzero(numbers != np.round(numbers)) > len(numbers))

    @staticmethod
    def ascends(numbers: np.ndarray) -> bool:
        return bool(np.all(numbers == np.round(numbers)) and np.all(numbers[1:] > numbers[:-1]))
