"""Telling a header from data that may hold no numbers, as clicks and features may."""

import numpy as np

from .header import Head
from .values import Kind

_ENOUGH_LINES = 2  # below a word, to show that it is unlike them


class WordHead(Head):
    """A line of words alone is as likely to be data here as to be a title."""

    def is_title(self, i: int) -> bool:
        return self.widths[i] != self.width and super().is_title(i)

    def may_be_title(self, i: int) -> bool:
        is_full = self.widths[i] == self.width and self.filled(i) > 1
        return super().may_be_title(i) and (not is_full or self.before_gap[i])

    def is_lone_header(self) -> bool:
        return self.is_header(0)

    def is_unlike_below(self, i: int) -> np.ndarray:
        """Which cells are bare words above cells that all have digits, as `visitor` above `v12`."""
        below = slice(i + 1, None)
        known = self.kinds[below] > Kind.MISSING
        has_digits = (self.digits[below] | ~known).all(0) & (known.sum(0) >= _ENOUGH_LINES)
        return has_digits & (self.kinds[i] > Kind.NUMBER) & ~self.digits[i] & ~self.unlike_name[i]

    def recurs(self, i: int) -> np.ndarray:
        """Which cells come again further down their column."""
        return (self.codes[i + 1 :] == self.codes[i]).any(0) & (self.kinds[i] > Kind.MISSING)
