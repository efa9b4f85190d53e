"""The fit that `complete` and `fit` share, with its held-out trial and its picture."""

import sys
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np

import lrr_jax as lrr

from ..data.convert import to_entries
from ..data.entries import Entries
from ..data.grid import listed
from .cache import keep_compiled_code
from .notes import say
from .scoring import Scale, report, split

if TYPE_CHECKING:
    from ..model.model import Model


def fit_and_report(entries: Entries, arguments: Namespace) -> "Model":
    binary = _is_binary(entries.values, arguments.binary)
    entries = to_entries(entries)  # repeats are averaged, so none is on both sides of a split
    parts = split(entries, arguments.holdout, arguments.seed) if arguments.holdout else None
    keep_compiled_code()
    model = _fit(entries, arguments, binary)
    say(arguments, f"fitted {model!r}")
    if arguments.binary:
        say(arguments, f"  yes is {entries.values.max():g}, and no is {entries.values.min():g}")
    scale, trial = Scale.of(model, entries), None
    if parts:
        fitted, held = parts
        with warnings.catch_warnings(action="ignore"):  # the full fit has given them
            trial = _fit(fitted, arguments, model.binary), held
        print(report(trial[0], fitted, held, scale), file=sys.stderr)
    if arguments.plot:
        from .plots import draw_fit

        draw_fit(model, entries, scale, trial, arguments.plot)
        say(arguments, f"drew {arguments.plot}")
    return model


def _is_binary(values: np.ndarray, asked: bool) -> bool | None:
    """Decided here, as answers that were given twice and disagree no longer look like answers."""
    codes = np.unique(values[~np.isnan(values)])
    if asked and len(codes) != 2:
        raise ValueError(
            f"--binary needs two different values, not {listed(f'{x:g}' for x in codes)}; "
            "name those that are no answer with `missing`"
        )
    return asked or codes[:3].tolist() in ([0, 1], [-1, 1]) or None


def _fit(entries: Entries, arguments: Namespace, binary: bool | None) -> "Model":
    model: Model = lrr.fit(
        entries,
        arguments.rank,
        seed=arguments.seed,
        method=arguments.method,
        binary=binary,
        bounds=arguments.bounds,
        progress=sys.stderr.isatty() and not arguments.quiet,
    )
    return model
