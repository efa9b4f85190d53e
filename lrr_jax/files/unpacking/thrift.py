"""Thrift's compact protocol, as far as the sizes in a Parquet file's headers need it.

PyArrow shows no page headers, and aborts the process when asked about a damaged column's metadata.
"""

from typing import IO, Any

_BOOLEANS, _INTEGERS, _BINARY, _LISTS, _STRUCT = (1, 2), (4, 5, 6), 8, (9, 10), 12
_FIXED_BYTES = {1: 1, 2: 1, 3: 1, 7: 8}  # booleans in a list, bytes and doubles
_LONG_LIST = 15  # in place of a length that follows
_BLOCK = 1 << 16


def read_struct(file: IO[bytes]) -> dict[int, Any]:
    """The integers, lists and structs by field number. A LookupError means that it is damaged."""
    fields, field = {}, 0
    while first := file.read(1)[0]:
        step, kind = divmod(first, 16)
        field = field + step if step else _read_integer(file)
        if kind not in _BOOLEANS:  # whose value is in their type
            fields[field] = _read_value(file, kind)
    return fields


def _read_value(file: IO[bytes], kind: int) -> Any:
    if kind in _INTEGERS:
        return _read_integer(file)
    if kind == _STRUCT:
        return read_struct(file)
    if kind in _LISTS:
        length, kind = divmod(file.read(1)[0], 16)
        length = _read_varint(file) if length == _LONG_LIST else length
        return [_read_value(file, kind) for _ in range(length)]
    size = _read_varint(file) if kind == _BINARY else _FIXED_BYTES[kind]
    for left in range(size, 0, -_BLOCK):  # a file would allocate a damaged size before reading it
        if len(file.read(min(left, _BLOCK))) < min(left, _BLOCK):
            raise IndexError("the data end inside a value")
    return None


def _read_integer(file: IO[bytes]) -> int:
    """Signs alternate: 0, -1, 1, -2 are stored as 0, 1, 2, 3."""
    half, is_negative = divmod(_read_varint(file), 2)
    return -half - 1 if is_negative else half


def _read_varint(file: IO[bytes]) -> int:
    """Seven bits a byte, lowest first; the eighth says that more follow."""
    number = 0
    for shift in range(0, 64, 7):
        more, bits = divmod(file.read(1)[0], 128)
        number |= bits << shift
        if not more:
            return number
    raise IndexError("a number has more than 64 bits")
