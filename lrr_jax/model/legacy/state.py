"""From the fields of a `Model` of version 0.1 or 0.2, in a pickle or a file, to a predictor."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ...data.dataset import NO_POSITIONS, Dataset
from ...data.events import Events
from ...data.form import Form
from ...data.kinds import landmarks
from ...data.table import Table
from ...data.timeline import Timeline
from ..engine.estimate import FittedSide
from ..families.clicks import Clicks
from ..families.family import Family
from ..families.normal import Numbers
from ..families.scaling import Scaling
from ..families.yes_no import YesNo
from ..learners.blend.ensemble import Member, RowEnsemble
from ..learners.blend.predictor import Blend, BlendDraws
from ..learners.blend.scales import Scale
from ..learners.by_column import ByColumn
from ..learners.clicks.predictor import ClickFactors
from ..learners.features.predictor import WithFeatures
from ..learners.features.priors import FittedPriors, Switches
from ..learners.low_rank.predictor import LowRank, Summary
from ..learners.predictor import Predictor
from ..learners.table_predictor import TablePredictor
from ..learners.temporal.dynamic_factors import DynamicFactors
from ..learners.temporal.ensemble import SeriesEnsemble
from ..learners.temporal.predictor import Temporal


class Fields(SimpleNamespace):
    """Stands for an object of a class that no longer exists."""


class Link(NamedTuple):
    scale: int
    model: DynamicFactors


def predictor_from_state(state: dict[str, Any]) -> Predictor:
    """The keys lose their underscores. Version 0.1 had none of those that have a default here."""
    defaults = dict.fromkeys(["priors", "extent", "elsewhere", "settings", "table", "chains"])
    defaults |= {"suspects": NO_POSITIONS, "oriented": False}
    old = Fields(**defaults | {name.removeprefix("_"): x for name, x in state.items()})
    low_rank = _low_rank(old)
    if old.table is None or (old.scaling.binary and old.chains is None):
        return low_rank

    ranges = np.array([(x.low, x.high) for x in old.table.columns]).T
    by_column = ByColumn(low_rank, (ranges[0].copy(), ranges[1].copy()))
    predictor: TablePredictor = by_column
    if old.blend:
        ensemble = RowEnsemble(
            _scales(old.blend), old.blend.members, old.blend.weights, old.blend.calibration
        )
        predictions = None if old.chains else old.known_predictions
        predictor = Blend(by_column, old.options, None, ensemble, predictions)
    elif old.options:
        predictor = BlendDraws(by_column, old.options, None)
    if old.chains is None:
        return predictor
    members = [Member(scale, [model]) for scale, model in old.chains.links]
    series = SeriesEnsemble(
        _scales(old.chains), members, old.chains.weights, old.chains.calibration
    )
    timeline = Timeline.of(old.entries.row_labels, old.table.frame, old.calendar)
    return Temporal(predictor, series, timeline, old.known_predictions)


def _low_rank(old: Fields) -> LowRank:
    family, estimate = _family(old), old.estimate
    fields: dict[str, Any] = {
        "dataset": _dataset(old, family),
        "family": family,
        "bounds": old.bounds,
        "estimate": replace(
            estimate, rows=FittedSide(*estimate.rows), cols=FittedSide(*estimate.cols)
        ),
        "summary": Summary(old.rank, old.status, old.iterations, old.method),
        "is_oriented": old.oriented,
    }
    if old.settings:
        priors = old.priors or FittedPriors((None, None), None, Switches())
        return ClickFactors(**fields, priors=priors, settings=old.settings)
    return WithFeatures(**fields, priors=old.priors) if old.priors else LowRank(**fields)


def _family(old: Fields) -> Family:
    centre, spread = old.scaling.centre, old.scaling.spread
    if old.scaling.binary:
        return YesNo(float(centre - spread), float(centre + spread))
    return Clicks() if old.settings else Numbers(Scaling(centre, spread))


def _dataset(old: Fields, family: Family) -> Dataset:
    fields: dict[str, Any] = {
        "entries": old.entries,
        "suspects": old.suspects,
        "elsewhere": old.elsewhere,
    }
    if table := old.table:
        form = Form(old.labelled, table.frame, table.coding)
        return Table(
            **fields, form=form, cells=table.cells, names=table.col_labels, columns=table.columns
        )
    form = Form(old.labelled, extent=old.extent)
    if old.settings:
        return Events(**fields, form=form)
    return Dataset(**fields, form=form, landmarks=landmarks(old.entries.values)).with_levels(
        family.levels
    )


def _scales(ensemble: Fields) -> list[Scale]:
    return [Scale(x.likelihoods) for x in ensemble.scales]
