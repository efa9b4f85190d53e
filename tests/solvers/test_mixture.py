"""The mixture prior, against the textbook's EM step on covariances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from lrr_jax.kernels import pack
from lrr_jax.solvers.em.loop import run_em
from lrr_jax.solvers.em.mixture import Mixture
from lrr_jax.solvers.em.readings import Readings

pytestmark = pytest.mark.usefixtures("x64")
ROWS, WIDTH, STRENGTH = 30, 4, 2.0
RNG = np.random.default_rng(0)
VALUES, SEEN = RNG.normal(size=(ROWS, WIDTH)), RNG.random((ROWS, WIDTH)) < 0.7
SEEN[:, 0] = True
SHARES, MEANS = np.array([0.3, 0.7]), RNG.normal(size=(2, WIDTH))
COVARIANCES = np.array([x @ x.T + np.eye(WIDTH) for x in RNG.normal(size=(2, WIDTH, WIDTH))])


def refined(sweeps):
    prior = Mixture(SHARES, MEANS, pack(COVARIANCES), pack(np.eye(WIDTH)), np.array(STRENGTH))
    return run_em(prior, Readings(VALUES * SEEN, 1.0 * SEEN, np.ones(ROWS)), sweeps, 0.0)


def conditioned(row, seen, mean, covariance):
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    density = multivariate_normal.pdf(row[seen], mean[seen], covariance[np.ix_(seen, seen)])
    return mean + gain @ (row - mean)[seen], covariance - gain @ covariance[seen], density


def test_a_sweep_is_a_step_of_em():
    parts = [
        [conditioned(row, seen, *component) for component in zip(MEANS, COVARIANCES, strict=True)]
        for row, seen in zip(VALUES, SEEN, strict=True)
    ]
    filled, spread, density = (np.array([[x[n] for x in row] for row in parts]) for n in range(3))
    membership = SHARES * density / (density @ SHARES)[:, None]
    counts = membership.sum(0)
    means = np.einsum("nk,nki->ki", membership, filled) / counts[:, None]
    centred = filled - means
    scatter = np.einsum(
        "nk,nkij->kij", membership, spread + centred[..., None] * centred[:, :, None]
    )
    covariances = (scatter + STRENGTH * np.eye(WIDTH)) / (counts + STRENGTH)[:, None, None]

    found = refined(1)
    assert_allclose(found.gaussians.mean, np.einsum("nk,nki->ni", membership, filled))
    assert_allclose(found.model.shares, counts / ROWS)
    assert_allclose(found.model.means, means)
    assert_allclose(found.model.covariances, pack(covariances))


def test_sweeps_raise_the_evidence():
    assert refined(8).loss < refined(2).loss < refined(1).loss
