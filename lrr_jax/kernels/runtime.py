"""The state of JAX that belongs to the calling thread: its settings, trace and device."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

Settings = tuple[tuple[Any, Any], ...]

# Every setting that JAX offers as a context manager, such as `jax.default_device`.
_SCOPES = [scope for scope in vars(jax).values() if isinstance(scope, type(jax.enable_x64))]
# Levels of LLVM's optimiser. Without it a program compiles in a third of the time; XLA's loops then
# run at a third of the speed, and the C++ as ever. On short arrays LIGHT is as good as FULL.
UNOPTIMISED, LIGHT, FULL = 0, 1, 3


def current_settings() -> Settings:
    """This thread's settings, in a form that can be the key of a cache."""
    return tuple((scope, scope.value) for scope in _SCOPES)


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    """Gives this thread the settings of another, since a scope does not reach other threads."""
    with contextlib.ExitStack() as stack:
        for scope, value in settings:
            if scope.value != value:
                stack.enter_context(scope(value))
        yield


def jit_is_disabled() -> bool:
    return bool(jax.config.values["jax_disable_jit"])


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `grad`, `vmap` or another transformation."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def default_device() -> Any:
    """Where new arrays go. `jax.default_backend()` overlooks `jax.default_device`."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def compiler_options(level: int) -> dict[str, Any]:
    """Those for this level of LLVM's optimiser. An accelerator keeps its defaults."""
    if jax.default_backend() != "cpu":
        return {}
    options = _older_generator() | {"xla_backend_optimization_level": level}
    return options | ({"xla_cpu_parallel_codegen_split_count": 1} if level == UNOPTIMISED else {})


@functools.cache
def _older_generator() -> dict[str, Any]:
    """Where XLA still has it, it takes half as long."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
