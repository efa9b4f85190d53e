"""The compiled start and sweeps for each size, built in the background and kept for reuse."""

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from ... import kernels
from ...kernels import runtime
from ...kernels.compiling import Effort, compiler_options
from ...kernels.program_cache import copy_of, forget, kept, signature
from ...problems.problem import Problem
from ...solvers.sharding import AXIS
from ...solvers.variational.first_state import first_state
from ...solvers.variational.likelihoods.likelihood import Likelihood
from ...solvers.variational.posterior import Posterior
from ...solvers.variational.spectral_start import directions_shape
from ...solvers.variational.sweep import repeat, sweep
from .layout import Sizes


class Programs(NamedTuple):
    begin: Future[Callable[..., Posterior]]
    advance: Future[Callable[..., Posterior]]

    @property
    def are_compiled(self) -> bool:
        return all(future.done() and not future.exception() for future in self)


def advance(state: Posterior, problem: Problem, until: int, tolerance: float) -> Posterior:
    """Sweep until the run ends or `state.sweeps` reaches `until`."""
    return repeat(lambda state: sweep(state, problem, tolerance), state, until)


@functools.cache
def _begin_with(likelihood: type[Likelihood]) -> Callable[..., Posterior]:
    """The function that makes the first state. It is one object, as programs are kept by it."""

    def begin(problem: Problem, directions: Array) -> Posterior:
        return first_state(likelihood, problem, directions)

    return begin


def prepare(sizes: Sizes) -> Programs:
    """Start compiling, unless that has been done, and return at once."""
    if sizes.processes.mesh is not None:
        return _ready(program(_begin_with(sizes.likelihood), sizes), sweeps_program(advance, sizes))
    if runtime.jit_is_disabled():
        return _ready(_begin_with(sizes.likelihood), advance)
    with sizes.scope():
        key = sizes, runtime.current_settings()
    return kept(prepare, key, lambda: _compile(*key))


@contextmanager
def forgetting_failures() -> Iterator[None]:
    """If a fit fails, drop the programs that failed or still may, so that the next starts anew."""
    try:
        yield
    except BaseException:
        forget(prepare, lambda programs: not programs.are_compiled)
        raise


def program(function: Callable[..., Any], sizes: Sizes) -> Callable[..., Any]:
    """`function`, compiled at its first call. On a mesh, each device has part of a `Problem`."""
    return functools.partial(
        _run, function, sizes.processes.mesh, _effort(has_long_loops=False), ()
    )


def sweeps_program(
    function: Callable[..., Any], sizes: Sizes, *, always_optimised: bool = False
) -> Callable[..., Any]:
    """The same for a loop of sweeps, which overwrites the state that it is given."""
    effort = _effort(has_long_loops=always_optimised or not sizes.kernels_dominate)
    return functools.partial(_run, function, sizes.processes.mesh, effort, (0,))


def _run(
    function: Callable[..., Any],
    mesh: Mesh | None,
    effort: Effort,
    donated: tuple[int, ...],
    *args: Any,
) -> Any:
    key = mesh, effort, signature(args)
    return kept(function, key, lambda: _jitted(function, mesh, effort, donated))(*args)


def _effort(has_long_loops: bool) -> Effort:
    """How hard XLA should optimise. Without the C++, the kernels are long loops too."""
    return Effort.FULL if has_long_loops or kernels.backend() != "native" else Effort.NONE


def _jitted(
    function: Callable[..., Any], mesh: Mesh | None, effort: Effort, donated: tuple[int, ...] = ()
) -> Any:
    def spec(argument: Any) -> Any:
        if not isinstance(argument, Problem):
            return PartitionSpec()
        return jax.tree.map(lambda x: PartitionSpec(*[AXIS] * x.ndim), argument)

    def on_devices(*args: Any) -> Any:
        specs: dict[str, Any] = {"in_specs": tuple(map(spec, args)), "out_specs": PartitionSpec()}
        return jax.shard_map(function, mesh=mesh, **specs, check_vma=False)(*args)

    return jax.jit(
        copy_of(function) if mesh is None else on_devices,
        donate_argnums=donated,
        compiler_options=compiler_options(effort),
    )


def _ready(*functions: Callable[..., Posterior]) -> Programs:
    programs = Programs(Future(), Future())
    for future, function in zip(programs, functions, strict=True):
        future.set_result(function)
    return programs


def _compile(sizes: Sizes, settings: runtime.Settings) -> Programs:
    def operands_of_begin() -> tuple[Any, ...]:
        index = jax.ShapeDtypeStruct((sizes.length,), np.int32)
        problem = jax.eval_shape(sizes.problem, index, index, index.update(dtype=sizes.dtype))
        shape = directions_shape(sizes.shape[1], sizes.capacity)
        return problem, jax.ShapeDtypeStruct(shape, sizes.dtype)

    def operands_of_advance() -> tuple[Any, ...]:
        problem, directions = operands_of_begin()
        return jitted_begin.eval_shape(problem, directions), problem, 1, 1.0

    def compiled(jitted: Any, operands: Callable[[], tuple[Any, ...]]) -> Any:
        with runtime.applied(settings), sizes.scope():
            with tracing:  # one at a time, so that `begin` is traced once
                lowered = jitted.lower(*operands())
            return lowered.compile()

    jitted_begin = _jitted(_begin_with(sizes.likelihood), None, _effort(has_long_loops=False))
    jitted_advance = _jitted(advance, None, _effort(not sizes.kernels_dominate), (0,))
    pool, tracing = ThreadPoolExecutor(2), threading.Lock()
    programs = Programs(
        pool.submit(compiled, jitted_begin, operands_of_begin),
        pool.submit(compiled, jitted_advance, operands_of_advance),
    )
    pool.shutdown(wait=False)
    return programs
