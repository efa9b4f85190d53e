"""Rows as a chain in time around their seasons: the host's side of the `Chain` prior."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ...kernels.compiling import Effort, jit_with
from ...kernels.dispatch import backend
from ...kernels.runtime import computing_in, widest_float
from ...solvers.variational.gaussians import Readings
from ...solvers.variational.priors.chain import Chain, Dynamics, Normals
from ...solvers.variational.priors.chain_cells import cells
from ...solvers.variational.priors.residuals import Residuals
from ...solvers.variational.refinement import refine
from ..layout import pad
from ..tables.likelihoods import Moments
from .seasons import Seasons, phases

_FIRST_PERSISTENCE, _NO_PERSISTENCE = 0.7, 0.05
_ITERATIONS_A_SWEEP, _ITERATIONS = 5, 30  # of conjugate gradients: warm, and from nothing
_LEAST_STEPS, _LEAST_WIDTH = 512, 16  # of a compiled program, so that small tables share one
_ROOMS = 4, 12  # for the factors, likewise
_LEAST_NOISE = 0.01  # at the start, as a share of a column's variance
_SMALL = 20_000  # cells, up to which optimising a program takes longer than it saves
_POWER_STEPS = 8
MOST_RANK = _ROOMS[-1]


def _effort(_chain: Chain, readings: Readings, *_: Any) -> Effort:
    is_small = readings.values.size <= _SMALL and backend() == "native"
    return Effort.NONE if is_small else Effort.LIGHT


_refine, _cells = jit_with(_effort, refine), jit_with(_effort, cells)


class Sweeps(NamedTuple):
    """The factors come first, or the residuals would keep what is common to the columns."""

    alone: int
    together: int  # with the residuals' persistence
    again: int  # once the held-out cells are back


class Stretch(NamedTuple):
    rows: np.ndarray  # coordinates, with a row for each step and NaN for the gaps
    clock: np.ndarray


@dataclass(frozen=True, eq=False)
class ChainRows:
    """The seasons and the parameters of a `Chain`, in NumPy."""

    period: float
    profile: np.ndarray
    levels: np.ndarray
    loadings: np.ndarray
    transition: np.ndarray
    whitener: np.ndarray
    persistence: np.ndarray
    variance: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(
        cls, stretch: Stretch, seasons: Seasons, rank: int, sweeps: Sweeps, rng: np.random.Generator
    ) -> Self:
        """`seasons` are a first guess, which takes no account of what happened in each gap."""
        loadings, left = _principal(stretch.rows - seasons.at(stretch.clock), rank, rng)
        dynamics = np.zeros((rank, rank)), np.eye(rank)
        residuals = np.full(len(left), _NO_PERSISTENCE), left / 2, left / 2
        model = cls(*seasons, np.zeros(len(left)), loadings, *dynamics, *residuals)
        model = model._swept(stretch, sweeps.alone if rank else 0, 0.0, rng)
        model = replace(model, persistence=np.full(len(left), _FIRST_PERSISTENCE))
        return model._swept(stretch, sweeps.together, 1.0, rng)

    @property
    def seasons(self) -> Seasons:
        return Seasons(self.period, self.profile)

    def refitted(self, stretch: Stretch, sweeps: Sweeps, rng: np.random.Generator) -> Self:
        return self._swept(stretch, sweeps.again, 1.0, rng)

    def predict(self, stretch: Stretch) -> Moments:
        mean, variance, _ = self._cells(stretch, None)
        return Moments(mean + self.seasons.at(stretch.clock), variance)

    def errors(self, stretch: Stretch, rng: np.random.Generator) -> np.ndarray:
        """A draw of those of all gaps together, each over its deviation."""
        _, variance, error = self._cells(stretch, rng)
        return error / np.sqrt(variance)

    def _cells(self, stretch: Stretch, rng: np.random.Generator | None) -> list[np.ndarray]:
        n, d = stretch.rows.shape
        readings = _readings(stretch.rows - self.seasons.at(stretch.clock))
        with computing_in(widest_float()):
            found = _cells(self._chain(readings, 1.0, _ITERATIONS, rng), readings)
        return [np.asarray(x, float)[:n, :d] for x in found]

    def _swept(self, stretch: Stretch, sweeps: int, pace: float, rng: np.random.Generator) -> Self:
        """The chain's own seasons are a correction to these, which may know of more steps."""
        (rows, clock), (d, rank) = stretch, self.loadings.shape
        readings = _readings(rows - self.seasons.at(clock))
        present, own = np.unique(phases(clock, self.period), return_inverse=True)
        chain = self._chain(readings, pace, _ITERATIONS_A_SWEEP, rng)
        chain = replace(chain, phases=pad(own.astype(np.int32), len(chain.phases)))
        with computing_in(widest_float()):
            chain = jax.tree.map(np.asarray, _refine(chain, readings, sweeps, 0.0).prior)
        profile = self.profile.copy()
        profile[present] += chain.seasons[: len(present), :d]
        fitted: list[Any] = [chain.levels[:d], chain.loadings[:d, :rank]]
        fitted += [x[:rank, :rank] for x in chain.dynamics] + [x[:d] for x in chain.residuals]
        return type(self)(self.period, profile, *(np.array(x, float) for x in fitted))

    def _chain(
        self, readings: Readings, pace: float, iterations: int, rng: np.random.Generator | None
    ) -> Chain:
        (n, d), (width, rank), dtype = readings.values.shape, self.loadings.shape, widest_float()
        k = max(rank, _ROOMS[0] if width <= _ROOMS[0] + 1 else _ROOMS[1])

        active, normals = _padded(np.ones(rank), k), rng.standard_normal if rng else np.zeros
        whitener = _padded(self.whitener, k, k) + np.diag(1 - active)
        own = self.persistence, self.variance, self.noise
        parts: dict[str, Any] = {
            "levels": _padded(self.levels, d),
            "seasons": np.zeros((n, d), dtype),
            "phases": np.zeros(n, np.int32),
            "loadings": _padded(self.loadings, d, k),
            "dynamics": Dynamics(_padded(self.transition, k, k), whitener),
            "residuals": Residuals(*(_padded(x, d, value=_FIRST_PERSISTENCE) for x in own)),
            "active": active,
            "pace": np.asarray(pace, dtype),
            "iterations": np.int32(iterations),
            "paths": np.zeros((2, n, k), dtype),
            "normals": Normals._make(_padded(normals(x), *x) for x in ((n, k), (2, n, d))),
        }
        return Chain(**parts)


