"""The container of a model file: an uncompressed zip archive of a header, arrays and labels."""

import io
import json
import os
import struct
import zipfile
from collections.abc import Callable
from tokenize import TokenError
from typing import IO, Any, TypeVar

import numpy as np
import pyarrow as pa

from .formats.npy import read_header

FORMAT = "lrr-jax model"
HEADER = "model.json"
T = TypeVar("T")
_NAME_AT = 30  # bytes into a zip archive, the name of its first member starts
_DAMAGE = (  # how a broken file shows, in the libraries and in the checks of its parts
    *(zipfile.BadZipFile, pa.ArrowException, struct.error, TokenError, SyntaxError, EOFError),
    *(OSError, RuntimeError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
)


class Archive:
    """Each member can be read once, so that a small file cannot fill the memory."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._used = archive, set[str]()

    def __contains__(self, array: str) -> bool:
        return f"{array}.npy" in self._archive.namelist()

    def read(self, member: str) -> bytes:
        if member in self._used:
            raise ValueError("two of its parts name the same member")
        self._used.add(member)
        return self._archive.read(member)  # whole, so that its checksum is compared

    def array(self, name: str) -> np.ndarray:
        content = self.read(f"{name}.npy")
        shape, order, dtype, start = read_header(io.BytesIO(content), len(content))
        return np.frombuffer(content, dtype, offset=start).reshape(shape, order=order)


def write_archive(
    file: IO[bytes], members: dict[str, bytes], arrays: dict[str, np.ndarray]
) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        # A ZipInfo carries no clock time, so equal models give equal files.
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(
    path: str | os.PathLike[str], version: int, build: Callable[[dict[str, Any], Archive], T]
) -> T:
    """What `build` makes of the header and the archive, in a file of at most this `version`."""
    with open(path, "rb") as file:
        start = file.read(_NAME_AT + len(HEADER))
        foreign = f"{path} is not an lrr-jax model file"
        if not start.startswith(b"PK") or not HEADER.encode().startswith(start[_NAME_AT:]):
            raise ValueError(foreign if start else f"{foreign}: it is empty")
        try:
            with zipfile.ZipFile(file) as archive:
                _check_members(archive, file.seek(0, os.SEEK_END))
                header = json.loads(archive.read(HEADER))
                ours = isinstance(header, dict) and header.get("format") == FORMAT
                if ours and header["version"] <= version:
                    return build(header, Archive(archive))
        except MemoryError:  # Arrow's is also an ArrowException, but no fault of the file
            raise
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
    if not ours:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} has format version {header['version']}, newer than the version {version} that "
        "this lrr-jax reads; upgrade lrr-jax"
    )


def _check_members(archive: zipfile.ZipFile, size: int) -> None:
    """Refuse members that would take more memory than they take in the file."""
    members = archive.infolist()
    if any(member.compress_type for member in members):
        raise ValueError("a member is compressed")
    if sum(max(member.compress_size, member.file_size) for member in members) > size:
        raise ValueError("its members are declared to be larger than the file")
