"""The confidence, the penalty and the use of counts, chosen by how held-out clicks are ranked."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ....data.entries import Entries
from ....data.kinds import landmarks
from ....data.progress import progress_bar
from ....kernels.best_columns import Seen, best_columns
from ....problems.factors import Factors
from ... import holdout
from ...engine.sweeping import SweepOptions
from ...ranking import ranking_scores
from .settings import Settings
from .sweeps import ClickSweeps, factors_of

_MAX_TEST_ROWS = 6000  # of which some clicks are held out
_MAX_CLICKS = 500_000  # in those rows
_MIN_HELD = 50  # with fewer held-out clicks the first guess stands
_DEPTH = 50  # of the rankings whose NDCG counts
_FIRST_SWEEPS = 3
_TRIAL_SWEEPS = 3
_STRIDES = np.log([3.0, 1.6])  # in the confidence, and in the penalty
_ROUNDS = 4
_CAUTION = 3  # standard errors of a slope that make for a whole stride
_WORTH_A_ROUND = 3  # standard errors of the gain from a whole stride


class _Trial(NamedTuple):
    settings: Settings
    factors: Factors
    scores: np.ndarray  # the NDCG of each test row


def search_settings(sweeps: ClickSweeps, options: SweepOptions) -> tuple[Settings, Factors]:
    """The best settings, and factors to go on from.

    The trials of a round take the same few sweeps from the same factors. A parabola through three
    of them then gives each setting, which is steadier than to take the best of them.
    """
    layout, processes = sweeps.layout, sweeps.layout.sizes.processes
    entries, start = layout.entries, sweeps.random(options.seed)
    settings = Settings.initial_guess(entries)
    held, seen, wanted = _split(sweeps, options.seed)
    if len(wanted.values) < _MIN_HELD:
        return settings, start
    sweeps, test_rows = replace(sweeps, layout=layout.without(held)), np.unique(wanted.rows)
    closed, depth = Seen(seen.spans(test_rows), seen.cols), min(_DEPTH, entries.shape[1])
    brief = options._replace(max_sweeps=_TRIAL_SWEEPS, progress=False)

    def trial(settings: Settings) -> _Trial:
        factors: Any = factors_of(sweeps.run(start, settings, brief))
        u, v = factors.u[layout.row_slots[test_rows]], factors.v[layout.col_slots[:-1]]
        best = best_columns(u, v, closed, entries.counts[1] > 0, depth)
        bar.update()
        return _Trial(settings, factors, ranking_scores(test_rows, best.listed, wanted).ndcg)

    with progress_bar(options.progress, desc="tune", unit=" trials") as bar:
        start = factors_of(sweeps.run(start, settings, brief._replace(max_sweeps=_FIRST_SWEEPS)))
        centre = trial(settings)
        if np.ptp(np.concatenate(processes.gather(landmarks(entries.values)))):
            typical = np.median(np.concatenate([seen.values, wanted.values]))
            counted = trial(settings._replace(typical_count=float(typical)))
            centre = max(centre, counted, key=lambda x: x.scores.mean())
        for turn in range(_ROUNDS):
            centre = trial(settings) if turn else centre
            pairs = [
                [trial(centre.settings.move(sign * stride)).scores for sign in (-1, 1)]
                for stride in np.diag(_STRIDES)
            ]
            steps = np.array([_vertex(low, centre.scores, high) for low, high in pairs])
            settings, start = centre.settings.move(steps * _STRIDES), centre.factors
            if not any(_is_far_better(x, centre.scores) for pair in pairs for x in pair):
                break
    return settings, start


def _split(sweeps: ClickSweeps, seed: int) -> tuple[np.ndarray, Entries, Entries]:
    """Which entries are held out; then the test rows' kept and held ones, from all processes."""
    entries, processes = sweeps.layout.entries, sweeps.layout.sizes.processes
    counts = np.where(entries.counts[0] > 1, entries.counts[0], 0)
    most = min(_MAX_CLICKS, _MAX_TEST_ROWS * counts.sum() / max(np.count_nonzero(counts), 1))
    own = entries.positions(holdout.random_rows(counts, most, seed))
    sample, held = entries.select(own), np.zeros(len(entries.values), bool)
    held[own] = holdout.random_cells(sample.rows, sample.cols, seed)
    rows, cols, values = (
        np.concatenate(processes.gather(x)) for x in (sample.rows, sample.cols, sample.values)
    )
    whole = replace(sample, rows=rows, cols=cols, values=values).select(np.lexsort((cols, rows)))
    is_held = holdout.random_cells(whole.rows, whole.cols, seed)
    return held, whole.select(~is_held), whole.select(is_held)


def _vertex(low: np.ndarray, middle: np.ndarray, high: np.ndarray) -> float:
    """Where, from -1 to 1, the parabola through the mean scores at -1, 0 and 1 is highest.

    The standard error of its slope counts as more curvature, so that chance moves it little.
    """
    slope, standard_error = np.sum(high - low) / 2, np.linalg.norm(high - low) / 2
    curvature = np.maximum(np.sum(2 * middle - low - high), 0) + _CAUTION * standard_error
    return float(np.clip(slope / max(curvature, np.finfo(float).eps), -1, 1))


def _is_far_better(scores: np.ndarray, usual: np.ndarray) -> bool:
    gains = scores - usual
    return bool(gains.sum() > _WORTH_A_ROUND * np.linalg.norm(gains))
