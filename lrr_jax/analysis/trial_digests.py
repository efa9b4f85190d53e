"""A digest of what a trial computes, which is the same in every process.

It is that of the traced program. So it changes with a constant in a helper, a global or an array
that the trial closes over, and not with a comment or a name.
"""

import hashlib
import inspect
import re
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from functools import cache, lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ..kernels.platforms import Variants
from .trial_tracing import Traced

_LENGTH = 8  # bytes: it guards against a mistake, and not against an attack
_PLAIN = (bool, int, float, complex, str, bytes, Enum, np.dtype, Variants, type(None))
# Parameters of an equation that do not bear on its result.
_IGNORED = ("name", "keep_unused", "inline", "donated_invars")


def of_program(traced: Traced) -> str:
    """With the values of the traced arguments, and the names of the results."""
    paths = [path for path, _ in jax.tree.leaves_with_path(traced.outputs)]
    names = list(map(jax.tree_util.keystr, paths))
    return _digest([_of_jaxpr(traced.program), _described(traced.arrays), *names])


def of_code(*objects: Any) -> str:
    """Without a trace: of functions' code, the values that it names, and helpers in its module."""
    seen: set[int] = set()
    return _digest([part for x in objects for part in _code_of(x, seen)])


@cache
def of_libraries() -> str:
    """Of this library's source and JAX's version. Programs can be compared only where it agrees."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _digest([jax.__version__, *(x.read_text(encoding="utf-8") for x in sources)])


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def on_host(x: Any) -> np.ndarray:
    """A key becomes its integers."""
    is_key = isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(x) if is_key else x)


def _digest(parts: list[str]) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=_LENGTH).hexdigest()


@lru_cache(maxsize=256)
def _of_jaxpr(program: Any) -> str:
    places: dict[Any, int] = {}

    def name(x: Any) -> str:
        place = _described(x.val) if isinstance(x, Literal) else places.setdefault(x, len(places))
        return f"{place} {x.aval.str_short()}"

    jaxpr = getattr(program, "jaxpr", program)
    parts = [_described(getattr(program, "consts", [])), *map(name, jaxpr.constvars)]
    parts += map(name, jaxpr.invars)
    for equation in jaxpr.eqns:
        params = {k: x for k, x in equation.params.items() if k not in _IGNORED}
        parts += [equation.primitive.name, _described(params)]
        parts += map(name, [*equation.invars, *equation.outvars])
    return _digest([*parts, *map(name, jaxpr.outvars)])


def _described(x: Any) -> str:
    if isinstance(x, Jaxpr | ClosedJaxpr):
        return _of_jaxpr(x)
    if isinstance(x, _PLAIN):
        return repr(x)
    if isinstance(x, dict):
        return repr(sorted(map(_described, x.items())))
    if isinstance(x, tuple | list):
        return repr(list(map(_described, x)))
    if hasattr(type(x), "__array__"):
        array = on_host(x)
        content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
        return f"{array.dtype} {array.shape} {hashlib.blake2b(content).hexdigest()}"
    return type(x).__name__  # such as a derivative's rule, which has no description that lasts


def _code_of(x: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(x, partial):
        for part in x.func, *x.args, *x.keywords, *x.keywords.values():
            yield from _code_of(part, seen)
    elif inspect.ismethod(x):
        yield from (*_code_of(x.__func__, seen), _described(getattr(x.__self__, "__dict__", None)))
    elif inspect.isfunction(x):
        if id(x) not in seen:
            seen.add(id(x))
            yield from _function(x, seen)
    elif callable(x) and inspect.ismethod(x.__call__):
        yield from _code_of(x.__call__, seen)
    else:
        yield _described(x)


def _function(function: FunctionType, seen: set[int]) -> Iterator[str]:
    named: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a name that has no value yet
            named.append(cell.cell_contents)
    for code in _nested(function.__code__):
        yield _described([code.co_code, code.co_names, code.co_consts])
        named += map(function.__globals__.get, code.co_names)
    for x in named:
        is_foreign = inspect.isfunction(x) and x.__module__ != function.__module__
        if not is_foreign and not isinstance(x, list):  # a list is more often a log than a setting
            yield from _code_of(x, seen)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
