"""The scikit-learn imputer."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from pandas.testing import assert_frame_equal
from tables import draw, frame, rms, survey

pytest.importorskip("sklearn")

from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import lrr_jax as lrr
from lrr_jax.sklearn import LowRankImputer


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the zeros in a", "ignore:the sparse matrix holds no NaN")
@parametrize_with_checks([LowRankImputer()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_fills_a_mixed_frame_as_fit_does():
    (table, _), (new, _), options = survey(), survey(1), {"bounds": {"celsius": (0, None)}}
    model, imputer = lrr.fit(table, **options), LowRankImputer(**options)
    assert_frame_equal(imputer.fit_transform(table), model.complete(), check_exact=True)
    assert_frame_equal(imputer.transform(new), model.transform(new), check_exact=True)


def test_in_a_pipeline_with_frames():
    table, _, truth = draw()
    data, target = frame(table).rename(columns=str), truth[:, 0] - truth[:, 1]
    ours, means = (
        make_pipeline(imputer, Ridge(100))
        .set_output(transform="pandas")
        .fit(data[:80], target[:80])
        for imputer in (LowRankImputer(), SimpleImputer())
    )
    filled = ours[0].transform(data[80:])
    assert filled.where(data.notna()).equals(data[80:].rename_axis(columns=None))
    errors = [rms(pipeline.predict(data[80:]) - target[80:]) for pipeline in (ours, means)]
    assert errors[0] < errors[1] / 2


def test_an_empty_column_is_kept_and_a_mask_is_honoured():
    table = draw()[0]
    table[:, 5] = np.nan
    filled = LowRankImputer().fit_transform(table)
    assert np.isfinite(filled).all()
    masked = np.ma.array(np.nan_to_num(table), mask=np.isnan(table))
    np.testing.assert_array_equal(LowRankImputer().fit_transform(masked), filled)


def test_unstored_cells_are_zeros_where_nan_marks_the_gaps():
    table = np.maximum(draw(share=0.9)[0][:, :6], 0)
    sparse, expected = scipy.sparse.csr_array(table), LowRankImputer().fit_transform(table)
    imputer = LowRankImputer()
    np.testing.assert_array_equal(imputer.fit_transform(sparse), expected)
    whole = ~np.isnan(table).any(1)  # new rows may well have no gap
    np.testing.assert_array_equal(imputer.transform(sparse[whole]), table[whole])


def test_without_nan_unstored_cells_are_gaps_with_a_warning_or_as_asked():
    table = draw()[0]
    sparse = scipy.sparse.csr_array(np.nan_to_num(table))
    with pytest.warns(UserWarning, match='pass unstored="zeros"'):
        filled = LowRankImputer().fit_transform(sparse)
    assert filled.all()
    np.testing.assert_array_equal(LowRankImputer(unstored="gaps").fit_transform(sparse), filled)
    as_zeros = LowRankImputer(1, unstored="zeros").fit_transform(sparse)
    np.testing.assert_array_equal(as_zeros, np.nan_to_num(table))
    with pytest.raises(ValueError, match="unstored"):
        LowRankImputer(unstored="zero").fit(sparse)


def test_ids_names_and_dates_get_their_usual_value():
    days, names = pd.date_range("2020", periods=240), ["a", "a", *map("b{}".format, range(238))]
    table = survey()[0].assign(id=np.arange(240), day=days, name=names)
    with pytest.warns(UserWarning, match="kept as they are"):
        imputer = LowRankImputer().fit(table)
    with pytest.warns(UserWarning, match="'id', 'day'.* 'name' looked like ids"):
        filled = imputer.transform(table[:3].reindex(["p1", "p2", "new"]))
    assert not filled.isna().any(axis=None)
    assert filled.loc["new", ["id", "day", "name"]].tolist() == [120, days[120], "a"]
