"""Between the user's values and the standardised ones that the solvers see."""

from dataclasses import dataclass

import numpy as np

from ..data.entries import Entries

_TRUSTED = 8  # observations before a column's own deviation means much


@dataclass(frozen=True, eq=False)
class Scaling:
    """A value is `centre + spread * standardised`, each given for all columns or for every one.

    In the second case a last element serves unseen columns. Yes and no stand for +1 and -1.
    """

    centre: np.ndarray
    spread: np.ndarray
    binary: bool

    @property
    def mixed(self) -> bool:
        return self.centre.ndim == 1

    def at(self, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (self.centre[cols], self.spread[cols]) if self.mixed else (self.centre, self.spread)

    def standardise(self, entries: Entries, dtype: type) -> np.ndarray:
        work = np.promote_types(entries.values.dtype, dtype)
        centre, spread = (x.astype(work) for x in self.at(entries.cols))
        values = entries.values - centre
        values /= spread
        return values.astype(dtype, copy=False)


def choose_scaling(entries: Entries, binary: bool | None, units: str) -> Scaling:
    """Tell yes/no answers from numbers, and columns in one unit from columns in their own."""
    if binary is not False and (scaling := _answers(entries.values, required=bool(binary))):
        return scaling
    values = entries.values
    size = float(max(values.max(), -values.min())) or 1.0  # keeps the squares in range
    mean = values.mean(dtype=np.float64)
    centred = np.subtract(values, mean, dtype=np.float64)
    centred /= size
    overall = np.sqrt(np.einsum("n,n->", centred, centred) / len(values))
    overall = overall if overall > 1e-15 else 1.0
    if units != "shared":
        cols, width = entries.cols.astype(np.intp), entries.shape[1] + 1
        counts = np.bincount(cols, minlength=width)
        means = np.bincount(cols, values, width) / np.maximum(counts, 1)
        np.subtract(values, means.take(cols, out=centred, mode="clip"), out=centred)
        centred /= size
        squares = np.bincount(cols, np.square(centred, out=centred), width)
        spreads = size * np.sqrt(squares / np.maximum(counts - 1, 1))
        varies = spreads > 1e-12 * np.abs(means)
        if units == "mixed" or _look_mixed(spreads[varies], counts[varies], entries):
            # A constant column has no scale but its size.
            spreads = np.where(varies, spreads, np.abs(means) * 1e-6)
            typical = np.median(spreads[varies]) if varies.any() else size * overall
            spreads = np.where(spreads > 0, spreads, typical)
            return Scaling(np.where(counts > 0, means, mean), spreads, False)
    return Scaling(np.asarray(mean), np.asarray(size * overall), False)


def _look_mixed(spreads: np.ndarray, counts: np.ndarray, entries: Entries) -> bool:
    """Whether well-filled columns differ in scale by more than those of one matrix tend to."""
    trusted = counts >= min(_TRUSTED, entries.shape[0] / 2)
    filled = len(entries.values) >= min(4 * _TRUSTED, entries.shape[0] / 2) * entries.shape[1]
    if not filled or trusted.sum() < 2:
        return False
    logs = np.log(spreads[trusted])
    return bool(logs.std() > 0.7 or np.ptp(logs) > np.log(50))


def _answers(values: np.ndarray, required: bool) -> Scaling | None:
    low, high = float(values.min()), float(values.max())
    if low == high and (required or low in (-1, 0, 1)):
        raise ValueError(
            f"every observed value is {low:g}, and a yes/no model cannot be learned from only "
            f"{'positive' if low > 0 else 'negative'} answers: giving that answer everywhere fits "
            "them perfectly. Add observed or sampled answers of the other kind"
        )
    if not required and (low, high) not in ((0, 1), (-1, 1)):
        return None
    # Repeats that disagree have been averaged by now, and only `binary=True` admits those.
    if required or ((values == low) | (values == high)).all():
        return Scaling(np.asarray((low + high) / 2), np.asarray((high - low) / 2), True)
    return None
