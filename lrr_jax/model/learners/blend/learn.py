"""The learners of a blend."""

from dataclasses import replace

from ....data.table import Table
from ...families.family import Family
from ..by_column import ByColumn
from ..predictor import Options, Predictor
from .predictor import Blend, BlendDraws
from .validation import cross_validate

_AS_GOOD = 1.02  # the low-rank fit stands alone up to this error, in units of the blend's


def learn_blend(
    table: Table, family: Family, base: ByColumn, options: Options, *, may_be_low_rank: bool
) -> Predictor:
    """Cross-validate a blend, and fill the gaps with it.

    If the table `may_be_low_rank`, the blend predicts only if it beats its low-rank member.
    """
    if base.base.estimate.is_exact:
        return base
    validation = cross_validate(table, not family.scaling.mixed, options.sweeps)
    # That member has a scale for each column, and may see components where the base has none.
    if may_be_low_rank and base.base.summary.rank and validation.low_rank_loss <= _AS_GOOD:
        return BlendDraws(base, options.sweeps, validation)
    blend = Blend(base, options.sweeps, validation, validation.ensemble)
    return replace(blend, known_predictions=blend.predictions)


def learn_blend_draws(
    _table: Table, _family: Family, base: ByColumn, options: Options
) -> Predictor:
    """Let draws come from a blend, which is not fitted until the first of them."""
    return base if base.base.estimate.is_exact else BlendDraws(base, options.sweeps, None)
