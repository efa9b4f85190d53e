"""Draws the figures from their recorded numbers. Bands hold the middle 80% of the trials."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter
from scipy.stats import beta

from .setups import METHODS

Points = dict[str, dict[str, Any]]
COLOURS = {method: f"C{n}" for n, method in enumerate([*METHODS, "solve"])}
RELATIVE, MEAN_SQUARED = "squared relative error", "mean squared error"


def by_size(points: Points) -> dict[str, list[dict[str, Any]]]:
    groups = defaultdict(list)
    for point in points.values():
        groups["{} x {}, rank {}".format(*point["shape"], point["rank"])].append(point)
    return groups


def band(axes: Axes, x: Any, low: Any, middle: Any, high: Any, **style: Any) -> None:
    (line,) = axes.plot(x, middle, markersize=4, **style)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.18, linewidth=0)


def share_band(axes: Axes, x: Any, shares: Any, trials: int, **style: Any) -> None:
    """Shares of successes, with Jeffreys' 80% interval."""
    wins = np.asarray(shares) * trials
    low, high = (beta.ppf(q, wins + 0.5, trials - wins + 0.5) for q in (0.1, 0.9))
    band(axes, x, np.minimum(low, shares), shares, np.maximum(high, shares), marker="o", **style)


def _convergence(label: str, axes: Axes, points: Points, _trials: int) -> None:
    for method, point in points.items():
        band(
            axes,
            point["passes"],
            *np.array(point["errors"], float),
            label=method,
            color=COLOURS[method],
        )
    axes.set(xlabel="passes (an SVRG epoch counts 1 + m b / N)", ylabel=label, yscale="log")
    if all(point["passes_needed"][2] for point in points.values()):
        last = max(point["passes_needed"][2] for point in points.values())
        axes.set_xlim(0, min(axes.get_xlim()[1], max(2 * last, 10)))


def _recovery(label: str, axes: Axes, points: Points, trials: int) -> None:
    ratios = [point["ratio"] for point in points.values()]
    for method in next(iter(points.values()))["recovered"]:
        shares = [point["recovered"][method] for point in points.values()]
        share_band(axes, ratios, shares, trials, label=method, color=COLOURS[method])
    axes.axvline(3, color="grey", linestyle=":", label="the paper's transition")
    axes.set(xlabel=label, ylabel="share recovered")


def _errors(axes: Axes, points: Points, kind: str) -> None:
    for n, (name, group) in enumerate(by_size(points).items()):
        ratios, errors = [p["ratio"] for p in group], [p[kind] for p in group]
        low, _, high = np.array([error["spread"] for error in errors]).T
        band(
            axes,
            ratios,
            low,
            [e["mean"] for e in errors],
            high,
            marker="o",
            label=name,
            color=f"C{n}",
        )
        axes.plot(ratios, [e["limit"] for e in errors], "--", color=f"C{n}", linewidth=1)
    axes.plot([], [], "--", color="grey", linewidth=1, label="information limit")
    axes.set(xscale="log", yscale="log")
    ticks = sorted({point["ratio"] for point in points.values()})
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())


def _statistical(label: str, kind: str, axes: Axes, points: Points, _trials: int) -> None:
    _errors(axes, points, kind)
    axes.set(xlabel=label, ylabel=RELATIVE if kind == "relative" else MEAN_SQUARED)
    ticks = axes.get_xticks()
    if len(ticks) > 8:
        ticks = np.r_[ticks[:-4:2], ticks[-4:]]
        axes.set_xticks(ticks, [f"{x:g}" for x in ticks])
    if repeated := [point["ratio"] for point in points.values() if point["replacement"]]:
        span = min(repeated) / 1.1, max(repeated) * 1.1
        axes.axvspan(*span, color="0.95", zorder=0, label="drawn with replacement")


def _statistical_sensing(axes: Axes, points: Points, trials: int) -> None:
    """The truths' norms differ with the size, so only the absolute errors can coincide."""
    _statistical("N / (r d')", "relative", axes, points, trials)
    low, high = axes.get_ylim()
    axes.set_ylim(low / 2.5, high * 3)  # room for the legend and the inset
    inset = axes.inset_axes((0.66, 0.66, 0.32, 0.32))
    _errors(inset, points, "absolute")
    inset.set_ylabel("squared error", fontsize=8)
    inset.yaxis.set_minor_formatter(ScalarFormatter())
    inset.tick_params(which="both", labelsize=7)


