"""`lrr demo`: recovers a real elevation map from 30% of its cells, with Algorithms 2 and 1."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure

from ..analysis.theory import gradient_norm
from ..data.atomic import atomic_write
from ..problems.models import completion
from ..problems.problem import loss
from ..solvers.first_order.initialize import initialize
from ..solvers.first_order.solvers import gradient_descent, svrg
from ..solvers.result import Result

_SEEN, _RANK, _PASSES = 0.3, 25, 200
_START_STEPS = 5  # of Algorithm 2: few, so that Algorithm 1 has work to show
_RIDGE = 0.1  # of the gradient's norm at the start, as terrain is only nearly of low rank


def run(output: Path) -> None:
    with np.load(str(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as archive:
        truth = archive["elevation"].astype(np.float32)
    seen = np.random.default_rng(0).random(truth.shape) < _SEEN
    print(
        f"Jacksboro fault, {truth.shape[0]} x {truth.shape[1]} elevations; {1 - _SEEN:.0%} hidden"
    )

    level = truth[seen].mean()
    problem, hidden = (
        completion(i, j, truth[i, j] - level, truth.shape)
        for i, j in map(np.nonzero, (seen, ~seen))
    )
    start = initialize(problem, _RANK, iterations=_START_STEPS)
    ridge = _RIDGE * gradient_norm(problem, start)
    error = Partial(lambda hidden, x: jnp.sqrt(2 * loss(hidden, x) / truth.size), hidden)
    results = {
        "SVRG": svrg(
            jax.random.key(0), problem, start, ridge=ridge, max_passes=_PASSES, metric=error
        ),
        "gradient descent": gradient_descent(
            problem, start, ridge=ridge, max_passes=_PASSES, metric=error
        ),
    }

    means = truth.mean(axis=0, where=seen)
    errors = {
        "column means": np.sqrt(np.mean((truth - means)[~seen] ** 2)),
        f"Algorithm 2, rank {_RANK}": error(start),
        "then Algorithm 1 (SVRG)": error(results["SVRG"].factors),
    }
    print("Root mean square error on the hidden cells:")
    for name, value in errors.items():
        print(f"  {name:<26}{value:6.1f} m")
    recovered = np.asarray(results["SVRG"].factors.matrix()) + level
    _draw(truth, seen, recovered, results, output)
    print(f"Wrote {output}")


def _draw(
    truth: np.ndarray,
    seen: np.ndarray,
    recovered: np.ndarray,
    results: dict[str, Result],
    output: Path,
) -> None:
    figure = Figure((10, 8.2), layout="constrained")
    *maps, curves = figure.subplots(2, 2).flat
    pictures = {
        "Truth": truth,
        f"Observed: {seen.mean():.0%} of the cells": np.where(seen, truth, np.nan),
        f"Recovered at rank {_RANK}": recovered,
    }
    for axes, (title, picture) in zip(maps, pictures.items(), strict=True):
        image = axes.imshow(picture, "viridis", vmin=truth.min(), vmax=truth.max())
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=maps[1], label="elevation (m)", shrink=0.85)
    for name, result in results.items():
        curves.plot(result.history.passes, result.history.metric, label=name)
    curves.set(
        title="SVRG against gradient descent",
        xlabel="passes (an SVRG epoch counts 1 + m b / N)",
        ylabel="error on the hidden cells (m)",
    )
    curves.legend(frameon=False)
    with atomic_write(output) as file:
        figure.savefig(file, format=output.suffix[1:].lower(), dpi=110)
