"""How the model file holds a table's arrays, and the records that are made of them."""

from dataclasses import fields
from typing import Any

import numpy as np

from .clusters import Clusters
from .factor_rows import FactorRows
from .kinds import Column
from .likelihoods import Indicators, Linear, Logarithmic, NormalScores, Power
from .row_models import Independent
from .scales import Scale

# The only classes that a file can name. A name, once written, must never change.
_RECORDS: dict[str, Any] = {
    "column": Column,
    "linear": Linear,
    "logarithmic": Logarithmic,
    "power": Power,
    "normal scores": NormalScores,
    "indicators": Indicators,
    "independent": Independent,
    "clusters": Clusters,
    "factors": FactorRows,
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}


class Numbers:
    """All arrays of a table lie end to end in one, and the header says where."""

    def __init__(self, flat: np.ndarray | None = None) -> None:
        self.flat, self.parts, self.size = flat, [np.zeros(0)], 0

    def put(self, array: np.ndarray) -> dict[str, Any]:
        self.parts.append(array.astype(float).ravel())
        self.size += array.size
        return {"at": self.size - array.size, "shape": array.shape}

    def get(self, place: dict[str, Any], *, gaps: bool = False) -> np.ndarray:
        assert self.flat is not None
        first, shape = int(place["at"]), [int(x) for x in place["shape"]]
        array = self.flat[first : first + int(np.prod(shape, dtype=object))].reshape(shape)
        self.size += array.size
        if min([first, *shape]) < 0 or self.size > len(self.flat):
            raise ValueError("the arrays of its table overlap")
        if np.isinf(array).any() or (not gaps and np.isnan(array).any()):
            raise ValueError("its table holds the wrong kind of number")
        return array

    def record(self, record: Any) -> dict[str, Any]:
        values = {field.name: getattr(record, field.name) for field in fields(record)}
        plain = {k: self.put(x) if isinstance(x, np.ndarray) else x for k, x in values.items()}
        return {"type": _NAMES[type(record)], **plain}

    def restored(self, record: dict[str, Any]) -> Any:
        values = {k: x for k, x in record.items() if k != "type"}
        arrays = {k: self.get(x) for k, x in values.items() if isinstance(x, dict)}
        return _RECORDS[record["type"]](**values | arrays)

    def scale(self, scale: Scale) -> dict[int, Any]:
        return {j: self.record(x) for j, x in scale.likelihoods.items()}

    def restored_scale(self, records: dict[str, Any]) -> Scale:
        return Scale({int(j): self.restored(x) for j, x in records.items()})
