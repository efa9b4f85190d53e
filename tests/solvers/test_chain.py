"""The chain prior, against one dense Gaussian over all cells."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from lrr_jax.solvers.em.loop import run_em
from lrr_jax.solvers.em.readings import Readings
from lrr_jax.solvers.em.residuals import Residuals
from lrr_jax.solvers.em.smoothed_cells import cells
from lrr_jax.solvers.em.state_space import Dynamics, Normals, StateSpace

pytestmark = pytest.mark.usefixtures("x64")
TRANSITION, SHOCKS = np.array([[0.9, 0.2], [-0.2, 0.8]]), np.diag([0.2, 0.3])
RESIDUALS = Residuals(np.array([0.9, 0.5, 0.8, 0.7, 0.9]), np.full(5, 0.2), np.full(5, 0.05))
LOADINGS = np.random.default_rng(0).normal(size=(5, 2))


def chain(steps, rng):
    return StateSpace(
        levels=np.arange(5.0),
        seasons=np.zeros((steps, 5)),
        phases=np.zeros(steps, np.int32),
        loadings=LOADINGS,
        dynamics=Dynamics(TRANSITION, np.linalg.inv(SHOCKS**0.5)),
        residuals=RESIDUALS,
        active=np.ones(2),
        fits_residuals=np.ones(()),
        iterations=np.int32(100),
        paths=np.zeros((2, steps, 2)),
        normals=Normals(rng.normal(size=(steps, 2)), rng.normal(size=(2, steps, 5))),
    )


def covariance_of_cells(steps):
    unroll = np.linalg.inv(np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), TRANSITION))
    common = np.kron(np.eye(steps), LOADINGS) @ unroll
    total = common @ block_diag(np.eye(2), *[SHOCKS] * (steps - 1)) @ common.T
    lags = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    for j, (persistence, variance, noise) in enumerate(zip(*RESIDUALS, strict=True)):
        total[j::5, j::5] += variance * persistence**lags + noise * np.eye(steps)
    return total


def simulated(steps, rng):
    root = np.linalg.cholesky(covariance_of_cells(steps))
    values = np.arange(5) + (root @ rng.normal(size=5 * steps)).reshape(steps, 5)
    seen = rng.random(values.shape) < 0.75
    seen[10:16] = False
    return Readings(values * seen, 1.0 * seen, np.ones(steps))


def test_gaps_have_the_mean_and_the_draws_of_the_dense_gaussian_and_about_its_variance():
    rng = np.random.default_rng(0)
    readings, total = simulated(30, rng), covariance_of_cells(30)
    seen, levels = readings.seen.ravel() > 0, np.tile(np.arange(5), 30)
    gain = np.linalg.solve(total[np.ix_(seen, seen)], total[np.ix_(seen, ~seen)]).T
    mean = levels[~seen] + gain @ (readings.values.ravel() - levels)[seen]
    left = total[np.ix_(~seen, ~seen)] - gain @ total[np.ix_(seen, ~seen)]

    # The draw is linear in the normal numbers, so one for each of them gives its covariance.
    units = np.eye(30 * 12)
    normals = Normals(units[:, :60].reshape(-1, 30, 2), units[:, 60:].reshape(-1, 2, 30, 5))
    prior = chain(30, rng)
    found = jax.jit(jax.vmap(lambda x: cells(replace(prior, normals=x), readings)))(normals)
    errors = found.error.reshape(len(units), -1)[:, ~seen]
    assert_allclose(found.mean[0].ravel()[~seen], mean, atol=1e-5)
    assert_allclose(errors.T @ errors, left, atol=1e-5)
    assert_allclose(np.sqrt(found.variance[0].ravel()[~seen] / np.diag(left)), 1, atol=0.25)


def test_sweeps_find_the_dynamics_and_the_seasons():
    rng = np.random.default_rng(1)
    readings, phases = simulated(500, rng), np.arange(500, dtype=np.int32) % 4
    seasons = np.outer([1, -1, 0.5, -0.5], [1, 0, -1, 2, 0])
    readings = readings._replace(values=readings.values + readings.seen * seasons[phases])
    start = replace(
        chain(500, rng),
        phases=phases,
        loadings=LOADINGS + 0.3 * rng.normal(size=(5, 2)),
        dynamics=Dynamics(np.zeros((2, 2)), np.eye(2)),
        residuals=Residuals(*np.full((3, 5), 0.5)),
    )
    found = jax.tree.map(np.asarray, jax.jit(run_em)(start, readings, 40, 0.0).model)
    roots = (np.sort_complex(np.linalg.eigvals(x)) for x in (found.dynamics.transition, TRANSITION))
    assert_allclose(*roots, atol=0.06)
    assert_allclose(found.seasons[:4] - found.seasons[:4].mean(0), seasons, atol=0.2)
