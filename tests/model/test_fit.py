"""What `fit` learns: rank, noise, uncertainty and the values themselves."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import expit, logit
from tables import SHAPE, answers, draw, frame, rms, triples

import lrr_jax as lrr
from experiments import accuracy, datasets
from lrr_jax.model.engine import rank_search
from lrr_jax.model.learners import svrg


@pytest.mark.parametrize(("seed", "condition"), [(0, 1), (1, 10), (2, 100), (3, 1000)])
def test_noiseless_input_comes_back_exact(seed, condition):
    table, _, truth = draw(seed, noise=0, condition=condition)
    model = lrr.fit(table)
    assert (model.rank, model.status) == (3, lrr.Status.CONVERGED)
    assert np.abs(model.complete() - truth).max() < 1e-6


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.01), (1, 0.1), (2, 0.5), (3, 1.0)])
def test_rank_noise_and_intervals_come_from_the_data(seed, noise):
    table, full, _ = draw(seed, noise=noise)
    rng = np.random.default_rng(seed + 50)
    biases = 7 + rng.standard_normal((SHAPE[0], 1)) + rng.standard_normal(SHAPE[1])
    model, gaps = lrr.fit(table + biases), np.nonzero(np.isnan(table))
    values, deviations = model.predict(*gaps, return_std=True)
    assert model.rank == 3
    assert model.noise == pytest.approx(noise, rel=0.1)
    assert 0.87 <= np.mean(np.abs(values - (full + biases)[gaps]) < 1.645 * deviations) <= 0.93


@pytest.mark.parametrize("method", ["variational", "svrg"])
def test_pure_noise_has_rank_zero(method):
    model = lrr.fit(draw(rank=0, noise=1)[0], method=method)
    assert model.rank == 0
    assert model.factors[0].shape == (SHAPE[0], 0)
    assert rms(model.predict(*np.indices(SHAPE))) < 0.15


def test_room_grows_when_every_component_is_used():
    table, _, truth = draw(rank=22, share=0.98)
    model = lrr.fit(table)
    assert model.rank == 22
    assert rms(model.predict(*np.indices(SHAPE)) - truth) < 0.3
    assert lrr.fit(table, 20).rank == 20


def test_columns_in_mixed_units_each_get_their_own_noise():
    table, _, truth = draw()
    units = np.geomspace(1e-3, 1e5, SHAPE[1])
    model = lrr.fit((table + 100) * units)
    assert rms(model.predict(*np.indices(SHAPE)) / units - 100 - truth) < 0.16
    np.testing.assert_allclose(model.column_noise / units, 0.3, rtol=0.6)
    assert "by column" in repr(model)
    assert "by column" not in repr(lrr.fit(table * units, units="shared", max_sweeps=2))


def test_answers_give_probabilities():
    table, odds = answers()
    model, cells = lrr.fit(table), np.indices(SHAPE)
    chances = model.predict_proba(*cells)
    assert (model.binary, model.rank, model.noise) == (True, 2, None)
    assert np.abs(chances - expit(odds)).mean() < 0.1
    likelier, deviations = model.predict(*cells, return_std=True)
    np.testing.assert_array_equal(likelier, chances > 0.5)
    np.testing.assert_allclose(deviations, np.sqrt(chances * (1 - chances)))


def test_the_seed_decides_the_model():
    first, again, other = (lrr.fit(draw()[0], seed=seed).complete() for seed in (5, 5, 6))
    np.testing.assert_array_equal(first, again)
    assert 0 < rms(first - other) < 0.02


@pytest.mark.slow
def test_svrg_fits_numbers_and_answers():
    table, _, truth = draw()
    model = lrr.fit(table, method="svrg")
    assert "SVRG" in repr(model)
    assert rms(model.complete() - lrr.fit(table).complete()) > 1e-5
    assert rms(model.predict(*np.indices(SHAPE)) - truth) < 0.15
    exact = lrr.fit(draw(noise=0)[0], method="svrg")
    assert np.abs(exact.complete() - truth).max() < 1e-6
    table, odds = answers()
    chances = lrr.fit(table, method="svrg").predict_proba(*np.indices(SHAPE))
    assert np.abs(chances - expit(odds)).mean() < 0.1


@pytest.mark.slow
def test_svrg_beats_the_biases_on_sparse_ratings(data_dir):
    split = datasets.DATASETS["MovieTweetings"](data_dir, 0)
    model = lrr.fit(accuracy.sparse(split), method="svrg")
    assert model.rank > 0
    assert accuracy.error(split, model.predict(*split.test[:2])) < 1.54


def test_only_a_component_stronger_than_the_posterior_mean_is_shrunk():
    model = lrr.fit(draw()[0])
    guide = model._low_rank.estimate.principal(3)
    fitted = svrg._with_means(guide, guide.rows.mean * [[1, 1, 4, 1, 1]], guide.cols.mean)
    weak = svrg._with_means(guide, guide.rows.mean * [[1, 1, 0.5, 1, 1]], guide.cols.mean)
    for given, expected in ((fitted, guide), (weak, weak)):
        shrunk = svrg._shrink(given, guide, model._dataset.entries.counts)
        np.testing.assert_allclose(
            *(x.rows.mean @ x.cols.mean.T for x in (shrunk, expected)), atol=1e-9
        )


def test_a_run_that_breaks_down_is_repeated_with_plain_steps(monkeypatch):
    table, odds = answers()
    monkeypatch.setattr(rank_search, "RELAXATION", 50.0)
    model = lrr.fit(table)
    assert (model.rank, model.status) == (2, lrr.Status.CONVERGED)
    assert np.abs(model.predict_proba(*np.indices(SHAPE)) - expit(odds)).mean() < 0.1


def test_real_answers_on_which_relaxed_steps_break_down(data_dir):
    split = datasets.DATASETS["FilmTrust"](data_dir, 0)
    model = lrr.fit((*split.train[:2], split.train.values > 3))
    chances = model.predict_proba(*split.test[:2])
    assert -np.log(np.where(split.test.values > 3, chances, 1 - chances)).mean() < 0.59


@pytest.mark.parametrize(
    ("units", "rank"), [(1, None), (np.geomspace(1, 1e4, SHAPE[1]), 6)], ids=["shared", "mixed"]
)
def test_a_warm_start_matches_labels_and_saves_sweeps(units, rank):
    table, _, truth = draw()
    data = frame(table * units)
    cold = lrr.fit(data, rank)
    assert lrr.fit(data.iloc[::-1, ::-1], rank, start=cold).iterations <= cold.iterations / 2
    early = lrr.fit(data.iloc[:4:-1, :2:-1], rank)
    errors = [
        rms(lrr.fit(data, 6, start=start, max_sweeps=1).complete().to_numpy() / units - truth)
        for start in (early, None)
    ]
    final = rms(cold.complete().to_numpy() / units - truth)
    assert errors[0] - final < 0.2 * (errors[1] - final)


def test_a_warm_start_still_finds_what_the_old_model_lacks():
    old = lrr.fit(draw(1, rank=1)[0])
    assert (old.rank, lrr.fit(draw()[0], start=old).rank) == (1, 3)
    with pytest.raises(ValueError, match="fitted to numbers, and the data are yes/no"):
        lrr.fit(answers()[0], start=old)
    with pytest.raises(ValueError, match="no column label in common"):
        lrr.fit(pd.DataFrame(draw()[0]).rename(columns=lambda x: x + 1000), start=old)


def test_progress_and_the_reason_for_stopping(capsys):
    quiet = lrr.fit(draw()[0], max_sweeps=4)
    assert capsys.readouterr().err == ""
    assert "out of budget after 4 sweeps" in repr(quiet)
    shown = lrr.fit(draw()[0], progress=True)
    assert f"{shown.iterations} sweeps" in capsys.readouterr().err
    assert f"rank 3, noise {shown.noise:.3g}, converged" in repr(shown)


def test_a_huge_sparse_matrix_fits_and_ranks_but_is_not_made_dense():
    rng = np.random.default_rng(0)
    rows, cols = np.divmod(rng.choice(10**10, 200_000, replace=False), 10**5)
    matrix = scipy.sparse.coo_array((rng.standard_normal(200_000), (rows, cols)), (10**5, 10**5))
    with pytest.warns(UserWarning, match="disconnected"):
        model = lrr.fit(matrix, max_sweeps=3)
    assert len(model.top_k(np.arange(50), 10)) == 500
    with pytest.raises(ValueError, match=r"100,000 x 100,000 .* 80 GB"):
        model.complete()


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("MovieTweetings", 1.505),
        ("FilmTrust", 0.789),
        ("Jester", 3.98),
        ("Air Quality", 0.135),
        ("Senate", 0.192),
    ],
)
@pytest.mark.slow
def test_real_data(data_dir, name, target):
    split = datasets.DATASETS[name](data_dir, 0)
    model, at = lrr.fit(accuracy.sparse(split)), split.test[:2]
    predictions = logit(model.predict_proba(*at)) if model.binary else model.predict(*at)
    assert accuracy.error(split, predictions) <= target


def test_every_container_gives_the_same_model():
    table = draw()[0]
    rows, cols, values = triples(table)
    order = np.random.default_rng(0).permutation(len(values))
    expected = lrr.fit(table).complete()
    for data in (
        frame(table),
        frame(table).astype("Float64"),
        table.tolist(),
        np.ma.array(np.nan_to_num(table, nan=np.inf), mask=np.isnan(table)),
        scipy.sparse.csc_matrix((values, (rows, cols))),
        (rows[order], cols[order], values[order]),
    ):
        np.testing.assert_allclose(np.array(lrr.fit(data).complete(), float), expected, atol=1e-9)
