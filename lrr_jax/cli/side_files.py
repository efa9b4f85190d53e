"""The files of `--row-features` and `--col-features`."""

from argparse import Namespace

import pandas as pd

from ..data.features import FEATURE_NAMES
from ..data.messages import counted
from ..files.features import load_features
from ..files.grid import Options
from ..files.sources import name_of
from .notes import say
from .spelling import as_fitted, as_text


def feature_paths(arguments: Namespace) -> list[str]:
    return [path for name in FEATURE_NAMES if (path := getattr(arguments, name, None))]


def read_features(
    arguments: Namespace, rows: pd.Index | None, cols: pd.Index | None, *, are_new: bool
) -> dict[str, pd.DataFrame]:
    """The features that were given, by their argument's name, and indexed as these labels are.

    A side with no labels is skipped. After a fit, the features are of labels that `are_new`.
    """
    frames = {}
    for name, labels in zip(FEATURE_NAMES, (rows, cols), strict=True):
        if labels is not None and (path := getattr(arguments, name, None)):
            frame, notes = load_features(path, Options(), as_text(labels), are_new=are_new)
            say(
                arguments,
                f"read {name_of(path)}: features of {counted(len(frame), 'label')}",
                *notes,
            )
            frames[name] = frame.set_axis(as_fitted(frame.index, labels))
    return frames
