"""The `Model` of a table whose rows follow each other in time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..tables import predictions
from ..tables.stored_numbers import Numbers
from ..tables.table import Predictions, Table
from ..tables.table_model import TableModel
from .chains import Chains
from .later_rows import Past, placed
from .periods import NO_PERIOD
from .stored_series import series_header
from .timeline import Calendar, Timeline, taken


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesModel(TableModel):
    """The inherited fields are the model of independent rows, but for the known predictions."""

    _chains: Chains
    _calendar: Calendar | None

    @property
    def ordered(self) -> bool:
        return True

    @property
    def period(self) -> float | None:
        period = self._chains.period
        return None if period == NO_PERIOD else int(period) if period == int(period) else period

    def _transformed(self, new: Table, cells: np.ndarray) -> Predictions:
        if np.array_equal(new.cells, self._table.cells, equal_nan=True):
            return self._predictions.of_rows(slice(-1))
        found = super()._transformed(new, cells)
        past = Past(self._sound, self._table, self._timeline, self._chains)
        if place := placed(past, new, cells):
            context, timeline = place
            joined = self._predictions.of_rows(np.append(context, np.full(len(cells), -1)))
            joined.write(slice(len(context), None), found)
            self._smooth(np.vstack([self._sound[context], cells]), timeline, joined)
            return joined.of_rows(slice(len(context), None))
        return found

    def _smooth(self, cells: np.ndarray, timeline: Timeline, found: Predictions) -> None:
        """Write over `found`, which holds what independent rows predict, in the gaps of `cells`."""
        sizes = predictions.units(self._sound)
        for rows, clock, owned in self._chains.windows(timeline):
            part, some = taken(cells, rows), found.of_rows(rows)
            wanted = np.asfortranarray(np.isnan(part) & owned[:, None])
            base = predictions.moments_in(some, wanted, sizes)
            moments = self._chains.predict(part / sizes, clock, wanted, base)
            predictions.write_moments(some, wanted, sizes, moments)
            found.write(rows[owned], predictions.finished(self._table, some).of_rows(owned))

    def _drawing(self) -> Callable[[np.random.Generator], np.ndarray]:
        """Each cell keeps its predicted distribution, and a chain ties the cells together."""
        cells, found = self._sound / predictions.units(self._sound), self._predictions

        def draw(rng: np.random.Generator) -> np.ndarray:
            normals = self._chains.errors(cells, self._timeline, rng)
            drawn = found.mean[:-1] + found.deviation[:-1] * normals
            for j, column in enumerate(self._table.columns):
                if column.has_chances:
                    below = found.chances[j][:-1].cumsum(1)[:, :-1] < ndtr(normals[:, [j]])
                    drawn[:, j] = column.codes[below.sum(1)]
                elif column.low == 0 and not len(column.codes):
                    drawn[:, j] = _lognormal(
                        found.mean[:-1, j], found.deviation[:-1, j], normals[:, j]
                    )
                drawn[:, j] = np.clip(drawn[:, j], column.low, column.high)
            return drawn

        return draw

    def _header(self, numbers: Numbers, members: dict[str, bytes]) -> dict[str, Any]:
        header = super()._header(numbers, members)
        return header | {"series": series_header(self._chains, self._calendar, numbers)}

    def _description(self) -> str:
        source = self._calendar and self._calendar.source
        if source is None:
            order = "as given"
        else:
            order = "by the index" if source.dates < 0 else f"by {self.col_labels[source.dates]!r}"
        period = f"period {self.period:g}" if self.period else "no period"
        return f"{super()._description()}, rows in time {order} with {period}"

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline.of(self.row_labels, self._table.frame, self._calendar)


def _lognormal(mean: np.ndarray, deviation: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """With this mean and deviation. It is all but normal where the mean is far from 0."""
    ratio = np.divide(deviation, mean, out=np.zeros_like(mean), where=mean > deviation / 1e6)
    spread = np.sqrt(np.log1p(ratio**2))
    return mean * np.exp(spread * normals - spread**2 / 2)
