"""From a model of independent rows to one of rows in time, if held-out cells show a gain."""

from dataclasses import fields, replace

import numpy as np

from ..tables import predictions
from ..tables.likelihoods import Moments
from ..tables.table_model import TableModel
from ..tables.validation import Folds
from .chains_fit import fit_chains
from .likeness import Order
from .series_model import SeriesModel

_LEAST_GAIN, _SURE = 0.02, 0.5  # in the log of the error, and in standard errors


def with_time(
    model: TableModel, folds: Folds | None, order: Order, is_certain: bool, seed: int
) -> SeriesModel | None:
    """`folds` are those of the model's blend, if it has one."""
    sizes, timeline = predictions.units(model._sound), order.timeline

    def base(rows: np.ndarray, cells: np.ndarray, hidden: np.ndarray) -> dict[int, Moments]:
        """A blend knows its own rows too well, so each goes to the fits that left it out."""
        needed = hidden.any(1)
        rows, cells, hidden = rows[needed], cells[needed] * sizes, hidden[needed]
        if folds is None:
            found = model._of_new_rows(cells)
        else:
            found = model._predictions.of_rows(rows)
            for fold, blend in enumerate(folds.blends):
                own = folds.of_rows[rows] == fold
                found.write(own, replace(model, _blend=blend)._of_new_rows(cells[own]))
        return predictions.moments_in(found, hidden, sizes)

    columns = predictions.in_units(model._table.columns, sizes)
    chains, gain, doubt = fit_chains(model._sound / sizes, columns, order, base, seed)
    # Few cells are held out of a small table, so what its rows look like decides who has the doubt.
    is_likely = order.likeness.is_strong or len(chains.scales[0].spans) == 1
    if not is_certain and gain < (
        _LEAST_GAIN - doubt if is_likely else max(_LEAST_GAIN, _SURE * doubt)
    ):
        return None
    inherited = {field.name: getattr(model, field.name) for field in fields(TableModel)}
    series = SeriesModel(**inherited, _chains=chains, _calendar=timeline.calendar)
    # What the independent rows predicted is written over, which spares a large table a copy.
    series._smooth(model._sound, timeline, model._predictions)
    return replace(series, _known_predictions=model._predictions)
