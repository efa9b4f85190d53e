"""`solve` on PSD problems, which have local minima at their true rank."""

import jax
import numpy as np
import pytest

import lrr_jax as lrr
from experiments import applications

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
KEY = jax.random.key(0)


def test_real_phase_retrieval_from_twice_as_many_intensities():
    for seed in range(5):
        problem, signal = applications.phase_retrieval(seed, 128, 256)
        result = lrr.solve(KEY, problem, 1)
        assert result.exact
        assert applications.aligned_error(np.asarray(result.factors.u), signal) < 1e-8


def test_points_from_a_few_of_their_distances():
    for seed in range(3):
        points = np.random.default_rng(seed).random((200, 2)) * [3, 1]
        result = lrr.solve(KEY, applications.distances(seed, points, 8), 2)
        assert applications.aligned_error(np.asarray(result.factors.u), points, centred=True) < 1e-7


def entry(factors, index):
    return factors.u[index[0]] @ factors.v[index[1]]


@pytest.mark.parametrize("spectrum", [[1, 0.03, 1e-3, 1e-4], [1, 0.5, 0, 0]])
def test_weak_components_are_found_and_spare_ones_vanish(spectrum):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        u = rng.normal(size=(80, 4)) * np.sqrt(spectrum)
        index = rng.integers(80, size=(1500, 2))
        problem = lrr.measurements(entry, index, (u @ u.T)[*index.T], (80, 80), psd=True)
        result = lrr.solve(KEY, problem, 4)
        assert result.exact
        assert lrr.relative_error(result.factors, (u, u)) < 1e-8


def test_a_matrix_that_is_not_psd_gives_its_positive_part():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    x = basis * [2, 1, -5, 0, 0, 0] @ basis.T
    index = np.indices(x.shape).reshape(2, -1).T
    problem = lrr.measurements(entry, index, x.ravel(), x.shape, psd=True)
    result, expected = lrr.solve(KEY, problem, 2), basis * [2, 1, 0, 0, 0, 0] @ basis.T
    assert not result.exact
    assert lrr.relative_error(result.factors, expected) < 1e-4


@pytest.mark.usefixtures("complex_numbers")
def test_the_ionq_state(data_dir):
    counts = np.loadtxt(data_dir / "ionq-counts.csv", delimiter=",")
    result = lrr.solve(KEY, applications.tomography(counts), 1)
    assert applications.fidelity(np.asarray(result.factors.u), applications.IONQ_STATE) > 0.99
