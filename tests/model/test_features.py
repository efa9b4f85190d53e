"""Side features, the pattern of who rated what, and each row's own noise."""

from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from audiences import audience
from numpy.testing import assert_allclose, assert_array_equal
from tables import rms

import lrr_jax as lrr
from experiments import datasets, recommenders
from lrr_jax.data.convert import to_entries
from lrr_jax.data.features import as_features, match_features
from lrr_jax.model.families.normal import Numbers
from lrr_jax.model.families.scaling import Scaling, choose_scaling
from lrr_jax.model.learners.features.encoding import design_of

PEOPLE = audience()
OLD_USERS, NEW_USERS = PEOPLE.users.index[:-20], PEOPLE.users.index[-20:]
OLD_FILMS, NEW_FILMS = PEOPLE.films.index[:-20], PEOPLE.films.index[-20:]
FEATURES = {"row_features": PEOPLE.users, "col_features": PEOPLE.films}


@pytest.fixture(scope="module")
def plain():
    return lrr.fit(PEOPLE.ratings)


@pytest.fixture(scope="module")
def model():
    return lrr.fit(PEOPLE.ratings, row_features=PEOPLE.users[::-1], col_features=PEOPLE.films)


def grid(model, users, films, **options):
    return model.predict(np.array(users)[:, None], np.array(films), **options)


def error(model, users, films):
    return rms(grid(model, users, films) - PEOPLE.truth.loc[users, films].to_numpy())


@pytest.mark.parametrize("users", [OLD_USERS, NEW_USERS], ids=["old users", "new users"])
@pytest.mark.parametrize("films", [OLD_FILMS, NEW_FILMS], ids=["old films", "new films"])
def test_features_help_with_and_without_ratings(plain, model, users, films):
    assert error(model, users, films) < 0.85 * error(plain, users, films)
    assert model.known(users[0], films[0])


def test_labels_that_come_later_are_placed_as_those_of_the_fit(model):
    old = {"row_features": PEOPLE.users[:-20], "col_features": PEOPLE.films[:-20]}
    earlier = lrr.fit(PEOPLE.ratings, **old)
    assert not earlier.known(OLD_USERS[0], NEW_FILMS[0])
    later, everyone = earlier.with_features(**FEATURES), (PEOPLE.users.index, PEOPLE.films.index)
    assert_allclose(*(grid(x, *everyone, return_std=True) for x in (later, model)), rtol=1e-6)
    assert set(later.top_k(OLD_USERS[0], 200).column) >= set(NEW_FILMS)


def test_intervals_follow_each_users_noise_and_cover_new_films(model):
    _, deviations = grid(model, OLD_USERS, OLD_FILMS, return_std=True)
    is_erratic = PEOPLE.noise[:-20] > 0.5
    assert deviations[is_erratic].mean() > 1.05 * deviations[~is_erratic].mean()
    values, deviations = grid(model, OLD_USERS, NEW_FILMS, return_std=True)
    noise = PEOPLE.noise[:-20, None] * np.random.default_rng(1).normal(size=values.shape)
    errors = values - PEOPLE.truth.loc[OLD_USERS, NEW_FILMS].to_numpy() + noise
    assert 0.83 < np.mean(np.abs(errors) < 1.645 * deviations) < 0.96


def test_a_fitted_user_who_comes_again_gets_the_same_predictions(model):
    again = model.fold_in(PEOPLE.ratings, row_features=PEOPLE.users)
    blind = model.fold_in(PEOPLE.ratings)
    fitted, *placed = (grid(x, again.row_labels, OLD_FILMS) for x in (model, again, blind))
    assert rms(placed[0] - fitted) < 0.08 < rms(placed[1] - fitted)
    filled = model.transform(PEOPLE.ratings, row_features=PEOPLE.users)
    assert_array_equal(filled, again.complete())


