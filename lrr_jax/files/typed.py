"""Arrow columns of any type: their cells as text, as numbers, and their size once unpacked."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

EXACT_INTEGERS = 2**53  # a float holds every whole number below this
_OFFSET_BYTES = 4  # what a text or a list costs besides its content


def is_number(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return is_number(kind.value_type)
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def from_pandas(kind: pa.DataType) -> bool:
    """Whether this is a period or an interval, which only pandas can spell."""
    return getattr(kind, "extension_name", "").startswith("pandas.")


def as_numbers(column: pa.ChunkedArray) -> np.ndarray:
    """The stored numbers, with NaN for null."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_decimal(column.type):  # the direct cast does not round to the nearest float
        column = column.cast(pa.string())
    return column.cast(pa.float64(), safe=False).to_numpy()


def as_text(cells: pa.Array) -> pa.Array:
    """Each cell as a label would show it; null and NaN are empty."""
    kind = cells.type
    if pa.types.is_dictionary(kind):
        return as_text(cells.dictionary).take(cells.indices).fill_null("")
    if pa.types.is_floating(kind):
        return _floats_as_text(cells)
    if from_pandas(kind) or pa.types.is_duration(kind):  # a cast would give the bare count
        return _spell_out(cells, cells.to_pandas().tolist())
    if not isinstance(kind, pa.BaseExtensionType):
        try:
            return cells.cast(pa.string()).fill_null("")
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass  # lists, records, and bytes that are not text
    return _spell_out(cells, cells.to_pylist())


def _spell_out(cells: pa.Array, items: list[object]) -> pa.Array:
    return pc.if_else(cells.is_null(), "", pa.array(map(str, items), pa.string()))


def _floats_as_text(cells: pa.Array) -> pa.Array:
    numbers = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    text = cells.cast(pa.string())
    whole = (numbers == np.trunc(numbers)) & (np.abs(numbers) < EXACT_INTEGERS)
    if whole.any():  # an id must not turn into 1e+10
        digits = pa.array(numbers[whole].astype(np.int64)).cast(pa.string())
        text = pc.replace_with_mask(text, whole, digits)
    gaps = np.isnan(numbers)
    return pc.if_else(gaps, "", text) if gaps.any() else text


def unpacked_size(cells: pa.Array) -> float:
    """About how many bytes the cells take once each has its own copy of what it refers to."""
    kind = cells.type
    if isinstance(kind, pa.BaseExtensionType):
        return unpacked_size(cells.storage)
    if pa.types.is_struct(kind):
        fields = (cells.field(k) for k in range(kind.num_fields))
        return len(cells) + sum(map(unpacked_size, fields))
    if isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return _OFFSET_BYTES * len(cells) + unpacked_size(cells.values)
    if pa.types.is_nested(kind) or pa.types.is_run_end_encoded(kind):
        return np.inf  # list views, unions and runs, whose size cannot be told cheaply
    if pa.types.is_dictionary(kind):
        if (sizes := _lengths(cells.dictionary)) is None:  # no word exceeds all of them
            return len(cells) * max(unpacked_size(cells.dictionary), 1)
        sizes = sizes.take(cells.indices)
    elif (sizes := _lengths(cells)) is None:
        return len(cells) * (1 if pa.types.is_null(kind) else max(kind.bit_width // 8, 1))
    return _OFFSET_BYTES * len(cells) + pc.sum(sizes, min_count=0).as_py()


def _lengths(cells: pa.Array) -> pa.Array | None:
    """The bytes in each cell, if the cells are text or bytes of varying length."""
    if cells.type in (pa.string_view(), pa.binary_view()):
        # A view is four 32-bit numbers, of which the first is its length.
        views = np.frombuffer(cells.buffers()[1] or b"", np.uint32, 4 * (cells.offset + len(cells)))
        return pa.array(views[4 * cells.offset :: 4])
    if cells.type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return pc.binary_length(cells)
    return None
