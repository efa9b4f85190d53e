"""From a file on disk to its bytes, and from text in any encoding to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ...data.limits import check_bytes

PACKERS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SIGNATURES = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d1AY&SY", ".xz": rb"\xfd7zXZ"}
_UNICODE = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")  # longest mark first
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
# The two bytes of a punctuation mark or an everyday character, in GB 2312 and in KS X 1001.
_CHINESE, _KOREAN = rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]", rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]"
_KOREAN_SHARE = 0.7  # Korean text may hold some Chinese characters too
_ACCENT_RUN = 1.5  # mean bytes in a run outside ASCII: accents stand alone, other scripts do not
_HEAD, _FOREIGN_LINES = 4096, 1000  # the bytes and the lines that an encoding is judged by
# Shares of the bytes: in UTF-16 tables, every second one is zero, and hardly any of the others.
_MANY_ZEROS, _FEW_ZEROS = 1 / 4, 1 / 20
_STRAY_CONTROLS, _CONTROL_SHARE = 2, 1 / 50  # text has no more control characters than both allow
_BLOCK = 1 << 22
# Tables pack to a half or a tenth. What swells further is measured before it is kept, which
# unpacks it twice.
_USUAL_RATIO, _SMALL = 16, 1 << 26
_SIGNATURE_BYTES = 10
BOM = codecs.BOM_UTF8


class BadByteError(ValueError):
    """The text is not in the encoding that it was read in."""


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


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text as UTF-8, with its byte-order mark if it has one, and the encoding it was in."""
    encoding = evident_encoding(data, encoding)
    if encoding in (None, "utf-8") and _is_utf8(data):
        return data, "utf-8"
    encoding = encoding or guess_encoding(data.splitlines())
    try:
        return data.decode(encoding).encode(), encoding
    except UnicodeDecodeError as error:
        raise bad_byte(error, encoding) from None


def utf8_blocks(blocks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    """The text as UTF-8. A block may end inside a character."""
    # Text with a byte-order mark has its order in `encoding`; these decoders would insist on one.
    ordered = f"{encoding}-le" if encoding in ("utf-16", "utf-32") else encoding
    decoder = codecs.getincrementaldecoder(ordered)()
    for block in blocks:
        if encoding != "utf-8":
            block = decoder.decode(block).encode()
        elif not block.isascii() or decoder.getstate()[0]:
            decoder.decode(block)  # only to check it
        yield block
    yield decoder.decode(b"", final=True).encode()


def bad_byte(
    error: UnicodeDecodeError, encoding: str, first_line: int = 1, after_return: bool = False
) -> BadByteError:
    """The last two arguments say where in the file the bytes of `error` start."""
    before = error.object[: error.start].decode(encoding, "replace")
    before = before.removeprefix("\n") if after_return else before
    line = first_line - 1 + len((before + ".").encode().splitlines())
    return BadByteError(
        f"line {line}: byte {error.object[error.start]:#04x} is not valid {encoding}; "
        "retype the character, or set `encoding`"
    )


def evident_encoding(data: bytes, given: str | None) -> str | None:
    """The encoding, if the user or the first bytes tell it."""
    marked = next((name for name in _UNICODE if data.startswith("\ufeff".encode(name))), None)
    if named := marked or given:
        try:
            b"text".decode(named, "ignore")  # `lookup` also finds codecs that are not for text
        except LookupError:
            raise ValueError(f"`encoding`: there is no text encoding {named!r}") from None
        return codecs.lookup(named).name
    head = data[:_HEAD]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > _MANY_ZEROS * len(head) and min(even, odd) < _FEW_ZEROS * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", head))
    if controls > _STRAY_CONTROLS + _CONTROL_SHARE * len(head):
        raise ValueError("this is not text, Matrix Market, .npy, .npz, Parquet or .xlsx")
    return None


def guess_encoding(all_lines: Iterable[bytes]) -> str:
    """The encoding of text that is not valid UTF-8."""
    foreign = ((n, line) for n, line in enumerate(all_lines, 1) if not line.isascii())
    numbers, lines = zip(*islice(foreign, _FOREIGN_LINES), strict=True)
    if 2 * sum(_decodes(line, "utf-8") for line in lines) >= len(lines):
        return "utf-8"  # with a stray byte, which the caller reports
    encoding = _guess_code_page(b"\n".join(lines))
    example = re.findall(r"[ -~]{0,12}[^\0-\x7f].{0,12}", lines[0].decode(encoding, "replace"))
    warnings.warn(
        f"the file is not UTF-8; read as {encoding}, line {numbers[0]} has {example[0]!r}. "
        "If that is wrong, set `encoding`",
        stacklevel=2,
    )
    return codecs.lookup(encoding).name


def _guess_code_page(sample: bytes) -> str:
    # Detectors are unsure of a few accents inside ASCII words, which are mostly Western.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < _ACCENT_RUN * len(runs) and _decodes(sample, "cp1252"):
        letters = b"".join(runs).decode("cp1252")
        if not set(letters) & set("¹¥¯¿¾¼"):  # Central European letters, misread
            return "cp1252"
    # They also take a few Chinese characters for Korean, whose syllables fill only a part of the
    # range in which GB 2312 has its everyday characters.
    pairs = re.findall(rb"[\x80-\xff].?", sample, re.DOTALL)
    korean = sum(bool(re.fullmatch(_KOREAN, pair)) for pair in pairs) / len(pairs)
    if korean < 1 and all(re.fullmatch(_CHINESE, x) for x in pairs) and _decodes(sample, "gb2312"):
        return "gb18030"
    pages = [page for page in _CODE_PAGES if page != "cp949" or korean >= _KOREAN_SHARE]
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][@-\xff]*", sample))
    match = from_bytes(words, cp_isolation=pages).best()
    return match.encoding if match and _decodes(sample, match.encoding) else "latin-1"


def _is_utf8(data: bytes) -> bool:
    ends = pa.py_buffer(np.array([0, len(data)], np.int64))
    try:  # Arrow checks it in place, where `decode` would make a copy
        pa.LargeStringArray.from_buffers(1, ends, pa.py_buffer(data)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
