"""The model file: a zip archive of `model.json`, NumPy arrays and Arrow labels. Nothing is pickled.

Every version ever written must stay readable; docs/fit.md describes the members.
"""

import io
import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..data.atomic import atomic_write
from ..data.entries import Entries
from ..data.limits import check_shape
from ..solvers.result import Status
from ..solvers.variational_updates import Side
from .estimate import Estimate, slots
from .model import Model
from .scaling import Scaling

FORMAT, VERSION = "lrr-jax model", 1
_HEADER = "model.json"
_SIDE = ("mean", "covariance", "prior_mean", "prior_covariance")
_PLAIN = str | int | float | tuple | None
_DAMAGE = (zipfile.BadZipFile, zlib.error, pa.ArrowException, EOFError, OSError, RuntimeError)


def save(model: Model, path: str | os.PathLike[str]) -> None:
    entries, estimate, scaling = model._entries, model._estimate, model._scaling
    arrays = {"rows": entries.rows, "cols": entries.cols, "values": entries.values}
    arrays |= {"noise": estimate.noise, "centre": scaling.centre, "spread": scaling.spread}
    members: dict[str, bytes] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "rank": model.rank,
        "status": model.status.name,
        "iterations": model.iterations,
        "method": model.method,
        "binary": model.binary,
        "bounds": model._bounds,
        "labelled": model._labelled,
    }
    for name, side, labels in (
        ("row", estimate.rows, entries.row_labels),
        ("col", estimate.cols, entries.col_labels),
    ):
        arrays |= {f"{name}_{field}": np.asarray(getattr(side, field)) for field in _SIDE}
        header[f"{name}_labels"] = [
            _describe(labels.get_level_values(level), f"{name}_labels_{level}.arrow", members)
            for level in range(labels.nlevels)
        ]
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A ZipInfo carries no clock time, so equal models give equal files.
        for name, content in {_HEADER: json.dumps(header).encode(), **members}.items():
            archive.writestr(zipfile.ZipInfo(name), content)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a file that `Model.save` wrote. No code in the file is ever run."""
    with open(path, "rb") as file:
        start = file.read(30 + len(_HEADER))  # a zip member's name follows 30 bytes
        foreign = f"{path} is not an lrr-jax model file"
        if not start.startswith(b"PK") or not _HEADER.encode().startswith(start[30:]):
            raise ValueError(foreign if start else f"{foreign}: it is empty")
        try:
            with zipfile.ZipFile(file) as archive:
                if any(member.compress_type for member in archive.infolist()):
                    raise ValueError("a member is compressed")  # and so could be of any size
                header = json.loads(archive.read(_HEADER))
                ours = isinstance(header, dict) and header.get("format") == FORMAT
                if ours and header["version"] <= VERSION:
                    return _read(archive, header)
        except (*_DAMAGE, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
    if not ours:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the version {VERSION} that "
        "this lrr-jax reads; upgrade lrr-jax"
    )


def _read(archive: zipfile.ZipFile, header: dict[str, Any]) -> Model:
    def array(name: str) -> Any:
        content = archive.read(f"{name}.npy")  # whole, so that its checksum is compared
        file = io.BytesIO(content)
        np.lib.format.read_magic(file)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        flat = np.frombuffer(content, dtype, offset=file.tell())
        if dtype.kind != ("i" if name in ("rows", "cols") else "f") or not np.isfinite(flat).all():
            raise ValueError(f"{name} holds the wrong kind of number")
        return flat.reshape(shape, order="F" if fortran else "C")

    def labels(name: str) -> pd.Index:
        levels = [_restore(level, archive) for level in header[f"{name}_labels"]]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    rows, cols = (Side(*(array(f"{name}_{field}") for field in _SIDE)) for name in ("row", "col"))
    entries = Entries(array("rows"), array("cols"), array("values"), labels("row"), labels("col"))
    check_shape(*entries.shape, dense=False)
    _check_entries(entries)
    estimate = Estimate(rows, cols, array("noise"), *map(slots, entries.counts))
    scaling = Scaling(array("centre"), array("spread"), bool(header["binary"]))
    _check_shapes(estimate, scaling)
    bounds = header["bounds"] and (float(header["bounds"][0]), float(header["bounds"][1]))
    summary = int(header["rank"]), Status[header["status"]], int(header["iterations"])
    return Model(*summary, header["method"], entries, estimate, scaling, bounds, header["labelled"])


def _check_entries(entries: Entries) -> None:
    for codes, size in zip((entries.rows, entries.cols), entries.shape, strict=True):
        if not codes.shape == entries.values.shape == (codes.size,) or codes.max() >= size:
            raise ValueError("its entries do not fit its labels")


def _check_shapes(estimate: Estimate, scaling: Scaling) -> None:
    width = estimate.room + 2
    fits = estimate.noise.shape == (estimate.col_slots[-1] + 1,)
    fits &= scaling.centre.shape == scaling.spread.shape in ((), estimate.col_slots.shape)
    for side, slot in (estimate.rows, estimate.row_slots), (estimate.cols, estimate.col_slots):
        shapes = [(slot[-1] + 1, k) for k in (width, width * (width + 1) // 2)]
        fits &= [x.shape for x in side] == [*shapes, (width,), (width, width)]
    if not fits:
        raise ValueError("its arrays do not fit together")


def _describe(labels: pd.Index, member: str, members: dict[str, bytes]) -> dict[str, Any]:
    """One level of labels for the header; those of one type go into `members` as Arrow."""
    level = {"name": _plain(labels.name)}
    if isinstance(labels, pd.RangeIndex):
        return level | {"range": [labels.start, labels.stop, labels.step]}
    if labels.dtype == object and all(isinstance(x, _PLAIN) for x in labels):
        return level | {"values": [_plain(label) for label in labels]}
    try:
        table = pa.Table.from_pandas(labels.to_frame(index=False, name="label"))
    except (pa.ArrowException, OverflowError):
        return level | {"values": [_plain(label) for label in labels]}
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    members[member] = sink.getvalue()
    return level | {"member": member}


def _restore(level: dict[str, Any], archive: zipfile.ZipFile) -> pd.Index:
    if "range" in level:
        labels = pd.RangeIndex(*level["range"])
    elif "values" in level:
        labels = pd.Index(_tupled(level["values"]), dtype=object, tupleize_cols=False)
    else:
        table = pa.ipc.open_stream(archive.read(level["member"])).read_all()
        table.validate(full=True)
        labels = pd.Index(table.to_pandas()["label"])
    labels.name = _tupled(level["name"])
    return labels


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    if isinstance(label, np.number | np.bool):
        return label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    raise ValueError(f"cannot save the label {label!r}; turn such labels into text or numbers")


def _tupled(plain: Any) -> Any:
    return tuple(map(_tupled, plain)) if isinstance(plain, list) else plain
