"""A Griffe extension for docstrings and signatures that were written for `help`."""

import re
from contextlib import suppress
from typing import Any

import griffe

STAR = re.compile(r"(`[^`]*`)|(?<=[XZ])\*")  # as in X*, outside code


class AsInHelp(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        """Show the doctest at the end as code, and take no star for emphasis."""
        if obj.docstring:
            text, prompt, example = obj.docstring.value.partition("\n>>> ")
            text = STAR.sub(lambda found: found[1] or r"\*", text)
            obj.docstring.value = f"{text}\n```pycon{prompt}{example}\n```" if prompt else text

    def on_function(self, *, func: griffe.Function, **kwargs: Any) -> None:
        """Show a default's value, and not the name of its constant."""
        for parameter in func.parameters:
            default = parameter.default
            if isinstance(default, griffe.Expr) and default.canonical_name.isupper():
                with suppress(KeyError):  # Griffe misses constants that share a line
                    parameter.default = func.modules_collection[default.canonical_path].value
