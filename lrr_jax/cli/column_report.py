"""What `lrr complete` says of each column: its kind, its gaps and how well they can be filled."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..data.grid import counted

_MOST_LINES, _NAME_LENGTH = 20, 24
_HEADER = "column", "kind", "filled", "error", "simple", ""


def hidden_cells(frame: pd.DataFrame, share: float, seed: int) -> np.ndarray:
    """Observed cells to hold out. Every column keeps a value."""
    seen = frame.notna().to_numpy()
    hidden = seen & (np.random.default_rng(seed).random(frame.shape) < share)
    return hidden & (seen & ~hidden).any(0)


def column_report(
    frame: pd.DataFrame,
    kinds: pd.Series,
    filled: np.ndarray,
    hidden: np.ndarray,
    refill: Callable[[pd.DataFrame], pd.DataFrame],
) -> str:
    """`kinds` are by name, `filled` counts the fills, and `refill` fills a table with more gaps."""
    training = frame.mask(hidden)
    trial, lines = refill(training), [_HEADER]
    shown = np.sort(np.argsort(-filled, kind="stable")[: min(_MOST_LINES, (filled > 0).sum())])
    for j in shown.tolist():
        name, kind = " ".join(kinds.index[j].split()), kinds.iloc[j]
        name = name if len(name) <= _NAME_LENGTH else name[: _NAME_LENGTH - 3] + "..."
        truth, guess = (x.iloc[hidden[:, j], j] for x in (frame, trial))
        errors = _errors(kind, truth, guess, training.iloc[:, j].dropna())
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


def _errors(
    kind: str, truth: pd.Series, guess: pd.Series, known: pd.Series
) -> tuple[str, str, str]:
    if truth.empty:
        return "", "", "too few values to test"
    if kind in ("yes/no", "category"):
        values, guesses = truth.to_numpy(object), guess.to_numpy(object)
        ours, simple = (np.mean(values != x) for x in (guesses, known.mode().iloc[0]))
        return f"{ours:.1%}", f"{simple:.1%}", "wrong; simple is the commonest value"
    values, size = truth.to_numpy(float), float(known.abs().max()) or 1.0
    mean = known.astype(float).mean()
    mean = round(mean) if pd.api.types.is_integer_dtype(guess) else mean  # as the fills are
    ours, simple = (
        size * np.sqrt(np.mean(((values - x) / size) ** 2)) for x in (guess.to_numpy(float), mean)
    )
    return f"{ours:.4g}", f"{simple:.4g}", "RMSE; simple is the mean"
