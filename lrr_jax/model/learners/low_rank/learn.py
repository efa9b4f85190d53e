"""The fit of the low-rank part, by variational Bayes."""

from typing import Any

import numpy as np

from ....data.dataset import Dataset
from ....data.labels import match_labels
from ....solvers.variational.gaussians import COLS
from ...engine.connectivity import warn_if_disconnected
from ...engine.estimate import slots
from ...engine.layout import Layout, Sizes, lay_out
from ...engine.rank_search import MAX_CAPACITY, Solution, first_capacity, search_rank
from ...engine.warm_start import WarmStart, warm_start_from
from ...families.clicks import Clicks
from ...families.family import Family
from ...families.normal import Numbers
from ...families.scaling import Scaling
from ..predictor import Options, layer_of
from .cautious_start import refit_from_noise
from .predictor import LowRank, Summary


def learn_low_rank(dataset: Dataset, family: Family, _base: None, options: Options) -> LowRank:
    return LowRank(**fields_of(solve_low_rank(dataset, family, options), dataset, family, options))


def solve_low_rank(dataset: Dataset, family: Family, options: Options) -> Solution:
    # Indicators are of full rank, so a search for more components would be long and in vain.
    if dataset.has_indicators and options.rank is None:
        options = options._replace(rank=first_capacity(dataset.entries, None))
    layout, warm = prepare_fit(dataset, family, options)
    found = search_components(layout, warm, options)
    return found if warm else refit_from_noise(found, family, options.sweeps)


def prepare_fit(
    dataset: Dataset, family: Family, options: Options
) -> tuple[Layout, WarmStart | None]:
    """Lay the entries out for the sweeps, and match any earlier fit to them."""
    processes, start = options.processes, layer_of(options.start, LowRank)
    entries = processes.with_total_counts(dataset.clean_entries)
    capacity = options.rank or first_capacity(entries, start.summary.rank if start else None)
    sizes = Sizes.of(entries, capacity, family.likelihood, processes)
    warm = None
    if start:
        earlier = start.estimate.principal(min(start.summary.rank, capacity))
        warm = warm_start_from(earlier, start.dataset.entries, entries, processes)
    warn_if_disconnected(entries, processes)
    return lay_out(entries, family, sizes, slots(entries.counts[COLS])), warm


def search_components(layout: Layout, warm: WarmStart | None, options: Options) -> Solution:
    """A rank that the user gave is the capacity of every run."""
    return search_rank(layout, warm, options.sweeps, options.rank or MAX_CAPACITY)


def fields_of(
    found: Solution, dataset: Dataset, family: Family, options: Options, method: str = "variational"
) -> dict[str, Any]:
    """The fields of a `LowRank`. Data with no negative value get no negative prediction."""
    bounds = dataset.bounds
    is_free = family.has_noise and bounds is None and not found.estimate.is_exact
    if is_free and min(options.processes.gather(dataset.landmarks[0])) >= 0:
        bounds = 0.0, np.inf
    summary = Summary(
        rank=found.rank, status=found.status, iterations=found.iterations, method=method
    )
    return {
        "dataset": dataset,
        "family": family,
        "bounds": bounds,
        "estimate": found.estimate,
        "summary": summary,
    }


def continue_family(family: Family, dataset: Dataset, start: LowRank) -> Family:
    """The family for a fit that goes on from `start`, whose factors need its own scaling."""
    if type(start.family) is not type(family):
        advice = "; pass implicit=True" if isinstance(start.family, Clicks) else ""
        raise ValueError(
            f"start was fitted to {start.family.description}, "
            f"and the data are {family.description}{advice}"
        )
    cols = match_labels(dataset.entries.col_labels, start.dataset.entries.col_labels, "column")
    if (cols < 0).all():
        raise ValueError("start has no column label in common with the data")
    if not isinstance(family, Numbers):
        return family
    old, new = start.family.scaling, family.scaling
    if old.mixed != new.mixed:
        raise ValueError("start was fitted with other units; leave units out")
    if not new.mixed:
        return start.family
    is_known = start.is_known(COLS)[cols]
    return Numbers(Scaling(*np.where(is_known, old.at(cols), (new.centre, new.spread))))