def test_useless_features_cost_little(plain):
    rng = np.random.default_rng(0)
    junk = {k: pd.DataFrame(rng.normal(size=(len(x), 4)), x.index) for k, x in FEATURES.items()}
    errors = [error(x, OLD_USERS, OLD_FILMS) for x in (lrr.fit(PEOPLE.ratings, **junk), plain)]
    assert np.hypot(errors[0], rms(PEOPLE.noise)) < 1.01 * np.hypot(errors[1], rms(PEOPLE.noise))


def test_a_table_keeps_its_shape_and_takes_arrays_by_position(model):
    table = pd.Series(PEOPLE.ratings[2], list(PEOPLE.ratings[:2])).unstack()
    users = PEOPLE.users.loc[table.index].to_numpy()
    fitted = lrr.fit(table, row_features=users, col_features=PEOPLE.films)
    assert fitted.complete().shape == fitted.transform(table.to_numpy()).shape == table.shape
    later = lrr.fit(table, row_features=users, col_features=PEOPLE.films[:-20])
    assert later.with_features(col_features=PEOPLE.films).complete().shape == table.shape
    assert_allclose(*(grid(x, table.index, NEW_FILMS) for x in (fitted, model)), rtol=1e-5)


def test_answers_take_features_too():
    users, films, values = PEOPLE.ratings
    fitted = lrr.fit((users, films, values > 11), **FEATURES)
    right = grid(fitted, OLD_USERS, NEW_FILMS) == (PEOPLE.truth.loc[OLD_USERS, NEW_FILMS] > 11)
    assert right.mean(axis=None) > 0.75


def test_a_start_keeps_what_was_switched_on(model):
    again = lrr.fit(PEOPLE.ratings, start=model, **FEATURES)
    assert again.iterations < model.iterations
    assert error(again, OLD_USERS, NEW_FILMS) < 1.05 * error(model, OLD_USERS, NEW_FILMS)


def test_a_saved_model_still_places_newcomers(model, tmp_path):
    model.save(tmp_path / "m.lrr")
    film = pd.DataFrame({"genres": [["Comedy", "Opera"]], "year": [None]}, [7])
    both = [x.with_features(col_features=film) for x in (model, lrr.load(tmp_path / "m.lrr"))]
    assert_array_equal(*(grid(x, PEOPLE.users.index, [7, 1000], return_std=True) for x in both))
    assert_array_equal(*(x.transform(PEOPLE.ratings, row_features=PEOPLE.users) for x in both))


@pytest.mark.parametrize(
    ("column", "width"),
    [
        (["a|b", "b | a", "a", "c|b", None, "a|d"], 2),
        ([["a", "b"], ("a",), {"b", "c"}, [], None, np.array(["c"])], 3),
        (["The Big Sleep", "Big Fish", "the Fly", "Up", "Jaws", "Alien 3"], 2),
        (pd.Categorical([1, 2, 1, 2, None, 3]), 2),
        ([True, False, None, True, True, False], 1),
        (pd.to_datetime(["2020", "2021", "2023", None, "2020", "2021"], utc=True), 5),
        (1e200 * np.array([1, 2, 3, np.nan, 2, 1]), 5),
    ],
)
def test_each_kind_of_feature_gives_centred_blocks_of_mean_square_one(column, width):
    design = design_of(pd.DataFrame({"x": column}), pd.RangeIndex(6), "features")
    assert design.regressors.shape == (6, width)
    assert_allclose(design.regressors.mean(0), 0, atol=1e-6)
    for block in np.unique(design.blocks):
        assert rms(design.regressors[:, design.blocks == block]) == pytest.approx(1)


