"""Frames with columns of every kind."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from tables import answers, draw, rms, survey

import lrr_jax as lrr

TABLE, FULL = survey()
GAPS = TABLE.isna()
NUMBERS, LEVELS = ["celsius", "income", "visits", "mood"], ["smoker", "town"]


@pytest.fixture(scope="module")
def model():
    return lrr.fit(TABLE)


def test_each_kind_is_detected(model):
    assert model.kinds.tolist() == ["number", "amount", "count", "yes/no", "ordered", "category"]
    assert "1 category" in repr(model)


def test_the_frame_keeps_its_types_and_its_observed_cells(model):
    filled = model.complete()
    assert filled.notna().all(axis=None)
    assert_frame_equal(filled.mask(GAPS), TABLE, check_exact=True)
    assert filled.income.min() > 0
    assert filled.visits.min() >= 0
    assert set(filled.mood) == {1, 2, 3, 4, 5}


def test_every_column_is_filled_better_than_by_its_mean_or_commonest_value(model):
    filled = model.complete(means=True)
    for name in NUMBERS:
        truth, guess = (x[name][GAPS[name]].to_numpy(float) for x in (FULL, filled))
        assert rms(guess - truth) < 0.9 * rms(TABLE[name].mean() - truth)
    for name in LEVELS:
        truth, guess = (x[name][GAPS[name]] for x in (FULL, model.complete()))
        assert (guess != truth).mean() < 0.7 * (TABLE[name].mode()[0] != truth).mean()


def test_predict_and_the_option_give_means(model):
    rows = TABLE.index[GAPS.mood]
    means = model.complete(means=True)
    assert_allclose(means.mood[rows], model.predict(rows, "mood"))
    assert_allclose(means.mood[rows].round(), model.complete().mood[rows].astype(float))
    assert (means.mood[rows] % 1 != 0).all()
    rows = TABLE.index[GAPS.smoker]
    assert_allclose(means.smoker[rows], model.predict_proba(rows, "smoker"))
    assert_series_equal(means.town, model.complete().town)


@pytest.mark.parametrize("name", ["town", "smoker", "mood"])
def test_probabilities_sum_to_one_and_beat_the_shares(model, name):
    rows = TABLE.index[GAPS[name]]
    chances = model.probabilities(rows, name)
    assert_allclose(chances.sum(axis=1), 1)
    truth = FULL[name][rows].tolist()
    ours = [chances.loc[row, level] for row, level in zip(rows, truth, strict=True)]
    shares = TABLE[name].value_counts(normalize=True)
    assert np.mean(np.log(ours)) > np.mean(np.log([shares[x] for x in truth])) + 0.1


def test_a_category_is_predicted_as_its_likeliest_word(model):
    rows = TABLE.index[GAPS.town]
    likeliest = model.probabilities(rows, "town").idxmax(axis=1).tolist()
    assert model.predict(rows, "town").tolist() == model.complete().town[rows].tolist() == likeliest
    with pytest.raises(ValueError, match="words, which have no deviation"):
        model.predict(rows, "town", return_std=True)
    with pytest.raises(ValueError, match="no levels"):
        model.probabilities(rows, "income")


def test_transform_fills_each_row_as_the_fit_did_in_any_order_of_columns(model):
    assert_frame_equal(model.transform(TABLE.iloc[:30, ::-1]), model.complete()[:30])


def test_a_category_that_is_new_stays_and_counts_as_a_gap(model):
    rows = survey(1)[0][:20]
    new, blank = (model.transform(rows.assign(town=word)) for word in ("Wem", None))
    assert (new.town == "Wem").all()
    assert blank.town.isin(FULL.town).all()
    assert_frame_equal(new.drop(columns="town"), blank.drop(columns="town"))


def test_names_ids_dates_and_text_pass_through_with_a_note(model):
    others = pd.DataFrame(
        {
            "case_id": np.arange(len(TABLE)) + 2**60,
            "name": ["Ann", "Bo", None] * (len(TABLE) // 3),
            "seen": pd.date_range("2020", periods=len(TABLE)),
            "born": [datetime.date(2000, 1, 1), None] * (len(TABLE) // 2),
            "story": [f"=line {n}" for n in range(len(TABLE))],
        },
        TABLE.index,
    )
    with pytest.warns(UserWarning, match="kept as they are.*'name', 'seen'"):
        wider = lrr.fit(TABLE.join(others))
    assert set(wider.kinds[others.columns]) == {"kept"}
    assert_frame_equal(wider.complete()[others.columns], others)
    assert_allclose(wider.complete().celsius, model.complete().celsius, atol=1)
    with pytest.raises(ValueError, match="'story' was kept"):
        wider.predict("p0", "story")


def test_other_types_come_back_as_they_were_given():
    big = pd.array([2**62 + 1 + 2**20 * x for x in FULL.mood.tolist()], "UInt64")
    table = TABLE.assign(
        celsius=TABLE.celsius.astype(np.float32),
        income=TABLE.income.astype(pd.ArrowDtype(pa.float64())),
        visits=pd.Series(big, TABLE.index).mask(GAPS.visits),
        smoker=TABLE.smoker.astype(object),
        mood=pd.Categorical.from_codes(TABLE.mood.fillna(0) - 1, list("zyxwv"), ordered=True),
        town=TABLE.town.astype("str").mask(GAPS.town),
    )
    model = lrr.fit(table)
    filled = model.complete()
    assert model.kinds.mood == "ordered"
    assert filled.notna().all(axis=None)
    assert_series_equal(filled.dtypes, table.dtypes)
    for name, column in table.items():
        assert filled[name][column.notna()].tolist() == column.dropna().tolist()


def test_kinds_and_bounds_are_given_by_column():
    table = TABLE.assign(town=TABLE.town.map({"Ely": 10, "Ayr": 90, "Rye": 20}).astype(float))
    kinds, bounds = (
        {"town": "category", "mood": "kept"},
        {"celsius": (-2, None), "income": (0, 3e4)},
    )
    filled = lrr.fit(table, kinds=kinds, bounds=bounds).complete()
    assert set(filled.town) == {10, 20, 90}
    assert_series_equal(filled.mood, TABLE.mood)
    assert filled.celsius[GAPS.celsius].min() == -2
    assert filled.income[GAPS.income].max() == 3e4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": {"town": "count"}}, "'town' holds words"),
        ({"kinds": {"celsius": "amount"}}, "no amount is negative"),
        ({"kinds": {"mood": "yes/no"}}, "5 different values"),
        ({"kinds": {"mood": "likert"}}, "must be one of"),
        ({"kinds": {"age": "count"}}, "'age', which the data lack"),
        ({"bounds": {"age": (0, 1)}}, "no column 'age'"),
        ({"bounds": ([0, 0], 1)}, "2 for 6 columns"),
    ],
)
def test_an_option_that_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lrr.fit(TABLE, **options)


def test_a_marker_that_turned_numbers_into_text_is_refused():
    with pytest.raises(ValueError, match=r"'celsius' holds numbers, and text such as '\?'"):
        lrr.fit(TABLE.assign(celsius=TABLE.celsius.astype("str").mask(GAPS.celsius, "?")))


def test_a_column_that_is_the_sum_of_others_is_filled_all_but_exactly():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(240, 5)) * [1, 3, 10, 30, 100]
    full = np.column_stack([full, full.sum(1)])
    table = full.copy()
    table[:40, -1] = np.nan
    assert rms(lrr.fit(table).complete() - full) < 0.01 * full[:, -1].std()


def test_the_biases_and_factors_add_up_to_the_predictions():
    model = lrr.fit(draw()[0] + np.arange(100)[:, None] / 10, ordered=False)
    (u, v), (rows, cols) = model.factors, model.biases
    expected = model.predict(np.arange(100)[:, None], np.arange(60))
    assert_allclose(np.add.outer(rows.to_numpy(), cols.to_numpy()) + u @ v.T, expected, atol=0.05)
    assert np.corrcoef(rows, np.arange(100))[0, 1] > 0.98


def test_the_sign_of_a_factor_does_not_depend_on_the_seed():
    first, *others = (lrr.fit(answers()[0], 2, seed=seed).factors[0][0] for seed in range(4))
    assert min(first.corr(x) for x in others) > 0.99


@pytest.mark.parametrize("ordered", [False, True])
def test_a_level_that_was_seen_once_is_not_inflated_by_being_held_out(ordered):
    rng = np.random.default_rng(0)
    table = np.hstack([rng.normal(size=(100, 2)).cumsum(0), np.eye(100, 40)[rng.permutation(100)]])
    gaps = (rng.random(table.shape) < 0.2) & (table != 1)
    model = lrr.fit(pd.DataFrame(table).mask(gaps), ordered=ordered)
    chances = model.complete(means=True).where(gaps).iloc[:, 2:]
    assert chances.median().max() < 2 / 80  # each is 1 in about 80 observed cells


@pytest.mark.parametrize("others", [["celsius", "income"], ["twin"]])
def test_a_stray_value_among_answers_is_left_out_and_kept(others, tmp_path):
    answer = (TABLE.celsius < FULL.celsius.quantile(0.7)).astype(float).mask(GAPS.visits)
    table = TABLE.assign(answer=answer, twin=1 - answer.shift())[[*others, "answer"]]
    row = table.answer.first_valid_index()
    table.loc[row, "answer"] = 7
    with pytest.warns(UserWarning, match="leaves out 1 value.* 7 at row"):
        model = lrr.fit(table)
    model.save(tmp_path / "model")
    assert model.kinds["answer"] == "yes/no"
    for filled in lrr.load(tmp_path / "model").complete(), model.sample(1)[0]:
        assert filled.answer[row] == 7
        assert filled.answer.drop(row).between(0, 1).all()
