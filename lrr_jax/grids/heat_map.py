"""The picture of a grid. Its cells are all of one size, however the settings are spaced."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

_MOST_TICKS = 12  # on an axis of numbers
_WIDE_RANGE = 100  # positive values that differ by this factor get a logarithmic scale
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a label may hold dollar signs
_CURVE: dict[str, Any] = {"color": "tab:red", "linewidth": 2}
_CURVE_LABEL = "observations = degrees of freedom"


def draw_heat_map(
    axes: dict[str, list[Any]],
    name: str,
    values: np.ndarray,
    surplus: np.ndarray,
    ax: Axes | None,
    style: dict[str, Any],
) -> Axes:
    """`values` has the grid's axes, and then that of the trials."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    is_share = values.dtype == bool
    summary = np.atleast_2d((values.mean(-1) if is_share else _median(values)).T)
    if "norm" not in style:
        style = {"norm": _norm(summary, is_share, style.get("vmin"), style.get("vmax"))} | {
            k: x for k, x in style.items() if k not in ("vmin", "vmax")
        }
    edges = (np.arange(side + 1) - 0.5 for side in summary.shape[::-1])
    mesh = ax.pcolormesh(*edges, summary, **style)
    summarised = f"{'share' if is_share else 'median'} of {values.shape[-1]} trials"
    bar = ax.figure.colorbar(mesh, ax=ax)
    bar.set_label(f"{name}, {summarised}" if name else summarised, **_AS_TEXT)
    ax.set_yticks([])
    for axis, (title, labels) in zip((ax.xaxis, ax.yaxis), axes.items(), strict=False):
        _label(axis, title, labels)
    _draw_curve(ax, np.atleast_2d(surplus.T))
    return ax


def _median(values: np.ndarray) -> np.ndarray:
    """A trial that gave NaN counts as the largest, since it has most likely diverged."""
    return np.median(np.where(np.isnan(values), np.inf, values), axis=-1)


def _norm(summary: np.ndarray, is_share: bool, low: float | None, high: float | None) -> Normalize:
    if is_share:
        return Normalize(low or 0, 1 if high is None else high)
    finite = summary[np.isfinite(summary)]
    least = finite.min(initial=np.inf) if low is None else low
    is_wide = least > 0 and finite.max(initial=0) > _WIDE_RANGE * least
    return (LogNorm if is_wide else Normalize)(low, high)


def _label(axis: Axis, title: str, labels: list[Any]) -> None:
    are_numbers = all(isinstance(x, int | float) for x in labels)
    places = range(0, len(labels), -(-len(labels) // _MOST_TICKS) if are_numbers else 1)
    texts = [f"{labels[i]:.4g}" if isinstance(labels[i], float) else str(labels[i]) for i in places]
    axis.set_ticks(places, texts, **_AS_TEXT)
    axis.set_label_text(title, **_AS_TEXT)


def _draw_curve(ax: Axes, surplus: np.ndarray) -> None:
    """Through the points between neighbouring cells at which the surplus of observations is 0."""
    across = [(x, y) for y, row in enumerate(surplus) for x in _crossings(row)]
    upwards = [(x, y) for x, column in enumerate(surplus.T) for y in _crossings(column)]
    points = across if len(across) >= len(upwards) else upwards
    if not points:
        return
    outline = [withStroke(linewidth=4, foreground="white")]
    x, y = np.transpose(points)
    ax.plot(x, y, marker="o", markersize=3, path_effects=outline, label=_CURVE_LABEL, **_CURVE)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0)


def _crossings(line: np.ndarray) -> list[float]:
    """The first place where it is 0, by linear interpolation; or none."""
    before, after = line[:-1], line[1:]
    places = np.flatnonzero((before * after <= 0) & (before != after))[:1]
    return [i + before[i] / (before[i] - after[i]) for i in places]
