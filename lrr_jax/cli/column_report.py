"""What `lrr complete` says of each column: its kind, its gaps and how well they can be filled."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..data.frames import holds_numbers
from ..data.grid import counted
from ..model.series.holding import like_the_gaps

_MOST_LINES, _NAME_LENGTH = 20, 24
_LEVELS = "yes/no", "category"
_HEADER = "column", "kind", "filled", "error", "simple", ""


def hidden_cells(
    frame: pd.DataFrame, share: float, seed: int, order: np.ndarray | None
) -> np.ndarray:
    """Observed cells to hold out: like the gaps, if there is an `order`. Every column keeps one."""
    seen = frame.notna().to_numpy()
    # A stream of its own: gaps that were drawn from the same seed would be all that it hides.
    (rng,), hidden = np.random.default_rng(seed).spawn(1), np.zeros_like(seen)
    if order is None:
        hidden = seen & (rng.random(frame.shape) < share)
    else:
        hidden[order] = like_the_gaps(seen[order], rng, share)
    return hidden & (seen & ~hidden).any(0)


def column_report(
    frame: pd.DataFrame,
    kinds: pd.Series,
    filled: np.ndarray,
    hidden: np.ndarray,
    refill: Callable[[pd.DataFrame], pd.DataFrame],
    order: np.ndarray | None,
) -> str:
    """`kinds` are by name, `filled` counts the fills, and `refill` fills a table with more gaps.

    `order` has the rows in time, if they follow each other.
    """
    training = frame.mask(hidden)
    trial, lines = refill(training), [_HEADER]
    shown = np.sort(np.argsort(-filled, kind="stable")[: min(_MOST_LINES, (filled > 0).sum())])
    for j in shown.tolist():
        name, kind = " ".join(kinds.index[j].split()), kinds.iloc[j]
        name = name if len(name) <= _NAME_LENGTH else name[: _NAME_LENGTH - 3] + "..."
        truth, guess = (x.iloc[hidden[:, j], j] for x in (frame, trial))
        has_levels = kind in _LEVELS or not holds_numbers(frame.iloc[:, j])
        simple = _simple_fill(has_levels, training.iloc[:, j], hidden[:, j], order)
        errors = _errors(has_levels, truth, guess, *simple)
        lines.append((name, kind, f"{filled[j]:,}", *errors))
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    text = [
        "  ".join(
            f"{x:{side}{width}}" for x, side, width in zip(line, "<<>>><", widths, strict=True)
        )
        for line in lines
    ]
    if rest := int((filled > 0).sum()) - len(shown):
        text.append(f"and {counted(rest, 'more column')} with fewer gaps")
    title = f"errors on {counted(int(hidden.sum()), 'held-out cell')}, beside the simplest fill:"
    return "\n  ".join([title, *map(str.rstrip, text)])


def _simple_fill(
    has_levels: bool, column: pd.Series, hidden: np.ndarray, order: np.ndarray | None
) -> tuple[Any, str]:
    """That of the hidden cells, and its name."""
    if not hidden.any():
        return None, ""
    if order is None and has_levels:
        return column.mode().iloc[0], "the commonest value"
    if order is None:
        return column.astype(float).mean(), "the mean"
    series = column.reset_index(drop=True).iloc[order]
    if has_levels:
        filled, name = series.ffill().bfill().astype(object), "the value before"
    else:
        filled, name = series.astype(float).interpolate(limit_direction="both"), "a straight line"
    return filled.loc[np.flatnonzero(hidden)].to_numpy(), name


def _errors(
    has_levels: bool, truth: pd.Series, guess: pd.Series, plain: Any, name: str
) -> tuple[str, str, str]:
    if truth.empty:
        return "", "", "too few values to test"
    if has_levels:
        values, guesses = truth.to_numpy(object), guess.to_numpy(object)
        ours, simple = (np.mean(values != x) for x in (guesses, plain))
        return f"{ours:.1%}", f"{simple:.1%}", f"wrong; simple is {name}"
    values = truth.to_numpy(float)
    size = float(max(np.abs(values).max(), np.abs(plain).max())) or 1.0
    plain = np.round(plain) if pd.api.types.is_integer_dtype(guess) else plain  # as the fills are
    ours, simple = (
        size * np.sqrt(np.mean(((values - x) / size) ** 2)) for x in (guess.to_numpy(float), plain)
    )
    return f"{ours:.4g}", f"{simple:.4g}", f"RMSE; simple is {name}"