def _principal(rows: np.ndarray, rank: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    """Loadings by subspace iteration, with gaps at zero, and the variance that they leave."""
    values = np.nan_to_num(rows) / np.sqrt(np.maximum((~np.isnan(rows)).sum(0), 1))
    axes = rng.standard_normal((rows.shape[1], min(2 * rank + 1, rows.shape[1])))
    for _ in range(_POWER_STEPS):
        axes, _ = np.linalg.qr(values.T @ (values @ axes))
    strengths, turn = np.linalg.eigh((values @ axes).T @ (values @ axes))
    loadings = (axes @ turn * np.sqrt(np.maximum(strengths, 0)))[:, ::-1][:, :rank]
    squares = (values**2).sum(0)
    left = np.maximum(squares - (loadings**2).sum(1), _LEAST_NOISE * squares)
    return loadings, np.where(squares > 0, left, 1)


def _readings(rows: np.ndarray) -> Readings:
    """Small tables are padded by much, to share a program, and large ones by an eighth at most."""
    n, d = _rounded(len(rows), _LEAST_STEPS), _rounded(rows.shape[1], _LEAST_WIDTH)
    seen, weights = ~np.isnan(rows), _padded(np.ones(len(rows)), n)
    return Readings(_padded(np.where(seen, rows, 0), n, d), _padded(seen, n, d), weights)


def _padded(x: np.ndarray, *shape: int, value: float = 0) -> Any:
    ends = [(0, size - had) for size, had in zip(shape, x.shape, strict=True)]
    return np.pad(x.astype(widest_float(), copy=False), ends, constant_values=value)


def _rounded(size: int, least: int) -> int:
    unit = max(least, (1 << size.bit_length()) // 16)
    return -(-size // unit) * unit
