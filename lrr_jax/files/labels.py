"""Labels in the model file: each level as a range, a list, or a member that is an Arrow stream."""

import io
import struct
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..data.limits import MAX_SIDE, check_bytes, check_shape
from .model_archive import Archive
from .typed import unpacked_size

_PLAIN = str | int | float | tuple | None
_LABEL_BYTES = 8  # of each level of each label, once several levels are joined
_MAX_SWELLING = 64  # a stream holds its labels in full, but one bit may become a Python object
# Positions of fields in the tables of Arrow's Message.fbs.
_MESSAGE_HEADER = 2
_DICTIONARY_DATA = 1
_BATCH_COMPRESSION = 3


def describe_labels(labels: pd.Index, prefix: str, members: dict[str, bytes]) -> list[Any]:
    """The levels for the header; those of one type go into `members` as Arrow."""
    return [
        _describe(labels.get_level_values(level), f"{prefix}_{level}.arrow", members)
        for level in range(labels.nlevels)
    ]


def restore_labels(levels: list[Any], archive: Archive) -> pd.Index:
    """The labels that `describe_labels` described, whose number is checked before they are made."""
    stored = [_read_level(level.get("codes", level), archive) for level in levels]
    counts = {_count(labels) for labels in stored}
    if len(counts) != 1:
        raise ValueError("its levels of labels differ in length")
    if (count := counts.pop()) > MAX_SIDE:
        raise ValueError(f"{count:,} labels are out of range: the limit is {MAX_SIDE:,}")
    check_bytes(_LABEL_BYTES * count * len(levels))
    restored = [_as_index(labels) for labels in stored]
    for k, level in enumerate(levels):
        if "codes" in level:
            categories = _as_index(_read_stream(archive.read(level["categories"]))).rename(None)
            restored[k] = pd.CategoricalIndex(restored[k]).rename_categories(categories)
        restored[k].name = _as_tuples(level["name"])
    return restored[0] if len(restored) == 1 else pd.MultiIndex.from_arrays(restored)


def describe_frame(frame: pd.DataFrame, prefix: str, members: dict[str, bytes]) -> dict[str, Any]:
    """Each column is stored as labels are, since they too may be of any type."""
    columns = []
    for j, (_, column) in enumerate(frame.items()):
        is_awkward = column.dtype == np.float16 or isinstance(column.dtype, pd.SparseDtype)
        values = pd.Index(column.astype(object) if is_awkward else column, tupleize_cols=False)
        cast = str(column.dtype) if is_awkward or column.dtype == object else None
        columns.append([describe_labels(values.rename(None), f"{prefix}_{j}", members), cast])
    return {
        "index": describe_labels(frame.index, f"{prefix}_index", members),
        "names": describe_labels(frame.columns, f"{prefix}_names", members),
        "columns": columns,
    }


def restore_frame(described: dict[str, Any], archive: Archive) -> pd.DataFrame:
    index, names = (restore_labels(described[x], archive) for x in ("index", "names"))
    return restore_columns(described["columns"], index, names, archive)


def restore_columns(
    described: list[Any], index: pd.Index, names: pd.Index, archive: Archive
) -> pd.DataFrame:
    check_shape(len(index), len(described), dense=True)
    columns = {}
    for j, (levels, cast) in enumerate(described):
        if len(values := restore_labels(levels, archive)) != len(index):
            raise ValueError("a column of its table has another length")
        columns[j] = pd.Series(values.astype(object) if cast else values, dtype=cast)
    return pd.DataFrame(columns).set_axis(index).set_axis(names, axis=1)


