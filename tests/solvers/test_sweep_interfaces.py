"""A likelihood and a prior that the package does not have run through its sweep unchanged."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import lrr_jax as lrr
from lrr_jax import kernels
from lrr_jax.solvers.variational.first_state import first_state
from lrr_jax.solvers.variational.gaussians import Gaussians
from lrr_jax.solvers.variational.likelihoods.likelihood import Likelihood, Sites
from lrr_jax.solvers.variational.spectral_start import directions_shape

SHAPE, SIZE, RANK, GAP = (12, 30), 250, 1, 4
FREE = RANK + 1  # a row's bias and factors

pytestmark = pytest.mark.usefixtures("x64")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Poisson(Likelihood):
    """Counts with the rate exp(x), whose mean under a Gaussian is exp(mean + variance / 2)."""

    def match(self, problem, mean, square):
        rate, counts = jnp.exp(mean + (square - mean**2) / 2), problem.values
        return Sites(rate, rate * mean + counts - rate, (rate - counts * mean).sum())

    def working_values(self, problem):
        return jnp.log1p(problem.values), 0.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chain:
    """Each coordinate of the rows is a Gaussian process with the precision `structure / scale`."""

    structure: jax.Array
    scale: jax.Array

    def condition(self, message):
        size = len(self.structure)
        blocks = kernels.unpack(message.precision[:, : (FREE + 1) * (FREE + 2) // 2])
        precision = jax.scipy.linalg.block_diag(*blocks[:, 1:, 1:])
        joint = jnp.linalg.inv(precision + jnp.kron(self.structure / self.scale, jnp.eye(FREE)))
        mean = (joint @ (message.shift[:, 1:] - blocks[:, 1:, 0]).ravel()).reshape(size, FREE)
        own = jnp.einsum("iaib->iab", joint.reshape(size, FREE, size, FREE))
        mean = jnp.pad(mean, ((0, 0), (1, 0)), constant_values=1)
        return Gaussians(mean, kernels.pack(jnp.pad(own, ((0, 0), (1, 0), (1, 0))))), joint

    def refit(self, gaussians, joint, counts):
        mean, structure = gaussians.mean[:, 1:].ravel(), jnp.kron(self.structure, jnp.eye(FREE))
        scale = (mean @ structure @ mean + jnp.sum(structure * joint)) / len(mean)
        return Chain(self.structure, scale), -jnp.linalg.slogdet(structure @ joint / scale)[1] / 2


def moments(gaussians):
    mean = gaussians.mean
    return mean[:, :, None] * mean[:, None] + kernels.unpack(gaussians.covariance)


def test_counts_under_a_chain_take_the_step_that_numpy_takes():
    rng = np.random.default_rng(0)
    truth = 2 + np.outer(np.sin(np.linspace(0, 5, SHAPE[0])), rng.uniform(-1.5, 1.5, SHAPE[1]))
    truth += rng.uniform(-0.5, 0.5, (1, SHAPE[1]))
    rows, cols = np.divmod(rng.permutation(truth.size)[:SIZE], SHAPE[1])
    rows, cols = rows[rows != GAP], cols[rows != GAP]
    counts = rng.poisson(np.exp(truth[rows, cols])).astype(float)
    differences = np.diff(np.eye(SHAPE[0]), axis=0)
    structure = differences.T @ differences + 0.01 * np.eye(SHAPE[0])

    directions = rng.standard_normal(directions_shape(SHAPE[1], RANK))
    problem = lrr.completion(rows, cols, counts, SHAPE)
    start = jax.jit(first_state, static_argnums=0)(Poisson, problem, directions)
    state = start._replace(rows=start.rows._replace(prior=Chain(structure, np.ones(()))))
    step = lrr.methods.variational(jax.random.key(0), problem, RANK).step
    states = [jax.tree.map(np.asarray, state := step(state)) for _ in range(60)]
    *_, old, new = states
    assert new.status == lrr.Status.CONVERGED
    assert new.evidence > states[2].evidence
    # Only the chain can fill the row that has no observation better than column means do.
    filled = np.asarray(new.factors.matrix())[GAP]
    assert np.abs(filled - truth[GAP]).mean() < np.abs(truth.mean(0) - truth[GAP]).mean() / 3

    u, v = old.rows.gaussians, old.cols.gaussians
    mean = (u.mean @ v.mean.T)[rows, cols]
    square = np.einsum("nab,nab->n", moments(u)[rows], moments(v)[cols])
    rate = np.exp(mean + (square - mean**2) / 2)
    gram, shift, v = np.zeros_like(moments(u)), np.zeros_like(u.mean), new.cols.gaussians
    np.add.at(gram, rows, rate[:, None, None] * moments(v)[cols])
    np.add.at(shift, rows, (rate * mean + counts - rate)[:, None] * v.mean[cols])
    chain = np.kron(structure, np.eye(FREE))
    joint = np.linalg.inv(block_diag(*gram[:, 1:, 1:]) + chain / old.rows.prior.scale)
    before, best = u.mean[:, 1:].ravel(), joint @ (shift[:, 1:] - gram[:, 1:, 0]).ravel()
    after = before + old.relaxation * (best - before)
    assert_allclose(new.rows.gaussians.mean[:, 1:].ravel(), after, atol=1e-9)
    scale = (after @ chain @ after + np.trace(chain @ joint)) / len(after)
    assert_allclose(new.rows.prior.scale, scale)
