"""Which cells to hold out: ones that lie as the real gaps do, in runs and in outages."""

import numpy as np

_SHARE, _MOST_SHARE = 0.12, 0.3  # of the seen cells: the aim, and a column's limit
_SHIFTS = 12


def like_the_gaps(seen: np.ndarray, rng: np.random.Generator, share: float = _SHARE) -> np.ndarray:
    """The rows are in order of time. The gaps are copied to other times, until there are enough."""
    gaps, hidden = ~seen & seen.any(0), np.zeros_like(seen)
    if not gaps.any():
        gaps = rng.random(seen.shape) < share
    starts, runs = run_starts(gaps), _numbered(gaps)
    _, t = np.nonzero(starts.T)
    in_outage, counts = ~seen[t].any(1), seen.sum(0)
    age = np.arange(len(seen))[:, None] - np.append(t, 0)[runs]
    gaps &= age < share * counts  # a column that is mostly gaps must keep most of its cells
    for _ in range(_SHIFTS):
        lacking = share - hidden.sum() / counts.sum()
        if lacking < share / 4:
            break
        draws = np.where(in_outage, rng.random(len(seen))[t], rng.random(len(t)))
        chosen = gaps & (np.append(draws, 1)[runs] * gaps.mean() < lacking)
        more = hidden | (np.roll(chosen, rng.integers(len(seen)), axis=0) & seen)
        hidden = np.where(more.sum(0) <= max(_MOST_SHARE, share) * counts, more, hidden)
    return hidden


def run_starts(marked: np.ndarray) -> np.ndarray:
    return marked & ~np.pad(marked, ((1, 0), (0, 0)))[:-1]


def _numbered(marked: np.ndarray) -> np.ndarray:
    """The run that each marked cell belongs to, counted down one column after the other."""
    return run_starts(marked).T.cumsum().reshape(marked.T.shape).T - 1
