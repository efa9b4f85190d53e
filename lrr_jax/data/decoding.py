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
from itertools import islice
from pathlib import Path
from typing import IO, Any

from .limits import check_bytes

PACKERS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SIGNATURES = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d1AY&SY", ".xz": rb"\xfd7zXZ"}
_UNICODE = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")  # longest mark first
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
_BLOCK = 1 << 22
BOM = codecs.BOM_UTF8


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file, or of standard input for `-`, unpacked if it is compressed."""
    if path == "-":
        data = _read_within_limit(sys.stdin.buffer)
    else:
        with Path(path).expanduser().open("rb") as file:
            check_bytes(os.fstat(file.fileno()).st_size)
            data = _read_within_limit(file)
    for suffix, signature in _SIGNATURES.items():
        if re.match(signature, data):
            try:
                return _read_within_limit(PACKERS[suffix].open(io.BytesIO(data)))
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"the {suffix} file is damaged or cut short ({error})") from None
    return data


def _read_within_limit(file: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while block := file.read(_BLOCK):
        check_bytes(content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text as UTF-8, with its byte-order mark if it has one, and the encoding it was in."""
    encoding = _marked_encoding(data) or encoding or _unmarked_encoding(data)
    try:
        encoding = codecs.lookup(encoding).name
        if encoding == "utf-8" and _is_utf8(data):
            return data, encoding
        return data.decode(encoding).encode(), encoding
    except LookupError:
        raise ValueError(f"`encoding`: there is no text encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = len((data[: error.start].decode(encoding, "replace") + ".").encode().splitlines())
        raise ValueError(
            f"line {line}: byte {data[error.start]:#04x} is not valid {encoding}; "
            "retype the character, or set `encoding`"
        ) from None


def _marked_encoding(data: bytes) -> str | None:
    return next((name for name in _UNICODE if data.startswith("\ufeff".encode(name))), None)


def _unmarked_encoding(data: bytes) -> str:
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > 2 + len(head) / 50:
        raise ValueError("this is not text, Matrix Market, .npy, .npz, Parquet or .xlsx")
    if _is_utf8(data):
        return "utf-8"
    foreign = ((n, line) for n, line in enumerate(data.splitlines(), 1) if not line.isascii())
    numbers, lines = zip(*islice(foreign, 1000), strict=True)
    if 2 * sum(_decodes(line, "utf-8") for line in lines) >= len(lines):
        return "utf-8"  # with a stray byte, which the caller reports
    encoding = _guess_code_page(b"\n".join(lines))
    example = re.findall(r"[ -~]{0,12}[^\0-\x7f].{0,12}", lines[0].decode(encoding, "replace"))
    warnings.warn(
        f"the file is not UTF-8; read as {encoding}, line {numbers[0]} has {example[0]!r}. "
        "If that is wrong, set `encoding`",
        stacklevel=2,
    )
    return encoding


def _guess_code_page(sample: bytes) -> str:
    # Detectors are unsure of a few accents inside ASCII words, which are mostly Western.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.5 * len(runs) and _decodes(sample, "cp1252"):
        letters = b"".join(runs).decode("cp1252")
        if not set(letters) & set("¹¥¯¿¾¼"):  # Central European letters, misread
            return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][@-\xff]*", sample))
    match = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return match.encoding if match and _decodes(sample, match.encoding) else "latin-1"


def _is_utf8(data: bytes) -> bool:
    decode = codecs.getincrementaldecoder("utf-8")().decode  # in blocks, to hold no second copy
    try:
        for start in range(0, len(data), _BLOCK):
            decode(data[start : start + _BLOCK], start + _BLOCK >= len(data))
    except UnicodeDecodeError:
        return False
    return True


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
