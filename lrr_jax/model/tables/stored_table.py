"""A table's part of the model file. docs/model-file.md describes it."""

import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.frames import Coding
from ..stored_labels import describe_labels, member_names, restore_labels
from ..sweeping import Options
from .blend import Blend, Member
from .kinds import KINDS
from .stored_numbers import Numbers
from .table import Predictions, Table

_MISFIT = "the arrays of its table do not fit together"


class TableContents(NamedTuple):
    table: Table
    blend: Blend | None
    options: Options | None
    predictions: Predictions | None


def table_header(
    contents: TableContents, numbers: Numbers, members: dict[str, bytes]
) -> dict[str, Any]:
    """Its arrays are added to `numbers`, and its labels to `members`."""
    table, blend, options, found = contents
    header: dict[str, Any] = {
        "cells": numbers.put(table.cells),
        "single": bool(table.cells.dtype == np.float32),
        "col_labels": describe_labels(table.col_labels, "table_labels", members),
        "columns": [numbers.record(x) for x in table.columns],
        "words": {
            j: describe_labels(x, f"words_{j}", members) for j, x in table.coding.words.items()
        },
        "kept": sorted(table.coding.kept),
        "frame": None if table.frame is None else _described(table.frame, members),
        "options": options and [options.seed, options.max_sweeps, options.tolerance],
    }
    if blend:
        header["blend"] = {
            "scales": [numbers.scale(x) for x in blend.scales],
            "members": [[x.scale, list(map(numbers.record, x.models))] for x in blend.members],
            "weights": numbers.put(blend.weights),
            "calibration": numbers.put(blend.calibration),
        }
    if found:
        header["predictions"] = {
            "mean": numbers.put(found.mean),
            "deviation": numbers.put(found.deviation),
            "chances": {j: numbers.put(x) for j, x in found.chances.items()},
        }
    return header


def _described(frame: pd.DataFrame, members: dict[str, bytes]) -> list[Any]:
    """Each column is stored as labels are, as they too may be of any type."""
    described = []
    for j, (_, column) in enumerate(frame.items()):
        is_awkward = column.dtype == np.float16 or isinstance(column.dtype, pd.SparseDtype)
        values = pd.Index(column.astype(object) if is_awkward else column, tupleize_cols=False)
        cast = str(column.dtype) if is_awkward or column.dtype == object else None
        described.append([describe_labels(values.rename(None), f"column_{j}", members), cast])
    return described


def read_table(
    header: dict[str, Any], numbers: Numbers, archive: zipfile.ZipFile, row_labels: pd.Index
) -> TableContents:
    used = set[str]()

    def labels(levels: list[Any]) -> pd.Index:
        names = set(member_names(levels))
        if names & used:
            raise ValueError("two columns name the same member")
        used.update(names)
        return restore_labels(levels, archive)

    cells = numbers.get(header["cells"], gaps=True).astype(
        np.float32 if header["single"] else float
    )
    col_labels, columns = (
        labels(header["col_labels"]),
        list(map(numbers.restored, header["columns"])),
    )
    words = {int(j): labels(x).astype(object) for j, x in header["words"].items()}
    if cells.shape != (len(row_labels), len(col_labels)) or len(columns) != len(col_labels):
        raise ValueError("its table does not fit its labels")
    if not all(x.kind_name in KINDS and x.low <= x.high for x in columns):
        raise ValueError("a column is of an impossible kind")
    frame = header["frame"] and _frame(header["frame"], labels, row_labels, col_labels)
    coding = Coding(words, frozenset(map(int, header["kept"])))
    table = Table(cells, row_labels, col_labels, columns, coding, frame)
    options = header["options"] and Options._make([*header["options"], False])
    blend = _blend(header["blend"], numbers, len(columns)) if "blend" in header else None
    has_predictions = blend is not None or "series" in header
    found = _predictions(header["predictions"], numbers, table) if has_predictions else None
    return TableContents(table, blend, options, found)


def _frame(
    described: list[Any], labels: Callable[[Any], pd.Index], rows: pd.Index, cols: pd.Index
) -> pd.DataFrame:
    columns = {}
    for j, (levels, cast) in enumerate(described):
        if len(values := labels(levels)) != len(rows):
            raise ValueError("a column of its table has another length")
        columns[j] = pd.Series(values.astype(object) if cast else values, dtype=cast)
    return pd.DataFrame(columns).set_axis(rows).set_axis(cols, axis=1)


def _blend(header: dict[str, Any], numbers: Numbers, d: int) -> Blend:
    scales = [numbers.restored_scale(x) for x in header["scales"]]
    members = [Member(int(k), list(map(numbers.restored, x))) for k, x in header["members"]]
    weights, calibration = numbers.get(header["weights"]), numbers.get(header["calibration"])
    fits = weights.shape == (d, len(members)) and calibration.shape == (d,)
    fits &= all(0 <= x.scale < len(scales) for x in members)
    if not (fits and all(0 <= j < d for scale in scales for j in scale.spans)):
        raise ValueError(_MISFIT)
    return Blend(scales, members, weights, calibration)


def _predictions(header: dict[str, Any], numbers: Numbers, table: Table) -> Predictions:
    n, d = table.cells.shape
    mean, deviation = numbers.get(header["mean"]), numbers.get(header["deviation"])
    chances = {int(j): numbers.get(x) for j, x in header["chances"].items()}
    levels = {j: (n + 1, len(x.codes)) for j, x in enumerate(table.columns) if x.has_chances}
    if not mean.shape == deviation.shape == (n + 1, d):
        raise ValueError(_MISFIT)
    if {j: x.shape for j, x in chances.items()} != levels:
        raise ValueError(_MISFIT)
    return Predictions(mean, deviation, chances)
