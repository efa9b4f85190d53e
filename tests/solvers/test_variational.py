"""The variational solver against dense NumPy, closed forms and known truths."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import lrr_jax as lrr
from lrr_jax import kernels
from lrr_jax.solvers import variational as solver
from lrr_jax.solvers.variational_losses import sites
from lrr_jax.solvers.variational_updates import refit_noise

SHAPE, SIZE = (60, 50), 1500
KEY = jax.random.key(0)


def observations(noise, dtype=np.float32):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((SHAPE[0], 2)) @ rng.standard_normal((2, SHAPE[1])) + 1
    rows, cols = np.divmod(rng.permutation(truth.size)[:SIZE], SHAPE[1])
    values = truth[rows, cols] + noise * rng.standard_normal(SIZE)
    return rows, cols, values.astype(dtype), truth


def error(posterior, truth):
    return np.linalg.norm(np.asarray(posterior.factors.matrix()) - truth) / np.linalg.norm(truth)


def test_a_sweep_conditions_each_row_as_dense_algebra_does(x64):
    rows, cols, values, _ = observations(0.3, np.float64)
    problem = lrr.completion(rows, cols, values, SHAPE)
    before = lrr.variational(KEY, problem, 3, max_sweeps=4, tolerance=0)
    prior = before.rows.prior_mean, before.rows.prior_covariance
    after = jax.tree.map(np.asarray, solver.fold_in(problem, *prior, before.cols, before.noise))
    before = jax.tree.map(np.asarray, before)
    precision = np.linalg.inv(before.rows.prior_covariance[1:, 1:])
    for row in (0, 31):
        j, y = cols[rows == row], values[rows == row]
        v, weights = before.cols.mean[j], 1 / before.noise[j]
        moments = v[:, :, None] * v[:, None] + kernels.unpack(before.cols.covariance[j])
        gram = np.tensordot(weights, moments, 1)
        pull = (weights * y) @ v[:, 1:] - gram[1:, 0] + precision @ before.rows.prior_mean[1:]
        covariance = np.linalg.inv(gram[1:, 1:] + precision)
        np.testing.assert_allclose(after.mean[row], np.append(1, covariance @ pull), atol=1e-9)
        np.testing.assert_allclose(
            kernels.unpack(after.covariance[row])[1:, 1:], covariance, atol=1e-9
        )


def test_evidence_rises_and_the_noise_is_found():
    rows, cols, values, truth = observations(0.3)
    problem = lrr.completion(rows, cols, values, SHAPE)
    runs = [lrr.variational(KEY, problem, 5, max_sweeps=n, tolerance=0) for n in range(2, 14)]
    assert np.all(np.diff([run.evidence for run in runs]) > 0)
    assert (runs[-1].status, runs[-1].sweeps) == (lrr.Status.OUT_OF_BUDGET, 13)
    final = lrr.variational(KEY, problem, 5)
    assert final.status == lrr.Status.CONVERGED
    np.testing.assert_allclose(np.sqrt(final.noise).mean(), 0.3, rtol=0.1)
    assert error(final, truth) < 0.09


def test_noiseless_entries_are_recovered_in_single_precision():
    rows, cols, values, truth = observations(0)
    posterior = lrr.variational(KEY, lrr.completion(rows, cols, values, SHAPE), 5)
    assert posterior.factors.u.dtype == np.float32
    assert posterior.status == lrr.Status.CONVERGED
    assert error(posterior, truth) < 1e-4


def test_under_jit_and_vmap_bad_input_shows_in_the_status():
    rows, cols, values, truth = observations(0.3)

    def trial(rows):
        return lrr.variational(KEY, lrr.completion(rows, cols, values, SHAPE), 3)

    both = jax.jit(jax.vmap(trial))(np.stack([rows, rows + 1]))
    assert both.status.tolist() == [lrr.Status.CONVERGED, lrr.Status.INVALID_INPUT]
    assert error(jax.tree.map(lambda x: x[0], both), truth) < 0.09


def test_a_weight_of_zero_leaves_an_observation_out():
    rows, cols, values, truth = observations(0.3)
    values[:100] = 50
    problem = lrr.completion(rows, cols, values, SHAPE, weights=np.arange(SIZE) >= 100)
    assert error(lrr.variational(KEY, problem, 5), truth) < 0.1


@pytest.mark.parametrize("link", [lrr.logistic(), lrr.probit(1.7)], ids=["logistic", "probit"])
def test_signs_give_calibrated_probabilities(link):
    rows, cols, values, truth = observations(0)
    signs = np.sign(2 * values + np.random.default_rng(1).logistic(size=SIZE)).astype(np.float32)
    posterior = lrr.variational(KEY, lrr.one_bit(rows, cols, signs, SHAPE, link), 3)
    chances = np.exp(link(posterior.factors.matrix()))
    assert posterior.status == lrr.Status.CONVERGED
    assert np.abs(chances - expit(2 * truth)).mean() < 0.1


def test_the_logistic_stand_in_is_close_to_the_exact_expectation():
    rows, cols, values, _ = observations(1)
    signs = np.sign(values)
    problem = lrr.one_bit(rows, cols, signs, SHAPE)
    state = lrr.variational(KEY, problem, 3)
    terms = jax.tree.map(np.asarray, sites(problem, state.rows, state.cols))
    u, v = (kernels.unpack(np.asarray(side.moments)) for side in state[:2])
    mean = np.asarray(state.factors.matrix())[rows, cols]
    deviation = np.sqrt(np.einsum("nab,nab->n", u[rows], v[cols]) - mean**2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    margins = signs * (mean + nodes[:, None] * deviation)
    slopes = np.average(-signs * expit(-margins), 0, weights)
    np.testing.assert_allclose(terms.precisions * mean - terms.shifts, slopes, atol=0.02)
    cost = np.average(np.logaddexp(0, -margins), 0, weights).sum()
    np.testing.assert_allclose(terms.cost, cost, rtol=0.1)


def test_columns_share_a_noise_level_unless_they_really_differ():
    counts = np.full(400, 30, np.float32)
    errors = np.random.default_rng(0).chisquare(counts).astype(np.float32)
    np.testing.assert_allclose(refit_noise(errors, counts), 1, atol=0.15)
    errors[:200] *= 9
    noise = np.asarray(refit_noise(errors, counts))
    assert noise[:200].mean() > 5 * noise[200:].mean()


def test_what_it_cannot_fit_is_refused():
    problem = lrr.completion(*observations(0)[:3], SHAPE)
    with pytest.raises(ValueError, match="sampled entries"):
        lrr.variational(KEY, lrr.sensing(np.ones((2, 3, 3)), np.ones(2)), 1)
    with pytest.raises(ValueError, match="rank"):
        lrr.variational(KEY, problem, 51)
    with pytest.raises(ValueError, match="tolerance"):
        lrr.variational(KEY, problem, 2, tolerance=-1)


def test_the_start_finds_a_weak_component_among_uneven_counts():
    rng = np.random.default_rng(0)
    u, v = rng.standard_normal((6000, 2)), rng.standard_normal((1500, 2))
    popularity = np.exp(1.3 * rng.standard_normal(1500))
    rows, cols = (
        rng.integers(6000, size=200_000),
        rng.choice(1500, 200_000, p=popularity / popularity.sum()),
    )
    values = (u[rows] * v[cols]) @ [1, 0.4] + 0.5 * rng.standard_normal(len(rows))
    problem = lrr.completion(rows, cols, values, (6000, 1500))
    start = solver.begin(problem, rng.standard_normal((1500, 4), problem.dtype))
    weights = np.sqrt(np.bincount(cols))[:, None]
    found, true = (np.linalg.qr(weights * x)[0] for x in (np.asarray(start.cols.mean[:, 2:]), v))
    assert np.linalg.svd(found.T @ true, compute_uv=False).min() > 0.8
