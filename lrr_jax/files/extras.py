"""Libraries that only some formats need, imported when such a file is met."""

import importlib
from types import ModuleType


def require(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f"{purpose} need {module}: pip install 'lrr-jax[formats]'") from None
