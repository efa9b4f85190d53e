"""The paper's claims beside the recorded numbers. Each verdict follows from a stated rule."""

import math
from typing import Any

import numpy as np

from .. import records
from .plots import Points, by_size
from .sample_size import MAX_PASSES

MARGIN = 1.1  # passes within this factor are a tie
SLOPE_SLACK, CURVE_SLACK = 0.15, 0.25
Row = list[str]


def _verdict(holds: bool) -> str:
    return "holds" if holds else "**does not hold**"


def _passes(point: dict[str, Any]) -> float:
    return point["passes_needed"][1] or math.inf


def _cost(point: dict[str, Any]) -> str:
    if _passes(point) == math.inf:
        return "not in the budget"
    return f"{_passes(point):,.0f} passes, {1e3 * point['seconds']:,.3g} ms"


def _fewer(claim: str, points: Points, ours: str, theirs: str) -> Row:
    gain = _passes(points[theirs]) / _passes(points[ours])
    verdict = "a tie" if 1 / MARGIN <= gain <= MARGIN else _verdict(gain > 1)
    measured = f"{_cost(points[ours])}; against {_cost(points[theirs])}"
    return [claim, "fewer", measured, verdict]


def _linear(claim: str, point: dict[str, Any], to_a_floor: bool = False) -> Row:
    """Fits a line to the logarithm of the median error, or of its gap to where it ends."""
    passes, errors = np.array(point["passes"]), np.array(point["errors"][1])
    if to_a_floor:  # the error passes through a minimum on its way
        passes, errors = passes[errors.argmin() :], errors[errors.argmin() :]
    gaps = abs(errors - errors[-1]) if to_a_floor else errors
    falling = np.cumprod(gaps > (errors[-1] / 500 if to_a_floor else 10 * errors[-1])) > 0
    passes, logs = passes[falling], np.log10(gaps[falling])
    fit = np.corrcoef(passes, logs)[0, 1] ** 2
    measured = f"tenfold in {-1 / np.polyfit(passes, logs, 1)[0]:.1f} passes, R² {fit:.3f}"
    return [claim, "linear", measured, _verdict(fit > 0.9)]


def _transition(claim: str, unit: str, points: Points) -> Row:
    def half(method: str) -> float:
        ratios, shares = zip(
            *((p["ratio"], p["recovered"][method]) for p in points.values()), strict=True
        )
        n = int(np.argmax(np.array(shares) >= 0.5))
        return float(np.interp(0.5, shares[n - 1 : n + 1], ratios[n - 1 : n + 1]))

    measured = (
        f"half recover at {half('SVRG'):.2f} {unit}, and with gradient descent at "
        f"{half('gradient descent'):.2f}, in {MAX_PASSES:,} passes"
    )
    return [
        claim,
        f"3 {unit}",
        measured,
        "holds, and earlier" if half("SVRG") <= 3 else _verdict(False),
    ]


def _curves(points: Points, logarithm: bool) -> list[np.ndarray]:
    """For each size, the logarithms of the rescaled N and of the mean error."""

    def rescaled(point: dict[str, Any]) -> float:
        side = max(point["shape"])
        return point["size"] / (point["rank"] * side * (math.log(side) if logarithm else 1))

    groups = by_size(points).values()
    return [np.log([(rescaled(p), p["absolute"]["mean"]) for p in group]).T for group in groups]


def _slope(claim: str, points: Points) -> Row:
    slopes = [np.polyfit(x, y, 1)[0] for x, y in _curves(points, False)]
    over = [p["absolute"]["mean"] / p["absolute"]["limit"] for p in points.values()]
    listed = ", ".join(f"{slope:.2f}" for slope in slopes)
    measured = f"slopes {listed}; {min(over):.2f} to {max(over):.2f} times the limit"
    return [claim, "slope -1", measured, _verdict(all(abs(s + 1) <= SLOPE_SLACK for s in slopes))]


def _one_curve(claim: str, points: Points, logarithm: bool = False) -> Row:
    curves = _curves(points, logarithm)
    shared = np.linspace(max(x[0] for x, _ in curves), min(x[-1] for x, _ in curves), 20)
    gap = math.expm1(np.ptp([np.interp(shared, x, y) for x, y in curves], axis=0).max())
    return [claim, "one curve", f"within {gap:.0%} of each other", _verdict(gap <= CURVE_SLACK)]


def table(found: dict[str, dict[str, Any]]) -> str:
    panel = {name: record["points"] for name, record in found.items()}
    races = {
        "1a": "sensing",
        "1c": "noisy sensing",
        "2a": "completion",
        "2c": "noisy completion",
        "3a": "one-bit",
    }

    def drawn(name: str, replacement: bool) -> Points:
        return {k: p for k, p in panel[name].items() if p["replacement"] == replacement}

    rows = [
        *(
            _linear(f"Convergence, {races[n]} ({n})", panel[n]["SVRG"], n == "3a")
            for n in ("1a", "2a", "3a")
        ),
        *(
            _fewer(
                f"Passes against gradient descent, {title} ({n})",
                panel[n],
                "SVRG",
                "gradient descent",
            )
            for n, title in races.items()
        ),
        *(
            _fewer(
                f"The same at condition number {k} (4a)",
                panel["4a"],
                f"SVRG at {k}",
                f"gradient descent at {k}",
            )
            for k in (1, 10, 100)
        ),
        _transition("Transition, sensing (1b)", "r d'", panel["1b"]),
        _transition("Transition, completion (2b)", "r d' ln d'", panel["2b"]),
        _slope("Error against N, sensing (1d)", panel["1d"]),
        _slope("Error against N, completion, N ≤ d1 d2 (2d)", drawn("2d", False)),
        _slope("The same with replacement, N > d1 d2 (2d)", drawn("2d", True)),
        _slope("Error against N, one-bit, N ≤ d1 d2 (3b)", drawn("3b", False)),
        _slope("The same with replacement, N > d1 d2 (3b)", drawn("3b", True)),
        _one_curve("Three sizes against N / (r d'), sensing", panel["1d"]),
        _one_curve("Against N / (r d' ln d'), completion", panel["2d"], logarithm=True),
        _one_curve("Against N / (r d'), one-bit", panel["3b"]),
    ]
    for name, title in {"4b": "noiseless", "4c": "noisy"}.items():
        for other in ("plain SVRG", "SGD"):
            row = _fewer(f"Passes against {other}, {title} ({name})", panel[name], "SVRG", other)
            rows.append([row[0], "not measured", *row[2:]])
    return records.table(["claim", "paper", "measured", "verdict"], rows)


def rivals(found: dict[str, dict[str, Any]]) -> str:
    """Every method of panel 4(a) at its largest condition number, by its passes."""
    suffix = " at 100"
    points = {k.removesuffix(suffix): p for k, p in found["4a"]["points"].items() if suffix in k}
    rows = [
        [method, _cost(point), point["diverged"]]
        for method, point in sorted(points.items(), key=lambda item: _passes(item[1]))
    ]
    return records.table(["method", "to a relative error of 1e-6", "trials that diverged"], rows)
