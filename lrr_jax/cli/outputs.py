"""Checks that a result can be written, made before the work and not after it."""

import os
from collections.abc import Sequence
from pathlib import Path


def check_picture(path: Path | None) -> None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        raise ValueError(f"cannot draw to {path}: end its name with .png, .svg, .pdf or .jpg")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[str] = ()) -> None:
    taken = [Path(name).expanduser().resolve() for name in inputs if name != "-"]
    for path in filter(None, outputs):
        target = path.resolve()
        if cause := _obstacle(path, target, taken):
            raise ValueError(f"cannot write {path}: {cause}")
        taken.append(target)


def _obstacle(path: Path, target: Path, taken: list[Path]) -> str | None:
    if path.is_dir():
        return "it is a folder"
    if path.exists() and not path.is_file():  # a pipe or a device
        return None
    if target in taken:
        return "the command already reads or writes that file"
    if not target.parent.is_dir():
        return f"there is no folder {path.parent}"
    if not all(os.access(x, os.W_OK) for x in (target, target.parent) if x.exists()):
        return "permission denied"
    return None
