"""The README's first example, whose first call is nearly all compilation."""

import contextlib
import io
import re
from collections.abc import Callable
from typing import Any

from .. import records


def ours() -> tuple[Callable[[], Any], Callable[[Any], float]]:
    import jax  # noqa: F401  # as in every row, the time leaves out importing it

    readme = (records.DOCS.parent / "README.md").read_text(encoding="utf-8")
    code = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]

    def run() -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, {})
        return printed.getvalue()

    return run, lambda printed: float(printed.split()[0])


CASES = {"the README's first example, relative error": {"lrr_jax": ours}}
