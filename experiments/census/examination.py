"""One table through `fit`, the model's methods and the command, and the faults that show."""

import subprocess
import sys
import tempfile
import time
import traceback
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lrr_jax as lrr

from .faults import Fault, check_better_than_means, check_filled, is_refusal, require

HIDDEN = 0.1  # the share of the cells that are hidden, besides the table's own gaps
_ASKED_ROWS = 50  # that go through `transform` and `top_k`


def examine(name: str, table: pd.DataFrame, seed: int, with_command: bool) -> dict[str, Any]:
    """The record of one table. Its `outcome` is "filled", "refused" or "fault"."""
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    gappy = table.mask(rng.random(table.shape) < HIDDEN)
    record: dict[str, Any] = {"name": name, "shape": table.shape, "command": with_command}
    began = time.perf_counter()
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)  # NumPy's word of an overflow or a NaN
        try:
            record |= _through_the_library(table, gappy, Path(folder))
            if with_command and record["outcome"] == "filled":
                record |= _through_the_command(gappy, Path(folder))
        except Fault as fault:
            record |= {"outcome": "fault", "cause": str(fault)}
        except Exception as error:
            record |= {"outcome": "fault", "cause": repr(error), "where": traceback.format_exc()}
    return record | {"seconds": round(time.perf_counter() - began, 1)}


def _through_the_library(table: pd.DataFrame, gappy: pd.DataFrame, folder: Path) -> dict[str, Any]:
    try:
        model = lrr.fit(gappy, progress=False)
    except ValueError as error:
        if not is_refusal(str(error), gappy):
            raise
        return {"outcome": "refused", "cause": str(error)}
    filled, is_fitted = model.complete(), (model.kinds != "kept").to_numpy()
    check_filled("complete", gappy, filled, is_fitted)
    check_filled("sample", gappy, model.sample(1)[0], is_fitted)
    some = gappy.tail(_ASKED_ROWS)
    check_filled("transform", some, transformed := model.transform(some), is_fitted)

    best = model.top_k(some.index, 2)
    are_gaps = [pd.isna(some.at[row, column]) for row, column, _ in best.itertuples(index=False)]
    require(all(are_gaps), "top_k lists an observed cell")
    require(np.isfinite(best["score"]).all(), "top_k has a score that is not finite")

    model.save(folder / "model.lrr")
    loaded = lrr.load(folder / "model.lrr")
    require(loaded.complete().equals(filled), "the loaded model completes differently")
    pd.testing.assert_frame_equal(loaded.transform(some), transformed, rtol=1e-9)

    means, are_words = model.complete(means=True), gappy.dtypes.eq(object)
    means[gappy.columns[are_words]] = filled.loc[:, are_words]  # True, and not its probability
    errors = check_better_than_means(*(x.loc[:, is_fitted] for x in (table, gappy, means)))
    return {"outcome": "filled", **errors}


def _through_the_command(gappy: pd.DataFrame, folder: Path) -> dict[str, Any]:
    given, written = folder / "table.csv", folder / "filled.csv"
    gappy.to_csv(given, index=False)
    command = [sys.executable, "-m", "lrr_jax.cli", "complete", str(given), "-o", str(written)]
    run = subprocess.run(command, capture_output=True, text=True)
    if run.returncode:
        message = run.stderr.rpartition("lrr: error: ")[2].strip()
        require(is_refusal(message, gappy), f"lrr complete fails: {message}")
        return {"command_refused": message}
    require("too little is left" not in run.stderr, f"lrr complete has no report: {run.stderr}")
    before, after = (pd.read_csv(x, dtype=str, keep_default_na=False) for x in (given, written))
    require(before.shape == after.shape, "lrr complete changes the table's shape")
    require(((before == after) | (before == "")).all(axis=None), "lrr complete changes a cell")
    is_left = (after == "").any() & gappy.notna().any() & gappy.dtypes.eq(float)
    # The command takes a column of numbers for labels if its name says so, and reports that.
    unexplained = [x for x in after.columns[is_left] if x not in run.stderr]
    require(not unexplained, f"lrr complete leaves gaps in {unexplained}: {run.stderr}")
    return {}
