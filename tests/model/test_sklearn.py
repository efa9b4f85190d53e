"""The scikit-learn imputer."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from tables import draw, frame, rms, survey

pytest.importorskip("sklearn")

from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import lrr_jax as lrr
from lrr_jax.sklearn import LowRankImputer


@pytest.mark.filterwarnings("ignore:the zeros in a")
@parametrize_with_checks([LowRankImputer(rank=1)])  # one rank, so that few programs compile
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
