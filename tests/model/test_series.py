"""Rows that follow each other in time. Most tables have one size, and so share their programs."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from tables import rms, sensors

import lrr_jax as lrr
from experiments import datasets, series
from lrr_jax.model.learners.temporal import ensemble
from lrr_jax.sklearn import LowRankImputer

NINETY = 1.645  # deviations
FULL = sensors(480)
PAST, LATER = FULL[:400], FULL[400:]
GAPS = np.random.default_rng(0).random(PAST.shape) < 0.15
GAPS[100:130, 0] = GAPS[200:220] = True
TABLE = PAST.mask(GAPS)


@functools.cache
def fitted(dated=True):
    return lrr.fit(TABLE if dated else TABLE.to_numpy())


def error(filled, truth=PAST, gaps=GAPS):
    return rms((np.asarray(filled, float) - truth.to_numpy())[gaps])


def deviations(model):
    return model.predict(TABLE.index.to_numpy()[:, None], TABLE.columns, return_std=True)[1]


@pytest.mark.parametrize("dated", [True, False])
def test_time_and_period_are_found_and_beat_lines_and_independent_rows(dated):
    model = fitted(dated)
    assert (model.ordered, model.period) == (True, 24)
    assert f"rows in time {'by the index' if dated else 'as given'} with period 24" in repr(model)
    assert_array_equal(np.asarray(model.complete())[~GAPS], PAST.to_numpy()[~GAPS])
    independent = lrr.fit(TABLE, ordered=False)
    assert (independent.ordered, independent.period) == (False, None)
    rivals = independent.complete(), TABLE.interpolate(limit_direction="both")
    assert error(model.complete()) < 0.7 * min(map(error, rivals))


def test_intervals_are_honest_and_widen_inside_a_long_gap():
    spread = deviations(fitted())
    inside = np.abs(fitted().complete() - PAST).to_numpy() < NINETY * spread
    assert 0.84 < inside[GAPS].mean() < 0.96
    assert (spread[209] > 1.3 * spread[200]).all()
    assert (spread[209] > 1.3 * spread[219]).all()


@pytest.mark.parametrize("by", [None, "a"])
def test_rows_in_no_order_or_merely_sorted_lose_nothing(by):
    rows = np.random.default_rng(0).permutation(400) if by is None else PAST[by].argsort()
    table, truth = (x.iloc[rows].reset_index(drop=True) for x in (TABLE, PAST))
    model, plain = lrr.fit(table), lrr.fit(table, ordered=False)
    assert by or not model.ordered
    assert error(model.complete(), truth, GAPS[rows]) <= error(plain.complete(), truth, GAPS[rows])


def test_unsorted_dates_in_a_column_give_the_same_fills():
    shuffled = TABLE.rename_axis("when").reset_index().sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="kept as they are"):
        model = lrr.fit(shuffled)
    assert "by 'when' with period 24" in repr(model)
    filled = model.complete().sort_index().drop(columns="when")
    assert error(filled) < 1.05 * error(fitted().complete())


def test_rows_that_are_lacking_repeated_or_undated_keep_the_phase():
    rows = np.sort(np.r_[:50, 57:400, 300:305])
    table = TABLE.iloc[rows].set_axis(TABLE.index[rows].where(np.arange(len(rows)) != 20))
    model = lrr.fit(table)
    assert model.period == 24
    assert error(model.complete(), PAST.iloc[rows], GAPS[rows]) < 1.15 * error(fitted().complete())


def test_a_lone_series_is_filled():
    lone, truth = TABLE[["a"]], PAST[["a"]]
    lines = lone.interpolate(limit_direction="both")
    model = lrr.fit(lone)
    assert error(model.complete(), truth, GAPS[:, :1]) < 0.7 * error(lines, truth, GAPS[:, :1])
    assert_array_equal(lrr.fit(lone.a).complete(), model.complete())


def test_kinds_of_column_keep_their_values():
    state = pd.Series(np.where(np.arange(400) // 40 % 2, "on", "off"), PAST.index)
    full = PAST.assign(e=np.exp(PAST.e / 3).round().astype("Int64"), f=state.astype("category"))
    model = lrr.fit(full.mask(GAPS))
    assert model.ordered
    for filled in (model.complete(), *model.sample(1)):
        assert filled.dtypes.equals(full.dtypes)
        assert filled.notna().all(axis=None)
        assert filled.e.min() >= 0
        assert (filled.f == full.f)[GAPS[:, 5]].mean() > 0.7


def test_draws_are_paths_with_the_predicted_spread():
    model = fitted()
    z = (np.array(model.sample(30)) - model.complete().to_numpy()) / deviations(model)
    assert (z[:, ~GAPS] == 0).all()
    assert rms(z[:, GAPS]) == pytest.approx(1, abs=0.12)
    assert np.mean(z[:, 205:214] * z[:, 206:215]) > 0.6


@pytest.mark.parametrize("dated", [True, False])
def test_transform_goes_on_from_the_fitted_rows_and_forecasts(dated):
    gaps = np.random.default_rng(1).random(LATER.shape) < 0.2
    gaps[0] = gaps[-24:] = True
    later = LATER.mask(gaps)
    filled = np.asarray(fitted(dated).transform(later if dated else later.to_numpy()))
    errors, held = filled - LATER.to_numpy(), later.ffill().to_numpy() - LATER.to_numpy()
    assert rms(errors[:-24][gaps[:-24]]) < 0.6
    assert rms(errors[-24:]) < 0.7 * rms(held[-24:])
    assert rms(errors[0]) < 0.7
    assert_array_equal(fitted(dated).transform(TABLE.to_numpy()), fitted(dated).complete())


def test_undated_rows_find_their_phase_or_stand_alone():
    model, gaps = fitted(False), np.random.default_rng(1).random((69, 6)) < 0.2
    assert error(model.transform(LATER[11:].mask(gaps).to_numpy()), LATER[11:], gaps) < 0.6
    shuffled = LATER[11:].sample(frac=1, random_state=0).mask(gaps).to_numpy()
    for rows in (shuffled, shuffled[:8]):
        assert_allclose(model.transform(rows), model.transform(rows[::-1])[::-1])


def test_a_long_table_is_smoothed_in_windows(monkeypatch):
    model, table = fitted(), FULL.mask(np.random.default_rng(2).random(FULL.shape) < 0.2)
    whole = model.transform(table)
    monkeypatch.setattr(ensemble, "max_steps", lambda _: 200)
    assert_allclose(model.transform(table), whole, atol=0.02)


def test_a_saved_model_answers_as_before(tmp_path):
    model, later = fitted(), LATER.mask(GAPS[:80])
    model.save(tmp_path / "model")
    for loaded in (lrr.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert repr(loaded) == repr(model)
        for ask in (lambda m: m.complete(), lambda m: m.transform(later), lambda m: m.sample(1)[0]):
            assert_frame_equal(ask(loaded), ask(model), check_exact=True, check_freq=False)


def test_the_imputer_uses_time_only_when_told():
    assert not LowRankImputer().fit(TABLE).model_.ordered
    assert error(LowRankImputer(ordered=True).fit_transform(TABLE)) == error(fitted().complete())


def test_an_exact_fit_keeps_its_cells_and_gains_its_empty_rows():
    truth = PAST.iloc[:, :2] @ pd.DataFrame(np.arange(12.0).reshape(2, 6) % 5, ["a", "b"])
    gaps = np.arange(400)[:, None] % 7 == np.arange(6)
    assert error(lrr.fit(truth.mask(gaps)).complete(), truth, gaps) < 1e-4
    empty = np.zeros_like(gaps)
    empty[50::50] = True
    filled = lrr.fit(truth.mask(gaps | empty)).complete()
    assert error(filled, truth, gaps & ~empty) < 1e-3
    assert error(filled, truth, empty) < 0.4 * truth.std().mean()


@pytest.mark.parametrize(
    "table",
    [[[1.0], [np.nan], [3.0]], [[1.0, 2.0], [np.nan, 5.0]], [[1.0, 1.0], [0.0, np.nan]] * 10],
    ids=["three steps", "two steps", "answers"],
)
def test_time_can_be_asked_for_on_any_table(table):
    model = lrr.fit(np.array(table), ordered=True)
    assert model.ordered
    assert np.isfinite([model.complete(), *model.sample(1)]).all()


def test_ordered_is_checked():
    with pytest.raises(ValueError, match="ordered must be True, False or None"):
        lrr.fit(TABLE, ordered="yes")


@pytest.mark.slow
def test_hangzhou(data_dir):
    found = series.ours(datasets.SERIES["Hangzhou, at random"](data_dir, 0))
    assert (found["period"], found["error"] <= 26) == (108, True)
    assert 0.85 <= found["coverage"] <= 0.95


def test_a_forecast_is_the_same_in_any_zone():
    model = lrr.fit(TABLE.tz_localize("Asia/Tokyo"))
    later = (np.nan * LATER).tz_localize("Asia/Tokyo")
    assert_array_equal(model.transform(later.tz_convert("America/Lima")), model.transform(later))
