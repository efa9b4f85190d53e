"""A table's part of the model file. docs/model-file.md describes it."""

import zipfile
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.frames import Coding
from ..storage import Extra
from ..stored_labels import describe_labels, restore_labels
from ..sweeping import Options
from .blend import Blend, Member
from .clusters import Clusters
from .factor_rows import FactorRows
from .kinds import KINDS, Column
from .likelihoods import Indicators, Linear, Logarithmic, NormalScores
from .row_models import Independent
from .scales import Scale
from .table import Predictions, Table

# The only classes that a file can name. A name, once written, must never change.
_RECORDS: dict[str, Any] = {
    "column": Column,
    "linear": Linear,
    "logarithmic": Logarithmic,
    "normal scores": NormalScores,
    "indicators": Indicators,
    "independent": Independent,
    "clusters": Clusters,
    "factors": FactorRows,
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}


class TableContents(NamedTuple):
    table: Table
    blend: Blend | None
    options: Options | None
    predictions: Predictions | None


class _Numbers:
    """All arrays of a table lie end to end in one, and the header says where."""

    def __init__(self, flat: np.ndarray | None = None) -> None:
        self.flat, self.parts, self.size = flat, [np.zeros(0)], 0

    def put(self, array: np.ndarray) -> dict[str, Any]:
        self.parts.append(array.astype(float).ravel())
        self.size += array.size
        return {"at": self.size - array.size, "shape": array.shape}

    def get(self, place: dict[str, Any], *, gaps: bool = False) -> np.ndarray:
        assert self.flat is not None
        first, shape = int(place["at"]), [int(x) for x in place["shape"]]
        array = self.flat[first : first + int(np.prod(shape, dtype=object))].reshape(shape)
        self.size += array.size
        if min([first, *shape]) < 0 or self.size > len(self.flat):
            raise ValueError("the arrays of its table overlap")
        if np.isinf(array).any() or (not gaps and np.isnan(array).any()):
            raise ValueError("its table holds the wrong kind of number")
        return array

    def record(self, record: Any) -> dict[str, Any]:
        values = {field.name: getattr(record, field.name) for field in fields(record)}
        plain = {k: self.put(x) if isinstance(x, np.ndarray) else x for k, x in values.items()}
        return {"type": _NAMES[type(record)], **plain}

    def restored(self, record: dict[str, Any]) -> Any:
        values = {k: x for k, x in record.items() if k != "type"}
        arrays = {k: self.get(x) for k, x in values.items() if isinstance(x, dict)}
        return _RECORDS[record["type"]](**values | arrays)


def table_members(contents: TableContents) -> Extra:
    table, blend, options, found = contents
    numbers, members = _Numbers(), dict[str, bytes]()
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
    if blend and found:
        header["blend"] = {
            "scales": [
                {j: numbers.record(x) for j, x in s.likelihoods.items()} for s in blend.scales
            ],
            "members": [[x.scale, list(map(numbers.record, x.models))] for x in blend.members],
            "weights": numbers.put(blend.weights),
            "calibration": numbers.put(blend.calibration),
            "mean": numbers.put(found.mean),
            "deviation": numbers.put(found.deviation),
            "chances": {j: numbers.put(x) for j, x in found.chances.items()},
        }
    return Extra(header, members, np.concatenate(numbers.parts))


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
    header: dict[str, Any], flat: np.ndarray, archive: zipfile.ZipFile, row_labels: pd.Index
) -> TableContents:
    numbers, used = _Numbers(flat), set[str]()

    def labels(levels: list[Any]) -> pd.Index:
        names = {level["member"] for level in levels if "member" in level}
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
    if "blend" not in header:
        return TableContents(table, None, options, None)
    blend, found = _blend(header["blend"], numbers)
    _check_blend(table, blend, found)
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


def _blend(header: dict[str, Any], numbers: _Numbers) -> tuple[Blend, Predictions]:
    scales = [Scale({int(j): numbers.restored(x) for j, x in s.items()}) for s in header["scales"]]
    members = [Member(int(k), list(map(numbers.restored, x))) for k, x in header["members"]]
    weights, calibration, mean, deviation = (
        numbers.get(header[name]) for name in ("weights", "calibration", "mean", "deviation")
    )
    chances = {int(j): numbers.get(x) for j, x in header["chances"].items()}
    return Blend(scales, members, weights, calibration), Predictions(mean, deviation, chances)


def _check_blend(table: Table, blend: Blend, found: Predictions) -> None:
    n, d = table.cells.shape
    levels = {j: (n + 1, len(x.codes)) for j, x in enumerate(table.columns) if x.has_chances}
    fits = found.mean.shape == found.deviation.shape == (n + 1, d)
    fits &= {j: x.shape for j, x in found.chances.items()} == levels
    fits &= blend.weights.shape == (d, len(blend.members)) and blend.calibration.shape == (d,)
    fits &= all(0 <= x.scale < len(blend.scales) for x in blend.members)
    fits &= all(0 <= j < d for scale in blend.scales for j in scale.spans)
    if not fits:
        raise ValueError("the arrays of its table do not fit together")
