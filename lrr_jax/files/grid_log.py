"""The file of `run_grid`: JSON lines, of which the first names the grid and each other is a cell.

Lines are only ever added, so a kill can tear only the last, and that one is left out.
"""

import base64
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .atomic import atomic_write

FORMAT, VERSION = "lrr-jax grid", 1
_START = json.dumps({"format": FORMAT}).removesuffix("}").encode()
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


class SavedCell(NamedTuple):
    digest: str  # of the trial at these settings
    libraries: str  # the digest of those that traced it
    arrays: list[np.ndarray]


class GridLog:
    """Opening it changes no file that exists already."""

    def __init__(self, path: str | os.PathLike[str], grid: dict[str, Any]) -> None:
        """`grid` has the key, the count and the axes, in JSON's types."""
        self._path, self._header = Path(path), {"format": FORMAT, "version": VERSION, **grid}
        self._torn_at: int | None = None
        self.cells: dict[tuple[int, ...], SavedCell] = {}
        if self._path.exists() and not self._path.is_file():
            raise ValueError(f"path must name a file, and {path} is none")
        if self._path.exists() and self._path.stat().st_size:
            self._read()
        elif not self._path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {path}: there is no folder {self._path.parent}")

    def append(
        self, place: tuple[int, ...], digest: str, libraries: str, arrays: list[tuple[str, Any]]
    ) -> None:
        """The first cell comes with the header, so a trial that fails at once leaves no file."""
        results = [{"name": name, **_encoded(x)} for name, x in arrays]
        line = _line({"cell": place, "trial": digest, "libraries": libraries, "results": results})
        if not self._path.exists() or not self._path.stat().st_size:
            with atomic_write(self._path) as file:
                file.write(_line(self._header) + line)
            return
        if self._torn_at is not None:
            os.truncate(self._path, self._torn_at)
        with open(self._path, "ab") as file:
            self._torn_at = file.tell()  # should the disk fill up
            file.write(line)
        self._torn_at = None

    def refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"{self._path} is from another grid: {difference}. Give another path, or delete it"
        )

    def _read(self) -> None:
        with open(self._path, "rb") as file:
            if file.read(len(_START)) != _START:
                raise ValueError(f"{self._path} is not a file of run_grid; give another path")
            file.seek(0)
            self._compare(self._parsed(1, file.readline(), _header))
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):
                    self._torn_at = file.tell() - len(line)
                elif line.strip():  # deleting a cell in an editor may leave its line blank
                    self.cells.update(self._parsed(number, line, self._cell))

    def _parsed(self, number: int, line: bytes, build: Any) -> Any:
        try:
            if not line.endswith(b"\n"):
                raise ValueError("it is cut short")
            return build(json.loads(line))
        except _DAMAGE as error:
            remedy = "that line to compute its cell again" if number > 1 else "the file"
            message = f"line {number} of {self._path} is damaged ({error}); delete {remedy}"
            raise ValueError(message) from error

    def _compare(self, found: dict[str, Any]) -> None:
        if found["version"] != VERSION:
            raise ValueError(f"{self._path} has format version {found['version']}; upgrade lrr-jax")
        for name in "axes", "count", "key":
            theirs, ours = (json.dumps(x[name], ensure_ascii=False) for x in (found, self._header))
            if theirs != ours:
                raise self.refusal(f"it has the {name} {theirs}, and this call has {ours}")

    def _cell(self, record: dict[str, Any]) -> dict[tuple[int, ...], SavedCell]:
        arrays = list(map(_decoded, record["results"]))
        if any(len(x) != self._header["count"] for x in arrays):
            raise ValueError("it has another number of trials")
        return {tuple(record["cell"]): SavedCell(record["trial"], record["libraries"], arrays)}


def _header(record: dict[str, Any]) -> dict[str, Any]:
    return {name: record[name] for name in ("version", "axes", "count", "key")}


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record).encode() + b"\n"


def _encoded(array: np.ndarray) -> dict[str, Any]:
    """One real number for each trial is a list that anyone can read. The rest is bytes."""
    if array.ndim == 1 and array.dtype.kind in "biuf":
        return {"dtype": array.dtype.name, "values": array.tolist()}
    content = base64.b64encode(array.tobytes()).decode()
    return {"dtype": array.dtype.name, "shape": array.shape, "base64": content}


def _decoded(record: dict[str, Any]) -> np.ndarray:
    dtype = jnp.dtype(record["dtype"])
    if dtype.hasobject:
        raise ValueError("it holds objects")
    if "values" in record:
        return np.array(record["values"], dtype)
    content = bytearray(base64.b64decode(record["base64"], validate=True))
    return np.frombuffer(content, dtype).reshape(record["shape"])
