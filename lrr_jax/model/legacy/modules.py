"""The modules that old pickles name. Each stands in for itself, and hands on today's classes."""

import importlib
import sys
from types import ModuleType
from typing import Any

_HOLDER = ".legacy.state.Fields"  # for a class whose fields `state.py` converts
# For each old module of `lrr_jax.model`: its names, and where in that package they are now.
_MOVED = {
    "fitting": {"fit": ".fit.fit"},
    "loading": {"load": ".model.load"},
    "estimate": {
        "Estimate": ".engine.estimate.Estimate",
        "FittedSide": ".engine.estimate.FittedSide",
    },
    "scaling": {"Scaling": _HOLDER},
    "sweeping": {"Options": ".engine.sweeping.SweepOptions"},
    "clicks": {},
    "clicks.click_model": {"ClickModel": ".model.Model"},
    "clicks.confidence": {"Settings": ".learners.clicks.settings.Settings"},
    "features": {},
    "features.coders": {x: f".learners.features.coders.{x}" for x in ("Labels", "Quantity")},
    "features.encoding": {"Encoder": ".learners.features.encoding.Encoder"},
    "features.fitted_priors": {
        x: f".learners.features.priors.{x}"
        for x in ("FeatureMap", "FittedPriors", "PatternMap", "Switches")
    },
    "tables": {},
    "tables.blend": {"Blend": _HOLDER, "Member": ".learners.blend.ensemble.Member"},
    "tables.clusters": {"Clusters": ".learners.blend.mixtures.GaussianMixture"},
    "tables.factor_rows": {"FactorRows": ".learners.blend.factor_rows.FactorRows"},
    "tables.kinds": {"Column": "..data.kinds.Column"},
    "tables.likelihoods": {
        x: f".learners.blend.transforms.{x}"
        for x in ("Indicators", "Linear", "Logarithmic", "NormalScores", "Power")
    },
    "tables.row_models": {"Independent": ".learners.blend.row_models.Independent"},
    "tables.scales": {"Scale": _HOLDER},
    "tables.table": {"Table": _HOLDER, "Predictions": ".learners.predictions.Predictions"},
    "tables.table_model": {"TableModel": ".model.Model"},
    "series": {},
    "series.chain_rows": {"ChainRows": ".learners.temporal.dynamic_factors.DynamicFactors"},
    "series.chains": {"Chains": _HOLDER, "Link": ".legacy.state.Link"},
    "series.series_model": {"SeriesModel": ".model.Model"},
    "series.timeline": {"Calendar": "..data.timeline.Calendar", "Timeline": _HOLDER},
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        moved = _MOVED[self.__name__.removeprefix("lrr_jax.model.")]
        if name not in moved:
            raise AttributeError(name)
        module, _, new_name = moved[name].rpartition(".")
        return getattr(importlib.import_module(module, "lrr_jax.model"), new_name)


def install_old_modules() -> None:
    for name in _MOVED:
        sys.modules[f"lrr_jax.model.{name}"] = _OldModule(f"lrr_jax.model.{name}")
