"""Several chains and the model of independent rows, averaged with weights for each column."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..tables.blend import Average, calibrated, mixed
from ..tables.likelihoods import Moments
from ..tables.scales import Scale
from .chain_rows import ChainRows, Stretch
from .timeline import Timeline, taken

_MOST_CELLS, _STEPS = 1_000_000, (2048, 32_768)  # of a window that is smoothed at once
_MARGIN = 0.05  # of a window on each side, which serves only as the context of its middle


def most_steps(width: int) -> int:
    return int(np.clip(_MOST_CELLS // width, *_STEPS))


class Link(NamedTuple):
    scale: int  # a position among the scales
    model: ChainRows


class Window(NamedTuple):
    rows: np.ndarray  # the table's row at each step, or -1
    clock: np.ndarray
    owned: np.ndarray  # whether this window speaks for the step's row


@dataclass(frozen=True, eq=False)
class Chains:
    """Cells are in units that keep their squares in range; see `predictions.units`."""

    scales: Sequence[Scale]
    links: Sequence[Link]
    weights: np.ndarray  # for each column: that of independent rows, and then those of the links
    calibration: np.ndarray  # as in a `Blend`

    @property
    def period(self) -> float:
        return self.links[0].model.period

    def windows(self, timeline: Timeline) -> Iterator[Window]:
        """Of one length, so that they share a compiled program."""
        rows, steps = timeline.rows, np.arange(len(timeline.clock))
        length = min(len(rows), most_steps(self.scales[0].width))
        margin, done = int(_MARGIN * length), 0
        while done < len(rows):
            first = min(max(done - margin, 0), len(rows) - length)
            part, end = slice(first, first + length), first + length
            last = end if end == len(rows) else end - margin
            owned = (steps[part] >= done) & (steps[part] < last) & (rows[part] >= 0)
            yield Window(rows[part], timeline.clock[part], owned)
            done = last

    def predict(
        self, cells: np.ndarray, clock: np.ndarray, wanted: np.ndarray, base: dict[int, Moments]
    ) -> dict[int, Moments]:
        """For each column that varies, the moments of its `wanted` gaps from top to bottom.

        `cells` has a row for each step, and `base` has those moments for independent rows.
        """
        shares = self.weights[:, 1:] + np.finfo(np.float32).eps
        shares /= shares.sum(1, keepdims=True)
        total = {j: Average() for j in self.scales[0].spans}
        for link, weights in zip(self.links, shares.T, strict=True):
            scale = self.scales[link.scale]
            coordinates = link.model.predict(Stretch(scale.coordinates(cells), clock))
            for j, moments in scale.moments(coordinates, wanted).items():
                total[j].add(moments, weights[j])
        found, is_read = {}, np.asarray(~np.isnan(cells[:, list(total)]).all(1))
        for j, average in total.items():
            share = self.weights[j, 0] * is_read[wanted[:, j], None]  # an empty row tells nothing
            moments = mixed(average.moments, base[j], share)
            found[j] = calibrated(self.scales[0].likelihoods[j], self.calibration[j], moments)
        return found

    def errors(self, cells: np.ndarray, timeline: Timeline, rng: np.random.Generator) -> np.ndarray:
        """A standard normal number for each cell, correlated as a chain's errors are."""
        chances = self.weights[:, 1:].sum(0) + np.finfo(np.float32).eps
        link = self.links[rng.choice(len(chances), p=chances / chances.sum())]
        scale, normals = self.scales[link.scale], rng.standard_normal(cells.shape)
        firsts = [span.start for span in scale.spans.values()]
        for rows, clock, owned in self.windows(timeline):
            standard = link.model.errors(Stretch(scale.coordinates(taken(cells, rows)), clock), rng)
            normals[np.ix_(rows[owned], list(scale.spans))] = standard[np.ix_(owned, firsts)]
        return normals
