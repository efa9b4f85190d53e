"""The settings of a fit to clicks."""

from typing import NamedTuple, Self

import numpy as np

from ....data.entries import Entries
from ...records import record

# The first guess. The clicks together weigh a fixed share of all cells, and the penalty lies a
# little above the singular values of their noise. Published settings on several data sets agree.
_SHARE_OF_WEIGHT = 0.07
_OVER_THE_NOISE = 3.5


@record("click settings")
class Settings(NamedTuple):
    """A listed cell weighs `1 + confidence * strength`, and any other 1."""

    confidence: float
    penalty: float  # on the squares of the factors
    typical_count: float = 0.0  # the count whose strength is 1; zero if counts are ignored

    def check(self) -> None:
        if not (self.confidence > 0 and self.penalty > 0 and self.typical_count >= 0):
            raise ValueError("its confidence or its penalty is impossible")

    @classmethod
    def initial_guess(cls, entries: Entries) -> Self:
        cells = np.prod([float(np.count_nonzero(x)) for x in entries.counts])
        confidence = 1 + _SHARE_OF_WEIGHT * cells / entries.size
        return cls(confidence, _OVER_THE_NOISE * (confidence * entries.size / cells**0.5) ** 0.5)

    def strengths(self, counts: np.ndarray) -> np.ndarray:
        if not self.typical_count:
            return np.ones(len(counts), np.float32)
        return np.log2(1 + counts / self.typical_count).astype(np.float32)

    def move(self, steps: np.ndarray) -> Self:
        """Move by these logs. The penalty follows the noise, as the root of the confidence."""
        confidence, penalty = self.confidence * np.exp(steps[0]), np.exp(steps[0] / 2 + steps[1])
        return self._replace(confidence=float(confidence), penalty=self.penalty * float(penalty))
