"""The variational solver against dense NumPy, closed forms and known truths."""

import pickle

import jax
import numpy as np
import pytest
from scipy.special import expit

import lrr_jax as lrr
from lrr_jax import kernels
from lrr_jax.solvers.variational.first_state import first_state
from lrr_jax.solvers.variational.likelihoods.normal import Normal, pooled_noise
from lrr_jax.solvers.variational.spectral_start import directions_shape
from lrr_jax.solvers.variational.sweep import fold_in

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
    before = jax.tree.map(np.asarray, before)
    prior, fixed = before.rows.prior, before.cols.gaussians
    values = values / before.unit
    problem = lrr.completion(rows, cols, values, SHAPE)
    after = jax.tree.map(np.asarray, jax.jit(fold_in)(problem, before.likelihood, prior, fixed))
    precision = np.linalg.inv(prior.covariance[1:, 1:])
    for row in (0, 31):
        j, y = cols[rows == row], values[rows == row]
        v, weights = fixed.mean[j], 1 / before.likelihood.noise[j]
        moments = v[:, :, None] * v[:, None] + kernels.unpack(fixed.covariance[j])
        gram = np.tensordot(weights, moments, 1)
        shift = (weights * y) @ v[:, 1:] - gram[1:, 0] + precision @ prior.mean[1:]
        covariance = np.linalg.inv(gram[1:, 1:] + precision)
        np.testing.assert_allclose(after.mean[row], np.append(1, covariance @ shift), atol=1e-9)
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


@pytest.mark.parametrize("noise", [0.3, 0])
@pytest.mark.parametrize("scale", [1e-25, 1e-15, 1e-10, 1e10, 1e25])
def test_the_scale_of_the_values_does_not_matter(scale, noise):
    rows, cols, values, _ = observations(noise)
    plain, scaled = (
        lrr.variational(KEY, lrr.completion(rows, cols, np.float32(x) * values, SHAPE), 5)
        for x in (1, scale)
    )
    assert (scaled.status, scaled.sweeps) == (lrr.Status.CONVERGED, plain.sweeps)
    np.testing.assert_allclose(scaled.factors.matrix() / scale, plain.factors.matrix(), atol=1e-3)
    np.testing.assert_allclose(scaled.factors.u[:, 0], 1, rtol=1e-5)
    np.testing.assert_allclose(scaled.factors.v[:, 1], 1, rtol=1e-5)
    if 1e-10 <= scale <= 1e10:  # or float32 cannot hold a variance
        np.testing.assert_allclose(scaled.noise / scale**2, plain.noise, rtol=1e-2)


@pytest.mark.parametrize("kind", ["numbers", "answers"])
def test_ten_steps_a_pickle_and_ten_more_are_twenty_sweeps_bit_for_bit(kind):
    rows, cols, values, _ = observations(0.3)
    build, given = (lrr.completion, values) if kind == "numbers" else (lrr.one_bit, np.sign(values))
    problem = build(rows, cols, given, SHAPE)
    method = lrr.methods.variational(KEY, problem, 5, tolerance=0)
    state = method.init()
    for _ in range(2):
        for _ in range(10):
            state = method.step(state)
        state = pickle.loads(pickle.dumps(state))
    whole = lrr.variational(KEY, problem, 5, max_sweeps=20, tolerance=0)
    assert (type(state), state.sweeps) == (lrr.Posterior, 20)
    jax.tree.map(np.testing.assert_array_equal, state, whole)


def test_a_step_reports_convergence_and_never_hides_bad_input():
    problem = lrr.completion(*observations(0.3)[:3], SHAPE)
    needed = int(lrr.variational(KEY, problem, 5).sweeps)
    good = lrr.methods.variational(KEY, problem, 5)
    bad = jax.jit(lambda x: lrr.methods.variational(KEY, problem, 5, tolerance=x))(np.inf)
    for method, expected in (
        (good, [lrr.Status.OUT_OF_BUDGET] * (needed - 1) + [lrr.Status.CONVERGED] * 2),
        (bad, [lrr.Status.INVALID_INPUT] * (needed + 1)),
    ):
        state = method.init()
        assert [int((state := method.step(state)).status) for _ in expected] == expected


def test_under_jit_and_vmap_bad_input_shows_in_the_status():
    rows, cols, values, truth = observations(0.3)

    def trial(rows):
        return lrr.variational(KEY, lrr.completion(rows, cols, values, SHAPE), 3)

    both = jax.jit(jax.vmap(trial))(np.stack([rows, rows + 1]))
    assert both.status.tolist() == [lrr.Status.CONVERGED, lrr.Status.INVALID_INPUT]
    assert error(jax.tree.map(lambda x: x[0], both), truth) < 0.09
    assert (both.factors.u.shape, both.noise.shape) == ((2, SHAPE[0], 5), (2, SHAPE[1]))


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
    sides = state.rows.gaussians, state.cols.gaussians
    terms = jax.tree.map(np.asarray, state.likelihood.sites(problem, *sides))
    u, v = (kernels.unpack(np.asarray(side.moments)) for side in sides)
    mean = np.asarray(state.factors.matrix())[rows, cols]
    deviation = np.sqrt(np.einsum("nab,nab->n", u[rows], v[cols]) - mean**2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    margins = signs * (mean + nodes[:, None] * deviation)
    slopes = np.average(-signs * expit(-margins), 0, weights)
    np.testing.assert_allclose(terms.precisions * mean - terms.shifts, slopes, atol=0.02)
    cost = np.average(np.logaddexp(0, -margins), 0, weights).sum()
    np.testing.assert_allclose(terms.loss, cost, rtol=0.1)


def test_columns_share_a_noise_level_unless_they_really_differ():
    counts = np.full(400, 30, np.float32)
    errors = np.random.default_rng(0).chisquare(counts).astype(np.float32)
    np.testing.assert_allclose(pooled_noise(errors, counts), 1, atol=0.15)
    errors[:200] *= 9
    noise = np.asarray(pooled_noise(errors, counts))
    assert noise[:200].mean() > 5 * noise[200:].mean()


def test_what_it_cannot_fit_is_refused():
    problem = lrr.completion(*observations(0)[:3], SHAPE)
    with pytest.raises(ValueError, match="sampled entries"):
        lrr.variational(KEY, lrr.sensing(np.ones((2, 3, 3)), np.ones(2)), 1)
    with pytest.raises(ValueError, match="rank"):
        lrr.variational(KEY, problem, 51)
    with pytest.raises(ValueError, match="tolerance"):
        lrr.variational(KEY, problem, 2, tolerance=-1)
    rows, cols, values, _ = observations(0)
    for solver in (lrr.variational, lrr.methods.variational):
        with pytest.raises(ValueError, match="real values"):
            solver(KEY, lrr.completion(rows, cols, 1j * values, SHAPE), 2)
    state = lrr.methods.variational(KEY, problem, 5).init()
    other = lrr.methods.variational(KEY, lrr.completion(rows, cols, values, (61, 50)), 5)
    with pytest.raises(ValueError, match="another problem"):
        other.step(state)
    with pytest.raises(TypeError, match="not be a Factors"):
        other.step(state.factors)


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
    start = first_state(
        Normal, problem, rng.standard_normal(directions_shape(1500, 2), problem.dtype)
    )
    weights = np.sqrt(np.bincount(cols))[:, None]
    found, true = (np.linalg.qr(weights * x)[0] for x in (np.asarray(start.factors.v[:, 2:]), v))
    assert np.linalg.svd(found.T @ true, compute_uv=False).min() > 0.8
