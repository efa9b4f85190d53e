"""The devices and processes that share a fit, and how the processes' hosts speak to each other.

Each process holds its own entries, but all hold the same labels, counts and Gaussians. So all take
the same decisions, and reach each of the calls here together.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...data.entries import Entries
from ...files.labels import describe_labels, restore_labels
from ...files.model_archive import Archive, write_archive
from ...solvers.sharding import AXIS, flattened


@dataclass(frozen=True)
class Processes:
    mesh: Mesh | None = None  # with one axis

    @classmethod
    def of(cls, mesh: Mesh | None) -> "Processes":
        if mesh is None:
            return cls()
        processes = cls(flattened(mesh))
        owners = {device.process_index for device in mesh.devices.flat}
        if processes.are_several and len(owners) != jax.process_count():
            raise ValueError("mesh must have devices of every process, or of this one alone")
        return processes

    @property
    def are_several(self) -> bool:
        """Whether other processes hold some of the entries."""
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def local_devices(self) -> int:
        return 1 if self.mesh is None else len(self.mesh.local_devices)

    def distribute(self, array: np.ndarray) -> jax.Array:
        """This process's part of an array with an element for each entry, cut up among devices."""
        if self.mesh is None:
            return jax.device_put(array)
        sharding = NamedSharding(self.mesh, PartitionSpec(AXIS))
        length = len(array) // self.local_devices * self.mesh.size
        pieces = np.split(array, self.local_devices)
        placed = list(map(jax.device_put, pieces, self.mesh.local_devices))
        return jax.make_array_from_single_device_arrays((length,), sharding, placed)

    def gather(self, array: Any) -> list[np.ndarray]:
        """The array of each process. Only their first axes may differ."""
        array = np.asarray(array)
        if not self.are_several:
            return [array]
        shape = (-1, *array.shape[1:]) if array.ndim else ()
        return [np.frombuffer(x, array.dtype).reshape(shape) for x in _exchange(array.tobytes())]

    def total(self, local: Any) -> Any:
        return np.sum(self.gather(local), axis=0) if self.are_several else local

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise an error of this block in every process, as the others would wait in vain."""
        try:
            yield
        except Exception as error:
            if self.are_several:
                _exchange(f"{type(error).__name__}: {error}".encode(errors="replace"))
            raise
        for process, message in enumerate(_exchange(b"") if self.are_several else []):
            if message:
                raise ValueError(f"fit failed in process {process}, with {message.decode()}")

    def check_agreed(self, name: str, value: bytes) -> None:
        if self.are_several and len({int(x) for x in self.gather(zlib.crc32(value))}) > 1:
            raise ValueError(f"every process must pass the same {name} to fit")

    def with_common_labels(self, share: Entries) -> Entries:
        """This process's entries, by their positions among the labels of all."""
        if not self.are_several:
            return share
        if not all(lengths := self.gather(len(share.values))):
            raise ValueError(f"nothing is observed in the share of process {np.argmin(lengths)}")
        rows, row_labels = _recode(share.rows, share.row_labels)
        cols, col_labels = _recode(share.cols, share.col_labels)
        is_double = any(self.gather(share.values.dtype == np.float64))
        values = share.values.astype(float if is_double else np.float32, copy=False)
        return Entries(rows, cols, values, row_labels, col_labels)

    def counts_elsewhere(self, share: Entries) -> tuple[np.ndarray, np.ndarray] | None:
        """How many entries the other processes have in each row, and in each column."""
        rows, cols = share.counts
        return (self.total(rows) - rows, self.total(cols) - cols) if self.are_several else None

    def with_total_counts(self, share: Entries) -> Entries:
        """The same entries, with the `counts` of all processes."""
        if not self.are_several:
            return share
        own = Entries(share.rows, share.cols, share.values, share.row_labels, share.col_labels)
        return own.with_counts(self.total(own.counts[0]), self.total(own.counts[1]))


ONE_PROCESS = Processes()


def _exchange(message: bytes) -> list[bytes]:
    with jax.set_mesh(None):
        sizes = process_allgather(np.frombuffer(np.int64(len(message)), np.uint8)).view(np.int64)
        capacity = 1 << int(sizes.max()).bit_length()  # so that few programs are compiled
        padded = process_allgather(np.frombuffer(message.ljust(capacity), np.uint8))
    return [x[:size].tobytes() for x, size in zip(padded, sizes.ravel(), strict=True)]


def _recode(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    first, *others = map(_unpack_labels, _exchange(_pack_labels(labels)))
    if all(first.equals(x) for x in others):
        return codes, labels
    if len({pd.api.types.is_numeric_dtype(x) for x in (first, *others)}) > 1:
        raise ValueError("the labels are numbers in the share of one process, and not in another")
    if not all(x.is_unique for x in (first, *others)):
        raise ValueError("labels must not repeat if they differ between the processes")
    common = first.append(others).unique()
    common = common if common.inferred_type.startswith("mixed") else common.sort_values()
    return common.get_indexer(labels).astype(np.int32)[codes], common


def _pack_labels(labels: pd.Index) -> bytes:
    """Encode labels as the model file does, so that nothing from the network is unpickled."""
    members: dict[str, bytes] = {}
    members["levels"] = json.dumps(describe_labels(labels, "labels", members)).encode()
    write_archive(buffer := io.BytesIO(), members, {})
    return buffer.getvalue()


def _unpack_labels(message: bytes) -> pd.Index:
    with zipfile.ZipFile(io.BytesIO(message)) as archive:
        return restore_labels(json.loads(archive.read("levels")), Archive(archive))
