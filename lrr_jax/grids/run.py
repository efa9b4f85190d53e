"""Runs trials at every combination of some settings."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..analysis.trial_cells import Cell, Experiment, Planned
from ..analysis.trial_digests import of_libraries, on_host
from ..data.progress import progress_bar
from ..files.grid_log import GridLog
from ..kernels.fork import refuse_if_forked
from ..kernels.runtime import is_tracing
from ..problems.checks import check_key, positive_integer
from .axes import cells_of, checked_axes
from .grid import Grid, named_leaves


def run_grid(
    trial: Callable[..., Any],
    key: PRNGKeyArray,
    axes: Mapping[str, Iterable[Any]],
    count: int,
    path: str | os.PathLike[str] | None = None,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Grid:
    """`count` trials at each combination of the settings, as for a phase diagram.

    Args:
        trial: is called as `trial(k, **settings)` for each `k` in `jax.random.split(key, count)`,
            and returns numbers, arrays or any pytree of them. Each number among the settings is
            traced if the trial allows it. Any other setting compiles once for each of its values.
        axes: for each name, a list of settings, or a dict from labels to settings.
        path: a file that gets each cell as it is finished. The same call again computes only the
            cells that are missing. A file of another key, count, axes or trial is refused.
        chunk_size: the trials that are vectorised together. On a CPU, by default one if the trial
            has a loop that may end early, so that no trial waits for another.
        progress: whether to show a bar; by default, for long work in a terminal or a notebook.

    Returns:
        A `Grid`.

    >>> def trial(key, size, rank):
    ...     return size >= rank * (80 - rank)
    >>> grid = run_grid(trial, jax.random.key(0), {"size": [100, 200], "rank": [1, 2, 3]}, 30)
    >>> grid.results.mean(axis=-1)
    array([[1., 0., 0.],
           [1., 1., 0.]])
    """
    refuse_if_forked()
    if is_tracing():
        raise TypeError("run_grid cannot run inside jit, grad or vmap; run_trials can")
    key, count, checked = check_key(key), positive_integer("count", count), checked_axes(axes)
    _check_trial(trial, list(checked))
    chunk_size = None if chunk_size is None else positive_integer("chunk_size", chunk_size)
    experiment, cells = Experiment(trial, key, count, chunk_size), cells_of(checked)
    labels = {name: axis.labels for name, axis in checked.items()}
    shape = tuple(map(len, labels.values()))
    results, surplus = np.empty(shape, object), np.full(shape, np.nan)

    def keep(planned: Planned, found: Any) -> None:
        results[planned.cell.place], surplus[planned.cell.place] = found, planned.surplus

    log = None
    if path is not None:
        log = GridLog(path, {"axes": labels, "count": count, "key": on_host(key).tolist()})
        _restore(log, experiment, cells, keep)
    missing = [x for x in cells if log is None or x.place not in log.cells]

    done = len(cells) - len(missing)
    with progress_bar(progress, total=len(cells), initial=done, unit="cell", smoothing=0) as bar:

        def finished(planned: Planned, found: Any) -> None:
            if not (leaves := named_leaves(found)):
                raise ValueError(f"the trial returned no numbers at {planned.cell.title}")
            keep(planned, found)
            if log is not None:
                log.append(planned.cell.place, planned.digest, of_libraries(), leaves)
            bar.set_postfix_str(planned.cell.title, refresh=False)
            bar.update()

        experiment.run(missing, finished)
    return Grid(labels, count, results, surplus)


def _check_trial(trial: Any, names: list[str]) -> None:
    if not callable(trial):
        raise TypeError(f"trial must be a function of a key, not {type(trial).__name__}")
    try:
        signature = inspect.signature(trial)
    except ValueError:  # a function in C
        return
    try:
        signature.bind(None, **dict.fromkeys(names))
    except TypeError as error:
        call = f"trial(key, {', '.join(f'{name}=...' for name in names)})"
        raise TypeError(f"the settings are passed by name, but {call} fails: {error}") from None


def _restore(
    log: GridLog, experiment: Experiment, cells: list[Cell], keep: Callable[[Planned, Any], None]
) -> None:
    """The saved cells, each of which must be from the trial as it is now."""
    if any(x.libraries != of_libraries() for x in log.cells.values()):
        warnings.warn(
            "some saved cells are from another version of lrr-jax or JAX, so it cannot be checked"
            " that they are from this trial. They are kept; give another path to compute them anew",
            stacklevel=3,
        )
    for group in experiment.groups([x for x in cells if x.place in log.cells]):
        structure = experiment.structure(group[0])
        for planned in group:
            saved = log.cells[planned.cell.place]
            is_other = saved.libraries == of_libraries() and saved.digest != planned.digest
            if is_other or len(saved.arrays) != structure.num_leaves:
                raise log.refusal(
                    f"at {planned.cell.title} its trial computed something else. The trial, what "
                    "it refers to or the precision has changed"
                )
            keep(planned, jax.tree.unflatten(structure, saved.arrays))
