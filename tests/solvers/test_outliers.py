"""`solve(..., robust=True)`."""

import jax
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import lrr_jax as lrr
from experiments import workloads
from experiments.applications import corrupted, phase_retrieval, quadratic_form

pytestmark = pytest.mark.slow

KEY, SHAPE, RANK = jax.random.key(0), (120, 90), 3


def entries(seed, kappa=10):
    (rows, cols, values), u, v = workloads.exact(seed, SHAPE, RANK, kappa, 9)
    return rows, cols, values, lrr.Factors(u, v)


def robustly(rows, cols, values, weights=None, rank=RANK):
    problem = lrr.completion(rows, cols, values, SHAPE, weights=weights)
    return lrr.solve(KEY, problem, rank, robust=True)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("share", "kappa"), [(0, 10), (0.2, 10), (0.3, 1), (0.2, 1000)])
def test_exactly_the_wrong_values_are_set_aside(share, kappa):
    for seed in range(3):
        rows, cols, values, truth = entries(seed, kappa)
        values, wrong = corrupted(seed, values, share)
        result = robustly(rows, cols, values)
        assert result.exact
        assert lrr.relative_error(result.factors, truth) < 1e-8
        assert_array_equal(result.outliers, wrong)
    assert f"outliers {wrong.sum():,} of" in repr(result)


@pytest.mark.parametrize("fill", [0, -999, 9.97e36])
def test_fill_values_among_small_ones_in_float32(fill):
    rows, cols, values, truth = entries(0)
    _, wrong = corrupted(0, values, 0.2)
    result = robustly(rows, cols, np.where(wrong, fill, 1e-4 * values).astype(np.float32))
    assert result.exact
    assert lrr.relative_error(1e4 * result.factors.matrix(), truth) < 1e-4


@pytest.mark.usefixtures("x64")
def test_under_noise_the_fit_is_that_of_the_rest_and_near_the_oracles():
    rows, cols, values, truth = entries(1)
    rng = np.random.default_rng(0)
    weights = rng.choice([0, 1, 25], len(values), p=[0.1, 0.45, 0.45])
    noise = 0.05 * rng.normal(size=len(values)) / np.sqrt(np.maximum(weights, 1))
    values, wrong = corrupted(1, values + noise, 0.15)
    result = robustly(rows, cols, values, weights)

    def fit_without(left_out):
        problem = lrr.completion(rows, cols, values, SHAPE, weights=weights * ~left_out)
        return lrr.solve(KEY, problem, RANK).factors

    outliers = np.asarray(result.outliers)
    assert_allclose(result.factors.matrix(), fit_without(outliers).matrix(), atol=1e-6)
    errors = [lrr.relative_error(x, truth) for x in (result.factors, fit_without(wrong))]
    assert errors[0] < 1.3 * errors[1]
    assert (outliers & ~wrong).sum() <= 3
    assert not outliers[weights == 0].any()
    assert not result.exact


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_column_of_nonsense_is_named_and_spoils_no_other(noise):
    rows, cols, values, truth = entries(2)
    draws = np.random.default_rng(0).normal(size=len(values))
    result = robustly(rows, cols, np.where(cols == 7, draws, values + noise * draws))
    assert np.flatnonzero(result.unsupported_cols).tolist() == [7]
    assert not result.exact
    assert abs(np.delete(result.factors.matrix() - truth.matrix(), 7, axis=1)).max() < 0.1


@pytest.mark.usefixtures("x64", "complex_numbers")
def test_complex_phase_retrieval_with_wrong_intensities():
    clean, signal = phase_retrieval(0, 16, 240, is_complex=True)
    values, wrong = corrupted(0, np.asarray(clean.values), 0.15)
    problem = lrr.measurements(quadratic_form, clean.operator.design, values, (16, 16), psd=True)
    result = lrr.solve(KEY, problem, 1, robust=True)
    assert lrr.relative_error(result.factors, (signal, signal)) < 1e-8
    assert_array_equal(result.outliers, wrong)


def test_misuse_names_its_cause():
    with pytest.raises(ValueError, match="needs no share"):
        lrr.solve(KEY, lrr.completion([0], [0], [1.0], (1, 1)), 1, robust=0.2)
    with pytest.raises(ValueError, match="needs the squared loss"):
        lrr.solve(KEY, lrr.one_bit([0], [0], [1], (1, 1)), 1, robust=True)


def test_the_escalators_passers_by_are_set_aside(data_dir):
    """In the first frame one stands on the bright floor, in these rows and columns."""
    frames = scipy.io.loadmat(data_dir / "escalator.mat")["X"].reshape(130, 160, 200, order="F")
    part = frames[40:80, 10:50].reshape(-1, 200).astype(np.float32)
    problem = lrr.completion(*np.indices(part.shape).reshape(2, -1), part.ravel(), part.shape)
    result = lrr.solve(KEY, problem, 2, robust=True)
    passer_by = np.median(part, axis=1) - part[:, 0] > 100
    assert passer_by.sum() > 50
    assert result.outliers.reshape(part.shape)[passer_by, 0].all()
    assert np.median(result.factors.matrix()[passer_by, 0] - part[passer_by, 0]) > 150


def test_only_the_samples_of_a_signal_can_be_wrong():
    """Its Hankel structure has far more observations, all of which zero would fit."""
    times = np.arange(41)
    samples = np.cos(0.7 * times) + 3 * (times % 9 == 4)
    result = lrr.solve(KEY, lrr.operators.hankel(times, samples, 41), 2, robust=True)
    assert np.flatnonzero(result.outliers).tolist() == [4, 13, 22, 31, 40]
    assert abs(lrr.operators.signal(result.factors) - np.cos(0.7 * times)).max() < 1e-4