@pytest.mark.parametrize(
    "spelled",
    [
        str,
        Decimal,
        lambda x: {"x": x},
        lambda x: np.array([x]),
        lambda x: (pd.Timestamp(0) + pd.Timedelta(days=2 * x)).date(),
        lambda x: str(pd.Timestamp(0) + pd.Timedelta(days=2 * x)),
        lambda x: pd.Period("2020-01-01") + int(2 * x),
    ],
    ids=["text", "decimal", "record", "vector", "date", "date as text", "period"],
)
def test_a_quantity_is_not_taken_for_a_label_whatever_holds_it(spelled):
    values = np.arange(40) ** 2 + 0.5
    found, expected = (
        design_of(as_features(x, "features"), pd.RangeIndex(40), "features").regressors
        for x in (dict(enumerate(map(spelled, values.tolist()))), values)
    )
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("ids", [[1, 2, 3, 4], [2, 0, 3, 1]])
def test_line_numbers_do_not_pass_for_ids_that_fit_as_well(ids):
    frame, labels = pd.DataFrame({"id": ids}), pd.Index([1, 2, 3])
    with pytest.raises(ValueError, match="set_index"):
        match_features(frame, "features", labels, by_position=False)
    match_features(frame.rename_axis("film"), "features", labels, by_position=False)


def test_a_new_column_gets_the_shared_unit_or_a_warning(model):
    u, v = np.random.default_rng(0).normal(size=(2, 60))
    quiet, mixed = (to_entries(np.outer(u, x)) for x in (v, 10**v))
    assert choose_scaling(quiet, 1, "auto").mixed
    assert not choose_scaling(quiet, 1, "auto", prefer_shared=True).mixed
    assert choose_scaling(mixed, 1, "auto", prefer_shared=True).mixed
    by_column = lrr.Model(
        replace(model._predictor, family=Numbers(Scaling(np.zeros(121), np.ones(121))))
    )
    with pytest.warns(UserWarning, match="scale of 1100, which has no values, are only guessed"):
        by_column.with_features(col_features=PEOPLE.films)


def test_a_wide_block_keeps_its_principal_components():
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(400, 3))
    frame = pd.DataFrame(hidden @ rng.normal(size=(3, 200)) + 0.1 * rng.normal(size=(400, 200)))
    x = design_of(frame, frame.index, "features").regressors
    assert x.shape[1] < 200
    assert rms(x @ np.linalg.lstsq(x, hidden)[0] - (hidden - hidden.mean(0))) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"col_features": PEOPLE.films.rename(str)}, "no label of the data, such as 1000"),
        ({"col_features": PEOPLE.films.reset_index()}, r"use set_index\('index'\)"),
        (
            {"row_features": pd.concat([PEOPLE.users] * 2)},
            "more than one line for the label 'u000'",
        ),
        ({"row_features": PEOPLE.users.assign(age=np.inf)}, "'age' has an infinite value"),
        ({"row_features": PEOPLE.users.assign(age=1e308)}, "'age' has a value beyond"),
        ({"row_features": np.zeros((2, 2, 2))}, "1 or 2 dimensions"),
        ({"row_features": PEOPLE.users, "ordered": True}, "ordered cannot be used with features"),
    ],
)
def test_bad_features_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lrr.fit(PEOPLE.ratings, **options)


def test_later_features_must_be_those_of_the_fit(plain, model):
    with pytest.raises(ValueError, match="fitted with no col_features"):
        plain.with_features(col_features=PEOPLE.films)
    with pytest.raises(ValueError, match="lacks the column 'genres'"):
        model.with_features(col_features=PEOPLE.films[["year"]])
    with pytest.raises(ValueError, match="'year' held numbers"):
        model.with_features(col_features=PEOPLE.films.assign(year="old"))
    with pytest.raises(ValueError, match="indexed by the new labels"):
        model.with_features(col_features=[[1999, "Drama"]])
    with pytest.raises(TypeError, match="not a path"):
        model.with_features(col_features=Path("films.csv"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target"), [("MovieTweetings, with features", 1.494), ("Flixster", 0.872)]
)
def test_real_data(data_dir, name, target):
    assert recommenders.our_ratings(*datasets.RATINGS[name](data_dir, 0))["error"] <= target
