"""Pickles made by earlier versions from synthetic data, with the answers that they gave there."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lrr_jax as lrr


def unpickled(name, version="0.1.0"):
    path = Path(__file__).parents[1] / "fixtures" / f"{name}-{version}.pickle"
    return pickle.loads(path.read_bytes())


@pytest.fixture
def saved():
    pytest.importorskip("sklearn")
    return unpickled("imputer")


def test_an_imputer_fills_as_it_did(saved):
    assert_allclose(saved["imputer"].transform(saved["new_rows"]), saved["filled"], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")  # from another scikit-learn
def test_a_pipeline_transforms_as_it_did():
    pytest.importorskip("sklearn")
    saved = unpickled("pipeline")
    assert_allclose(saved["pipeline"].transform(saved["new_rows"]), saved["output"], rtol=1e-9)


def test_labelled_answers_and_their_model_give_the_same_chances():
    pytest.importorskip("pandas", minversion="3", reason="it holds a text type of pandas 3")
    saved = unpickled("answers")
    for model in (saved["model"], lrr.fit(saved["entries"], 2)):
        assert_allclose(model.predict_proba(*saved["asked"]), saved["chances"], rtol=1e-6)
        assert model.transform(saved["new_row"]).to_numpy().tolist() == saved["filled"]


def test_its_model_answers_saves_and_starts_a_fit(saved, tmp_path):
    model = saved["imputer"].model_
    model.save(tmp_path / "model")
    for same in (model, lrr.load(tmp_path / "model")):
        assert repr(same) == saved["summary"]
        assert_allclose(same.complete(), saved["completed"], rtol=1e-9)
        assert_allclose(same.predict([0, 1, 99], [2, 3, 0], return_std=True), saved["predicted"])
    assert lrr.fit(model._dataset.entries, 2, start=model).iterations < model.iterations


def test_a_posterior_becomes_a_present_one():
    saved = unpickled("posterior")
    posterior = jax.jit(lambda pytree: pytree)(saved["posterior"])
    assert type(posterior) is lrr.Posterior
    assert (posterior.status, posterior.sweeps) == (saved["status"], saved["sweeps"])
    assert_allclose(posterior.factors.matrix(), saved["matrix"], atol=1e-5)
    np.testing.assert_array_equal(posterior.noise, saved["noise"])


def test_problems_of_version_0_2_have_the_same_loss_and_gain():
    saved = unpickled("problems", "0.2.0")
    factors = saved["u"], saved["u"]
    assert_allclose([lrr.loss(x, factors) for x in saved["problems"]], saved["losses"], rtol=1e-5)
    assert_allclose([x.operator.gain for x in saved["problems"]], saved["gains"], rtol=1e-5)
