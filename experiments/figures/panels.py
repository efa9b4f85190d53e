"""Each panel as a list of named points. A point is the unit by which a run resumes."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .convergence import measure
from .races import Race
from .sample_size import recovery, statistical_error
from .scaling import OVERSAMPLINGS, costs
from .setups import METHODS, NOISE, PAPER, SIZES, Setup

Points = dict[str, Callable[[], dict[str, Any]]]


def trial_count(quick: bool) -> int:
    return 4 if quick else 30


def panels(quick: bool = False) -> dict[str, Points]:
    """`quick` runs the same experiment at one small size, with few trials and no tuning."""
    trials, sizes = trial_count(quick), [((30, 24), 2)] if quick else SIZES
    sensing, completion, one_bit = (
        Setup(model, *sizes[0]) for model in ("sensing", "completion", "one_bit")
    )

    def race(plan: Race, noise: float, methods: tuple[str, ...] = PAPER) -> Points:
        return {m: partial(measure, plan, m, noise, None, trials, quick) for m in methods}

    def transition(setup: Setup, *ratios: float) -> Points:
        return {str(x): partial(recovery, setup, x, ratios, trials) for x in ratios}

    def errors(model: str, *ratios: float, sizes: Any = sizes) -> Points:
        return {
            f"{setup.shape} {x}": partial(statistical_error, setup, x, ratios, trials)
            for setup in (Setup(model, *size) for size in sizes)
            for x in ratios
        }

    def scaling(model: str) -> Points:
        return {str(x): partial(costs, model, x) for x in OVERSAMPLINGS[model]}

    sensed = Race(sensing, sensing.size(5), 150, tuning_problems=3, tuning_passes=30)
    sampled = Race(completion, completion.size(3), 120)
    # At this noise the default start is already closer to the truth than the minimiser is.
    signs = Race(one_bit, one_bit.size(1), 60, start_steps=1, start_step=0.1, tuning_passes=12)
    ill = sampled._replace(
        max_passes=500 if quick else 20_000, start_steps=10, tuning_problems=3, tuning_passes=80
    )
    estimators = ("SVRG", "plain SVRG", "SGD")
    return {
        "1a": race(sensed, 0.0),
        "1b": transition(sensing, 2, 2.1, 2.2, 2.3, 2.5, 3, 4),
        "1c": race(sensed, NOISE),
        "1d": errors("sensing", 12, 17, 24)
        | ({} if quick else errors("sensing", 40, sizes=sizes[:1])),
        "2a": race(sampled, 0.0),
        "2b": transition(completion, 0.5, 0.625, 0.75, 0.875, 1, 1.25, 1.5, 2, 2.5, 3, 3.5),
        "2c": race(sampled, NOISE),
        "2d": errors("completion", 3, 3.5)
        if quick
        else errors("completion", 3, 3.8, 4.8, 6) | errors("completion", 10, 16, 25),
        "3a": race(signs, NOISE),
        "3b": errors("one_bit", 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1)
        | ({} if quick else errors("one_bit", 2, 4, 8)),
        "4a": {
            f"{m} at {kappa}": partial(measure, ill, m, 0.0, float(kappa), trials, quick)
            for m in METHODS
            if m not in ("plain SVRG", "SGD")
            for kappa in (1, 3, 10, 30, 100)
        },
        "4b": race(sampled, 0.0, estimators),
        "4c": race(sampled._replace(to_minimiser=True), NOISE, estimators),
        "5a": scaling("sensing"),
        "5b": scaling("sensing"),
        "5c": scaling("completion"),
        "5d": scaling("completion"),
    }
