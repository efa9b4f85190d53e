"""The model file, which holds a predictor's records. Nothing in it is pickled.

Every version ever written must stay readable; docs/model-file.md describes them.
"""

import json
import os
from typing import Any

from ..files.atomic import atomic_write
from ..files.model_archive import FORMAT, HEADER, Archive, read_archive, write_archive
from .learners.predictor import Predictor
from .legacy.files import read_old_state
from .legacy.state import predictor_from_state
from .records import Reader, Writer, check_records

VERSION = 3


def write_model(predictor: Predictor, path: str | os.PathLike[str]) -> None:
    writer = Writer()
    header = {"format": FORMAT, "version": VERSION, "predictor": writer.encode(predictor)}
    with atomic_write(path) as file:
        write_archive(file, {HEADER: json.dumps(header).encode()} | writer.members, writer.arrays)


def read_model(path: str | os.PathLike[str]) -> Predictor:
    return read_archive(path, VERSION, _predictor)


def _predictor(header: dict[str, Any], archive: Archive) -> Predictor:
    if header["version"] < VERSION:
        predictor = predictor_from_state(read_old_state(header, archive))
    else:
        predictor = Reader(archive).decode(header["predictor"])
    if not isinstance(predictor, Predictor):
        raise ValueError("it holds no model")
    check_records(predictor, set())
    return predictor
