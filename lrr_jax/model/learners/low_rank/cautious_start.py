"""Reruns from a cautious start, for the two cases in which the sweeps keep components of noise.

The usual start has little noise, so that weak components are not pruned. The cautious one takes
all that the biases leave for noise.
"""

from dataclasses import replace

import numpy as np

from ...engine.layout import Layout
from ...engine.rank_search import Solution, run
from ...engine.sweeping import SweepOptions
from ...engine.warm_start import WarmStart
from ...families.family import Family
from .trial import Trial

_HEAVY_KURTOSIS = 10  # normal values have 3
_MAX_ENTRIES = 1_000_000  # beyond which three more runs would cost too much


def refit_from_noise(found: Solution, family: Family, options: SweepOptions) -> Solution:
    """`found`, or a fit with fewer components if that is better."""
    is_settled = not found.rank or found.estimate.is_exact or not family.has_noise
    is_large = found.layout.entries.size > _MAX_ENTRIES
    if is_settled or is_large or found.iterations >= options.max_sweeps:
        return found
    options = options._replace(max_sweeps=options.max_sweeps - found.iterations, progress=False)
    if _is_saturated(found):
        runs = [run(found.layout, _cautious(found, x), options) for x in (0.0, 1.0)]
        best = max([found, *runs], key=lambda x: x.evidence)
    elif _has_heavy_tails(found.layout, family) and _caution_pays(found.layout, family, options):
        best = run(found.layout, _cautious(found, 1.0), options)
    else:
        return found
    return best if best is found else best._replace(iterations=found.iterations + best.iterations)


def _is_saturated(found: Solution) -> bool:
    """Whether the rank is past Ledermann's bound, where components can stand in for the noise."""
    side = min(np.count_nonzero(counts) for counts in found.layout.entries.counts)
    rank = found.rank + 1  # with the biases
    return bool((side - rank) ** 2 < side + rank)


def _has_heavy_tails(layout: Layout, family: Family) -> bool:
    """Whether a component could gain evidence by fitting a few large values, and predict nothing.

    Columns in mixed units are a table, whose blend is tested on held-out cells anyway.
    """
    if family.scaling.mixed:
        return False
    count = layout.entries.size
    squares = family.encode(layout.entries, np.float64) ** 2
    second, fourth = (
        layout.sizes.processes.total(np.array([squares.sum(), squares @ squares])) / count
    )
    return bool(fourth > _HEAVY_KURTOSIS * second**2)


def _caution_pays(layout: Layout, family: Family, options: SweepOptions) -> bool:
    """Whether the cautious start predicts held-out entries better than the usual one."""
    trial = Trial.of(layout, family, options.seed)
    usual = run(trial.training, None, options)
    cautious = run(trial.training, _cautious(usual, 1.0), options)
    return trial.loss(cautious.estimate) < trial.loss(usual.estimate)


def _cautious(found: Solution, novelty: float) -> WarmStart:
    biases = found.estimate.principal(0)
    return WarmStart(replace(biases, noise=np.ones_like(biases.noise)), novelty)
