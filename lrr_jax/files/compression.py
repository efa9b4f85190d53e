"""From a file on disk to its bytes, unpacked if it is compressed."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import IO, Any

from ..data.limits import check_bytes

PACKERS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SIGNATURES = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d1AY&SY", ".xz": rb"\xfd7zXZ"}
_BLOCK = 1 << 22
# Tables pack to a half or a tenth. What swells further is measured before it is kept, which
# unpacks it twice.
_USUAL_RATIO = 16
_SMALL = 1 << 26
_SIGNATURE_BYTES = 10


def open_binary(path: str | os.PathLike[str]) -> AbstractContextManager[IO[bytes]]:
    """A file, or standard input for `-`."""
    return nullcontext(sys.stdin.buffer) if path == "-" else Path(path).expanduser().open("rb")


def read_bytes(file: IO[bytes]) -> bytes:
    """The rest of a file, unpacked if it is compressed."""
    if file.seekable():
        start = file.tell()
        check_bytes(file.seek(0, io.SEEK_END) - start)
        file.seek(start)
    data = _join(_blocks(file))
    return _unpack(data) if _packing(data) else data


def _packing(head: bytes) -> str | None:
    return next((suffix for suffix, mark in _SIGNATURES.items() if re.match(mark, head)), None)


def _blocks(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    return iter(partial(file.read, _BLOCK), b"")


def _join(blocks: Iterable[bytes]) -> bytes:
    content = io.BytesIO()
    for block in blocks:
        check_bytes(content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def _unpack(data: bytes) -> bytes:
    trusted = max(_SMALL, _USUAL_RATIO * len(data))
    content, size = io.BytesIO(), 0
    for block in unpacked_blocks(io.BytesIO(data)):
        size += len(block)
        check_bytes(size)
        if size <= trusted:
            content.write(block)
    if size <= trusted:
        return content.getvalue()
    content.close()
    return _join(unpacked_blocks(io.BytesIO(data)))


def unpacked_blocks(file: IO[bytes]) -> Iterator[bytes]:
    """The content from its start, unpacked if it is compressed."""
    file.seek(0)
    suffix = _packing(file.read(_SIGNATURE_BYTES))
    file.seek(0)
    if suffix is None:
        yield from _blocks(file)
        return
    try:
        yield from (
            _blocks(gzip.GzipFile(fileobj=file, mode="rb"))
            if suffix == ".gz"
            else _stream_blocks(file, suffix)
        )
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"the {suffix} file is damaged or cut short ({error})") from None


def _stream_blocks(file: IO[bytes], suffix: str) -> Iterator[bytes]:
    """A file may hold several streams. `bz2.open` and `lzma.open` drop a damaged one silently."""
    while ahead := file.read(io.DEFAULT_BUFFER_SIZE):
        if not (unpadded := ahead.lstrip(b"\0")):
            continue
        file.seek(-len(unpadded), io.SEEK_CUR)
        stream = bz2.BZ2Decompressor() if suffix == ".bz2" else lzma.LZMADecompressor()
        while not stream.eof:
            packed = file.read(io.DEFAULT_BUFFER_SIZE) if stream.needs_input else b""
            if stream.needs_input and not packed:
                raise EOFError("it ends inside a stream")
            yield stream.decompress(packed, _BLOCK)
        file.seek(-len(stream.unused_data), io.SEEK_CUR)
