"""Reruns from a cautious start, for the two cases in which the sweeps keep components of noise.

The usual start has little noise, so that weak components are not pruned. The cautious one takes
all that the biases leave for noise.
"""

from dataclasses import replace

import numpy as np

from . import holdout
from .layout import Layout
from .search import Found, run
from .sweeping import Options
from .warm import Warm

_HEAVY_KURTOSIS = 10  # normal values have 3
_MOST_ENTRIES = 1_000_000  # beyond which three more runs would cost too much
_HELD_OUT = 0.2


def reconsidered(found: Found, options: Options) -> Found:
    """`found`, or a fit with fewer components if that is better."""
    is_settled = not found.rank or found.estimate.is_exact or found.layout.sizes.binary
    is_large = found.layout.entries.size > _MOST_ENTRIES
    if is_settled or is_large or found.iterations >= options.max_sweeps:
        return found
    options = options._replace(max_sweeps=options.max_sweeps - found.iterations, progress=False)
    if _is_saturated(found):
        runs = [run(found.layout, _cautious(found, x), options) for x in (0.0, 1.0)]
        best = max([found, *runs], key=lambda x: x.evidence)
    elif _has_heavy_tails(found.layout) and _caution_pays(found.layout, options):
        best = run(found.layout, _cautious(found, 1.0), options)
    else:
        return found
    return best if best is found else best._replace(iterations=found.iterations + best.iterations)


def _is_saturated(found: Found) -> bool:
    """Past Ledermann's bound, components can stand in for the noise, and sweeps drift slowly."""
    side = min(np.count_nonzero(counts) for counts in found.layout.entries.counts)
    rank = found.rank + 1  # with the biases
    return bool((side - rank) ** 2 < side + rank)


def _has_heavy_tails(layout: Layout) -> bool:
    """Then a component can gain evidence by fitting a few large values, and predict nothing.

    Columns in mixed units are a table, whose blend is tested on held-out cells anyway.
    """
    if layout.scaling.mixed:
        return False
    count = layout.entries.size
    squares = layout.scaling.standardise(layout.entries, np.float64) ** 2
    second, fourth = layout.sizes.team.total(np.array([squares.sum(), squares @ squares])) / count
    return bool(fourth > _HEAVY_KURTOSIS * second**2)


def _caution_pays(layout: Layout, options: Options) -> bool:
    held = holdout.draws(layout.entries, options.seed) < _HELD_OUT
    training, test = layout.without(held), layout.entries.select(held)
    usual = run(training, None, options)
    cautious = run(training, _cautious(usual, 1.0), options)
    truth = layout.scaling.standardise(test, np.float64)
    guesses = (x.estimate.at(test.rows, test.cols, False)[0] for x in (cautious, usual))
    errors = layout.sizes.team.total(np.array([np.sum((x - truth) ** 2) for x in guesses]))
    return bool(errors[0] < errors[1])


def _cautious(found: Found, novelty: float) -> Warm:
    biases = found.estimate.principal(0)
    return Warm(replace(biases, noise=np.ones_like(biases.noise)), novelty)