def _conditioning(axes: Axes, points: Points, _trials: int) -> None:
    curves = defaultdict(list)
    for name, point in points.items():
        method, kappa = name.split(" at ")
        curves[method].append([float(kappa), *point["passes_needed"]])
    for method, rows in curves.items():
        band(axes, *np.array(rows, float).T, marker="o", label=method, color=COLOURS[method])
    axes.set(xlabel="condition number", ylabel="passes to a relative error of 1e-6")
    axes.set(xscale="log", yscale="log")


def _scaling(quantity: str, axes: Axes, points: Points, _trials: int) -> None:
    """A solver that fails at some N has no mark there."""
    sizes = [point["size"] for point in points.values()]
    for method in next(iter(points.values()))[quantity]:
        costs = np.array([point[quantity][method] for point in points.values()], float)
        if np.isfinite(costs).any():
            width = 2.5 if method == "SVRG" else 1.2
            axes.plot(sizes, costs, "o-", ms=4, lw=width, label=method, color=COLOURS[method])
    axes.set(xscale="log", yscale="log", ylabel=quantity)
    axes.set_xlabel("N, and the observations for each unknown")
    axes.set_xticks(sizes, ["{size:,}\n{oversampling}".format(**x) for x in points.values()])
    axes.minorticks_off()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:,g}")


TITLES = {
    "1": "Matrix sensing",
    "2": "Matrix completion",
    "3": "One-bit matrix completion",
    "4": "Beyond the paper, on matrix completion",
    "5": "Where variance reduction wins",
}
PANELS: dict[str, tuple[str, Callable[[Axes, Points, int], None]]] = {
    "1a": ("Noiseless", partial(_convergence, RELATIVE)),
    "1b": ("Exact recovery", partial(_recovery, "N / (r d')")),
    "1c": ("Noisy", partial(_convergence, RELATIVE)),
    "1d": ("Statistical error", _statistical_sensing),
    "2a": ("Noiseless", partial(_convergence, MEAN_SQUARED)),
    "2b": ("Exact recovery", partial(_recovery, "N / (r d' ln d')")),
    "2c": ("Noisy", partial(_convergence, MEAN_SQUARED)),
    "2d": ("Statistical error", partial(_statistical, "N / (r d' ln d')", "absolute")),
    "3a": ("Convergence", partial(_convergence, RELATIVE)),
    "3b": ("Statistical error", partial(_statistical, "N / (d1 d2)", "relative")),
    "4a": ("Conditioning", _conditioning),
    "4b": ("Gradient estimates, noiseless", partial(_convergence, MEAN_SQUARED)),
    "4c": (
        "Gradient estimates, noisy",
        partial(_convergence, "mean squared distance to the minimiser"),
    ),
    "5a": ("Correlated sensing, passes", partial(_scaling, "passes")),
    "5b": ("Correlated sensing, seconds", partial(_scaling, "seconds")),
    "5c": ("Completion, passes", partial(_scaling, "passes")),
    "5d": ("Completion, seconds", partial(_scaling, "seconds")),
}


def draw(number: str, records: dict[str, dict[str, Any]]) -> Figure:
    """Figure `number`; a panel without a record stays empty."""
    names = [name for name in PANELS if name.startswith(number)]
    rows, cols = (2, 2) if len(names) == 4 else (1, len(names))
    figure = Figure((5 * cols, 3.8 * rows + 0.2), layout="constrained")
    figure.suptitle(TITLES[number])
    for name, axes in zip(names, figure.subplots(rows, cols).flat, strict=True):
        title, plot = PANELS[name]
        axes.set_title(f"({name[1]}) {title}", loc="left", fontsize=11)
        if name in records:
            plot(axes, records[name]["points"], records[name]["settings"]["trials"])
            if not name.startswith("5"):
                axes.legend(frameon=False, fontsize=8, loc="lower left" if name == "1d" else "best")
    if number == "5":  # its lines leave no room for a legend, and all panels share them
        lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
        figure.legend(
            handles=list(lines.values()), loc="outside lower center", ncols=3, frameon=False
        )
    return figure
