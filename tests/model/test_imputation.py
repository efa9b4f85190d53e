"""Multiple imputation: the draws, and Rubin's rules."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from tables import answers, draw, rms, survey

import lrr_jax as lrr


def test_draws_differ_in_the_gaps_alone_and_keep_each_columns_spread():
    table, full = survey(share=0.3)
    model = lrr.fit(table)
    draws = model.sample(6)
    for drawn in draws:
        assert_frame_equal(drawn.mask(table.isna()), table, check_exact=True)
        assert drawn.notna().all(axis=None)
        assert min(drawn.income.min(), drawn.visits.min()) >= 0
    assert (draws[0] != draws[1]).any().all()
    assert_frame_equal(model.sample(1)[0], draws[0])
    assert not model.sample(1, seed=1)[0].equals(draws[0])
    gaps = table.celsius.isna()
    spread = np.mean([drawn.celsius[gaps].std() for drawn in draws])
    assert spread == pytest.approx(full.celsius[gaps].std(), rel=0.15)
    # The best guesses correlate too well, and draws as the values themselves do.
    truth, drawn = full.celsius.corr(full.mood), [x.celsius.corr(x.mood) for x in draws]
    assert np.mean(drawn) == pytest.approx(truth, abs=0.04)


def test_draws_of_a_matrix_have_the_predicted_mean_and_deviation():
    table = draw()[0]
    model, gaps = lrr.fit(table), np.isnan(table)
    values, deviations = model.predict(*np.nonzero(gaps), return_std=True)
    z = (np.array(model.sample(40))[:, gaps] - values) / deviations
    assert abs(z.mean()) < 0.02
    assert rms(z) == pytest.approx(1, abs=0.03)


def test_draws_of_answers_are_answers_with_the_predicted_chances():
    table = answers()[0]
    model, gaps = lrr.fit(table), np.isnan(table)
    draws = np.array(model.sample(100))[:, gaps]
    assert set(draws.ravel()) == {0, 1}
    assert rms(draws.mean(0) - model.predict_proba(*np.nonzero(gaps))) < 0.06


def test_draws_of_a_positive_amount_have_a_logarithm():
    rng = np.random.default_rng(0)
    table = np.exp(rng.normal(size=(240, 1)) + rng.normal(size=(240, 4))) * [1, 10, 100, 1000]
    table[rng.random(table.shape) < 0.3] = np.nan
    assert np.min(lrr.fit(table).sample(10)) > 0


def test_pool_follows_rubins_rules():
    estimates, variances = np.array([2.0, 2.6, 1.7, 2.3]), np.array([0.3, 0.2, 0.25, 0.35])
    between = 1.25 * estimates.var(ddof=1)
    total, dof = variances.mean() + between, 3 * (1 + variances.mean() / between) ** 2
    found = lrr.pool(estimates, variances, level=0.9).iloc[0]
    assert_allclose([found.estimate, found.std_error, found.dof], [2.15, total**0.5, dof])
    assert_allclose([found.low, found.high], stats.t.interval(0.9, dof, 2.15, total**0.5))
    observed = 11 / 13 * 10 * (1 - between / total)
    assert_allclose(lrr.pool(estimates, variances, dof=10).dof, 1 / (1 / dof + 1 / observed))


def test_pool_matches_series_by_label_and_takes_equal_estimates():
    estimates = [pd.Series({"a": 1.0, "b": 5.0})] * 2
    found = lrr.pool(estimates, [pd.Series({"b": 4.0, "a": 1.0})] * 2)
    assert found.std_error.to_dict() == {"a": 1, "b": 2}
    assert_allclose(found.high - found.estimate, stats.norm.ppf(0.975) * found.std_error)


@pytest.mark.parametrize(
    ("estimates", "variances", "message"),
    [
        ([1], [1], "two or more"),
        ([1, 2], [1, -1], "not negative"),
        ([1, np.nan], [1, 1], "finite"),
        ([pd.Series({"a": 1, "b": 2})] * 2, [pd.Series({"b": 1, "A": 2})] * 2, "different labels"),
    ],
)
def test_pool_refuses_what_it_cannot_pool(estimates, variances, message):
    with pytest.raises(ValueError, match=message):
        lrr.pool(estimates, variances)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_three_columns_in_one_unit_may_leave_a_spare_component_at_nothing():
    rng = np.random.default_rng(0)
    x, noise, other = rng.standard_normal((3, 200))
    y = x / 2 + noise
    z = (x + y + other) / 2
    lost = rng.random((200, 2)) < stats.logistic.cdf(np.column_stack([z, -z]) - 1.05)
    table = pd.DataFrame({"x": x, "y": y}).mask(lost).assign(z=z)
    assert np.isfinite(lrr.fit(table).sample(2)).all()
