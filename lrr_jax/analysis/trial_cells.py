"""Runs the cells of a grid: as many as can share a program do, and trials run on all cores."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..kernels.compiling import Effort, compiler_options, effort_for
from . import trial_digests
from .trial_digests import on_host
from .trial_sizes import checked_sizes
from .trial_tracing import Traced, trace
from .trials import compiled_chunk, key_chunks, run_traced, suits_threads, workers_for

_CHUNKS_AHEAD = 512  # queued for the cores, so that they have work while a program compiles


class Cell(NamedTuple):
    place: tuple[int, ...]  # along each axis
    settings: dict[str, Any]
    title: str  # the settings in words


class Planned(NamedTuple):
    cell: Cell
    traced: Traced | None  # None if `jit` cannot trace the trial
    digest: str
    surplus: float  # the observations less the degrees of freedom, or NaN


Finished = Callable[[Planned, Any], None]  # gets a cell's results, stacked, as NumPy arrays


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Flag:
    """Never traced, as `flag is True` would be false in silence."""

    value: Any


@dataclass(frozen=True)
class _ByName:
    trial: Callable[..., Any]
    code: str  # its digest, so that it is traced anew once a global or a helper has changed

    def __call__(self, key: PRNGKeyArray, settings: dict[str, Any]) -> Any:
        plain = {name: x.value if isinstance(x, _Flag) else x for name, x in settings.items()}
        return self.trial(key, **plain)


@dataclass(frozen=True)
class Experiment:
    """What all cells have in common."""

    trial: Callable[..., Any]
    key: PRNGKeyArray
    count: int
    chunk_size: int | None

    @cached_property
    def _by_name(self) -> _ByName:
        return _ByName(self.trial, trial_digests.of_code(self.trial))

    def groups(self, cells: list[Cell]) -> Iterator[list[Planned]]:
        """The cells by the program that they share. Each is traced only when it is due."""
        waiting = [(cell, (jax.tree.map(_flagged, cell.settings),)) for cell in cells]
        while waiting:
            (cell, args), *others = waiting
            traced = trace(self._by_name, self.key, args)
            group, waiting = [self._planned(cell, traced)], []
            for cell, args in others:
                if shared := traced and traced.with_args(args):
                    group.append(self._planned(cell, shared))
                else:
                    waiting.append((cell, args))
            yield group

    def structure(self, planned: Planned) -> Any:
        """That of the cell's results."""
        if planned.traced is None:
            return jax.tree.structure(self.trial(self.key, **planned.cell.settings))
        return jax.tree.structure(planned.traced.outputs)

    def run(self, cells: list[Cell], finished: Finished) -> None:
        """`finished` is called for one cell at a time, and perhaps from another thread."""
        with _Queue(finished) as queue:
            for group in self.groups(cells):
                traced = group[0].traced
                if traced is None or not suits_threads(traced, self.key):
                    queue.wait()
                    for planned in group:
                        finished(planned, self._in_turn(planned))
                else:
                    self._enqueue(group, traced, queue)
            queue.wait()

    def _planned(self, cell: Cell, traced: Traced | None) -> Planned:
        if traced is None:
            digest = trial_digests.of_code(self._by_name.code, *cell.settings.values())
            return Planned(cell, None, digest, np.nan)
        with _naming(cell):
            surplus = checked_sizes(traced, self.key, self.count)
        return Planned(cell, traced, trial_digests.of_program(traced), surplus)

    def _enqueue(self, group: list[Planned], traced: Traced, queue: "_Queue") -> None:
        # Under vmap, a loop goes on until the slowest trial of the chunk ends.
        chunk_size = self.chunk_size or (1 if traced.has_open_loop else None)
        chunks = key_chunks(traced, self.key, self.count, chunk_size)
        options = compiler_options(effort_for(traced.largest, Effort.LIGHT))
        run = compiled_chunk(traced, chunks[0], options)
        queue.use(workers_for(traced))
        for planned in group:
            assert planned.traced is not None
            jobs = [partial(run, keys, planned.traced.arrays) for keys in chunks]
            queue.add(planned, jobs, self.count)

    def _in_turn(self, planned: Planned) -> Any:
        with _naming(planned.cell):
            if planned.traced is not None:
                found = run_traced(planned.traced, self.key, self.count, self.chunk_size)
                return jax.tree.map(on_host, found)
            keys = jax.random.split(self.key, self.count)
            each = [jax.tree.map(_numbers, self.trial(x, **planned.cell.settings)) for x in keys]
            return jax.tree.map(lambda *parts: np.stack(parts), *each)


def _flagged(x: Any) -> Any:
    return _Flag(x) if isinstance(x, bool | np.bool_) else x


def _numbers(x: Any) -> np.ndarray:
    if (array := on_host(x)).dtype.kind in "OSU":
        raise TypeError(f"a trial must return numbers, arrays or pytrees of them, not {x!r}")
    return array


@contextmanager
def _naming(cell: Cell) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"This was in the cell {cell.title}.")
        raise


class _Queue:
    """Chunks run on any free core, and one further thread hands on each cell that is complete."""

    def __init__(self, finished: Finished) -> None:
        self._finished, self._workers = finished, 1
        self._pool, self._collector = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._cells: deque[tuple[Future[None], int]] = deque()  # with the number of their chunks

    def __enter__(self) -> "_Queue":
        return self

    def __exit__(self, *_: Any) -> None:
        """After an interrupt or an error, only the chunks that have begun run to their end."""
        self._pool.shutdown(cancel_futures=True)
        self._collector.shutdown()

    def use(self, workers: int) -> None:
        if workers != self._workers:
            self.wait()
            self._pool.shutdown()
            self._pool, self._workers = ThreadPoolExecutor(workers), workers

    def add(self, planned: Planned, jobs: Sequence[Callable[[], Any]], count: int) -> None:
        self.wait(but_for=_CHUNKS_AHEAD)
        chunks = [self._pool.submit(job) for job in jobs]
        self._cells.append(
            (self._collector.submit(self._collect, planned, chunks, count), len(jobs))
        )

    def wait(self, but_for: int = 0) -> None:
        """Until only so many chunks are left. It raises the error of any cell that has ended."""
        cells = self._cells
        while cells and (cells[0][0].done() or sum(size for _, size in cells) > but_for):
            cells.popleft()[0].result()

    def _collect(self, planned: Planned, chunks: list[Future[Any]], count: int) -> None:
        with _naming(planned.cell):
            parts = [jax.tree.map(on_host, chunk.result()) for chunk in chunks]
        self._finished(planned, jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *parts))
