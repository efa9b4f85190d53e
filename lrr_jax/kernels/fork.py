"""Notices a process that was forked after JAX had started, where JAX would wait for ever."""

import os
from pathlib import Path


def refuse_if_forked() -> None:
    """Raises where XLA's threads are gone: a fork copies only the thread that calls it."""
    if _threads_are_lost:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it; start "
            "workers with 'spawn', as in multiprocessing.get_context('spawn')"
        )


def _note_fork() -> None:
    global _threads_are_lost
    _threads_are_lost = _was_started


def _note_start() -> None:
    global _was_started
    _was_started = _has_started()


def _has_started() -> bool:
    """No public call asks JAX without starting it. Should the private one go, its threads tell."""
    try:
        from jax._src.xla_bridge import backends_are_initialized

        return backends_are_initialized()
    except (ImportError, TypeError):
        return bool(_has_xla_threads(os.getpid()))


def _has_xla_threads(process: int) -> bool | None:
    """None where the system does not tell, as only Linux does."""
    try:
        names = [path.read_bytes() for path in Path(f"/proc/{process}/task").glob("*/comm")]
    except OSError:
        return None
    return any(b"XLA" in name for name in names) if names else None


# The fork may have come before this import. Then JAX has started but only the parent has threads.
_was_started = _has_started()
_threads_are_lost = bool(
    _was_started and _has_xla_threads(os.getpid()) is False and _has_xla_threads(os.getppid())
)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_start, after_in_child=_note_fork)
