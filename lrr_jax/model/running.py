"""Runs the variational solver from the host: compiled ahead, then in chunks, with progress."""

import dataclasses
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from .. import kernels
from ..data.entries import Entries
from ..kernels import runtime
from ..kernels.fork import refuse_if_forked
from ..problems.problem import Problem
from ..solvers import variational
from ..solvers.result import Status
from ..solvers.variational import Posterior
from .estimate import Estimate, slots
from .layout import Sizes, lay_out, pad, padded, to_host
from .scaling import Scaling

# Compiles in a fifth of the time. XLA's loops then run at a third of the speed, the C++ as ever.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_KEPT = 64  # pairs of compiled programs


class Options(NamedTuple):
    seed: int
    max_sweeps: int
    tolerance: float
    progress: bool | None


class Programs(NamedTuple):
    begin: Future[Any]
    advance: Future[Any]


# The latest programs, by all that they depend on. Fits on several threads share them.
_programs: dict[tuple[Sizes, runtime.Settings], Programs] = {}
_programs_lock = threading.Lock()


def prepare(sizes: Sizes) -> Programs:
    """Start compiling in the background, while the caller sorts the entries."""
    if runtime.jit_is_disabled():
        return _as_they_are()
    with sizes.scope():
        key = sizes, runtime.current_settings()
    with _programs_lock:
        _programs[key] = programs = _programs.pop(key, None) or _compile(*key)
        if len(_programs) > _KEPT:
            del _programs[next(iter(_programs))]
    return programs


@contextmanager
def forgetting_failures() -> Iterator[None]:
    """If a fit fails, drop the programs that failed or still may, so that the next starts anew."""
    try:
        yield
    except BaseException:
        with _programs_lock:
            for key, programs in list(_programs.items()):
                if not all(future.done() and not future.exception() for future in programs):
                    del _programs[key]
        raise


def _as_they_are() -> Programs:
    """For `jax.disable_jit`, under which nothing is compiled ahead."""
    programs = Programs(Future(), Future())
    programs.begin.set_result(variational.begin)
    programs.advance.set_result(variational.advance)
    return programs


def _compile(sizes: Sizes, settings: runtime.Settings) -> Programs:
    def compiled(function: Any, operands: Callable[..., tuple[Any, ...]], hasty: bool) -> Any:
        with runtime.applied(settings), sizes.scope():
            index = jax.ShapeDtypeStruct((sizes.length,), np.int32)
            problem = jax.eval_shape(sizes.problem, index, index, index.update(dtype=sizes.dtype))
            directions = jax.ShapeDtypeStruct((sizes.shape[1], 2 * sizes.room), sizes.dtype)
            with tracing:  # one at a time, so that `begin` is traced once
                lowered = function.lower(*operands(problem, directions))
            options = _UNOPTIMISED if hasty and kernels.backend() == "native" else {}
            try:  # where XLA still has its older code generator, that takes half as long
                return lowered.compile({**options, "xla_cpu_use_fusion_emitters": False})
            except jax.errors.JaxRuntimeError:
                return lowered.compile(options)

    def resumed(problem: Any, directions: Any) -> tuple[Any, ...]:
        return variational.begin.eval_shape(problem, directions), problem, 1, 1.0

    pool, tracing = ThreadPoolExecutor(2), threading.Lock()
    begin = pool.submit(compiled, variational.begin, lambda *operands: operands, True)
    in_place = jax.jit(variational.advance, donate_argnums=0)
    advance = pool.submit(compiled, in_place, resumed, sizes.kernels_dominate)
    pool.shutdown(wait=False)
    return Programs(begin, advance)


def begin(problem: Problem, sizes: Sizes, seed: int) -> Posterior:
    directions = np.random.default_rng(seed).standard_normal((sizes.shape[1], 2 * sizes.room))
    return prepare(sizes).begin.result()(problem, directions.astype(sizes.dtype))


def sweep(state: Posterior, problem: Problem, sizes: Sizes, options: Options) -> Posterior:
    """Sweep to the end in chunks of about a second, so that Ctrl-C and the bar get their turn."""
    _, max_sweeps, tolerance, progress = options
    advance, done, chunk = prepare(sizes).advance.result(), 0, 3
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    hidden = not (watched if progress is None else progress)
    with tqdm(desc="fit", unit=" sweeps", disable=hidden, delay=0 if progress else 2) as bar:
        while done < max_sweeps and int(state.status) == Status.OUT_OF_BUDGET:
            began = time.perf_counter()
            state = advance(state, problem, min(done + chunk, max_sweeps), tolerance)
            bar.set_postfix_str(f"evidence {float(state.evidence):.4f}", refresh=False)
            bar.update(int(state.sweeps) - done)
            done = int(state.sweeps)
            chunk = max(3, int(chunk / (time.perf_counter() - began)))
    if int(state.status) == Status.DIVERGED:
        raise FloatingPointError(f"the fit broke down in sweep {done}; try a lower rank")
    return state


def fold_in(old: Estimate, entries: Entries, scaling: Scaling) -> Estimate:
    """`old` with the rows of `entries` in place of its own."""
    rows, row_slots = old.rows, slots(entries.counts[0])
    if len(entries.values):
        refuse_if_forked()
        sizes = Sizes.of(entries, old.room, scaling.binary)
        shape = sizes.shape[0], max(64, len(old.noise))
        sizes = dataclasses.replace(sizes, shape=shape, dtype=old.noise.dtype.type)
        with sizes.scope():
            problem = lay_out(entries, scaling, sizes, old.col_slots)
            cols, noise = padded(old.cols, shape[1]), pad(old.noise, shape[1])
            rows = variational.fold_in(problem, rows.prior_mean, rows.prior_covariance, cols, noise)
    return dataclasses.replace(old, rows=to_host(rows, row_slots), row_slots=row_slots)