def _describe(labels: pd.Index, member: str, members: dict[str, bytes]) -> dict[str, Any]:
    level = {"name": _plain(labels.name)}
    if isinstance(labels, pd.RangeIndex):
        return level | {"range": [labels.start, labels.stop, labels.step]}
    if labels.dtype == object and all(isinstance(x, _PLAIN) for x in labels):
        return level | {"values": [_plain(label) for label in labels]}
    if isinstance(getattr(labels, "categories", None), pd.IntervalIndex | pd.PeriodIndex):
        # Arrow writes a dictionary of these types, but cannot read it back.
        codes = _describe(labels.rename_categories(range(len(labels.categories))), member, members)
        categories = _describe(labels.categories, f"categories_{member}", members)["member"]
        return level | {"codes": codes, "categories": categories}
    if labels.dtype == object and labels.inferred_type in ("interval", "period"):
        labels = pd.Index(labels.tolist())  # Arrow takes them only in an array of their own type
    try:
        table = pa.Table.from_pandas(labels.to_frame(index=False, name="label"))
    except (pa.ArrowException, OverflowError):
        return level | {"values": [_plain(label) for label in labels]}
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    members[member] = sink.getvalue()
    return level | {"member": member}


def _read_level(level: dict[str, Any], archive: Archive) -> range | tuple | pa.Table:
    """One level in a form that takes no more room than it does in the file."""
    if "range" in level:
        return range(*level["range"])
    if "values" in level:
        return tuple(map(_as_tuples, level["values"]))
    return _read_stream(archive.read(level["member"]))


def _count(labels: range | tuple | pa.Table) -> int:
    if isinstance(labels, range):  # `len` fails on one that is longer than 64 bits can count
        return labels.index(labels[-1]) + 1 if labels else 0
    return len(labels)


def _as_index(labels: range | tuple | pa.Table) -> pd.Index:
    if isinstance(labels, range):
        return pd.RangeIndex(labels)
    if isinstance(labels, tuple):
        return pd.Index(labels, dtype=object, tupleize_cols=False)
    try:
        return pd.Index(labels.to_pandas()["label"])
    except (NotImplementedError, TypeError, ValueError):  # pandas cannot parse some Arrow types
        return pd.Index(pd.arrays.ArrowExtensionArray(labels["label"]))


def _read_stream(content: bytes) -> pa.Table:
    """Read an uncompressed Arrow stream as a view of `content`, which allocates nothing."""
    if any(map(_is_compressed, pa.ipc.MessageReader.open_stream(content))):
        raise ValueError("its labels are compressed, and so could be of any size")
    table = pa.ipc.open_stream(content).read_all()
    if table.column_names != ["label"]:
        raise ValueError("a member of labels holds other columns")
    table.validate()
    chunks = table["label"].chunks
    if pa.types.is_dictionary(table["label"].type):  # a category is not copied for each label
        chunks = [chunk.dictionary for chunk in chunks[-1:]]
    # Null labels take no room in a stream, and only their number is limited.
    size = sum(unpacked_size(chunk) for chunk in chunks if chunk.type != pa.null())
    if size > _MAX_SWELLING * len(content):
        raise ValueError("its labels unpack to far more than the file holds")
    table.validate(full=True)
    return table


def _is_compressed(message: pa.ipc.Message) -> bool:
    """Whether a batch is compressed, by its FlatBuffer: PyArrow would unpack it unasked."""
    if message.metadata_version != pa.ipc.MetadataVersion.V5:  # older ones mark it elsewhere
        return b"experimental_compression" in message.metadata.to_pybytes()
    if message.type not in ("record batch", "dictionary"):
        return False
    buffer = message.metadata.to_pybytes()

    def number(code: str, position: int) -> int:
        return int(struct.unpack_from(code, buffer, position)[0])

    def child(table: int, field: int) -> int:
        """Where the table in this field starts, or 0 if the field is absent."""
        fields = table - number("<i", table)  # two sizes, and then the offset of each field
        entry = 4 + 2 * field
        offset = number("<H", fields + entry) if entry < number("<H", fields) else 0
        return table + offset + number("<I", table + offset) if offset else 0

    batch = child(number("<I", 0), _MESSAGE_HEADER)
    if message.type == "dictionary":
        batch = child(batch, _DICTIONARY_DATA)
    return bool(child(batch, _BATCH_COMPRESSION))


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    if isinstance(label, np.number | np.bool):
        return label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    raise ValueError(f"cannot save the label {label!r}; turn such labels into text or numbers")


def _as_tuples(plain: Any) -> Any:
    return tuple(map(_as_tuples, plain)) if isinstance(plain, list) else plain
