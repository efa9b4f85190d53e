"""A family and a learner from outside the package go through `fit` and all of `Model`."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tables import SHAPE, draw, rms

import lrr_jax as lrr
from lrr_jax.model import fit as fit_module
from lrr_jax.model import plan as plan_module
from lrr_jax.model.families.family import Family, Prediction
from lrr_jax.model.learners.predictor import Refinement
from lrr_jax.model.records import record
from lrr_jax.solvers.variational.likelihoods.likelihood import Likelihood, Sites


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Poisson(Likelihood):
    def match(self, problem, mean, square):
        rate, counts, weights = (
            jnp.exp(mean + (square - mean**2) / 2),
            problem.values,
            problem.weights,
        )
        return Sites(
            weights * rate,
            weights * (rate * mean + counts - rate),
            weights @ (rate - counts * mean),
        )

    def working_values(self, problem):
        return problem.weights * jnp.log1p(problem.values), 0.0


@record("toy counts")
@dataclass(frozen=True)
class Counts(Family):
    """The latent value is the log of a Poisson rate."""

    likelihood = Poisson
    description = "counts"

    def encode(self, entries, dtype):
        return entries.values.astype(dtype)

    def predictive(self, latent, cols):
        mean = np.exp(latent.mean + latent.variance / 2)
        return Prediction(mean, np.sqrt(mean + mean**2 * np.expm1(latent.variance)))

    def loss(self, latent, held_out):
        return np.exp(latent.mean) - held_out.values * latent.mean

    def draw(self, latent, cols, rng):
        return rng.poisson(np.exp(latent.mean)).astype(float)


@record("toy column factors")
@dataclass(frozen=True, eq=False)
class Rescaled(Refinement):
    """The base's predictions times a factor for each column."""

    factors: np.ndarray

    def at(self, rows, cols):
        return Prediction(*(x * self.factors[cols] for x in self.base.at(rows, cols)))

    def given(self, new_rows):
        return replace(self, base=self.base.given(new_rows))

    def draws(self, rng):
        return (x * self.factors for x in self.base.draws(rng))


def learn_column_totals(dataset, family, base, options):
    """Make each column's predictions add up to what was observed."""
    entries = dataset.entries
    fitted = base.at(entries.rows, entries.cols).mean
    return Rescaled(
        base, np.bincount(entries.cols, entries.values) / np.bincount(entries.cols, fitted)
    )


RATES = np.exp(2 + draw(rank=2)[2] / 4)
TABLE = np.where(np.isnan(draw()[0]), np.nan, np.random.default_rng(0).poisson(RATES))
GAPS = np.isnan(TABLE)


@pytest.fixture
def with_counts(monkeypatch):
    """The line in `plan.py` that a new family needs."""
    monkeypatch.setattr(plan_module, "choose_family", lambda dataset, request: Counts())


@pytest.fixture
def with_totals(monkeypatch):
    """And the line that a new learner needs."""

    def extended(dataset, request):
        chosen = plan_module.plan(dataset, request)
        return chosen._replace(learners=[*chosen.learners, learn_column_totals])

    monkeypatch.setattr(fit_module, "plan", extended)


def test_a_new_family_predicts_and_draws_counts(with_counts):
    model = lrr.fit(TABLE, 4)
    assert (model.rank, model.noise) == (2, None)
    mean, deviation = model.predict(*np.indices(SHAPE), return_std=True)
    assert rms((mean - RATES)[GAPS]) < rms((np.nanmean(TABLE, 0) - RATES)[GAPS]) / 2
    drawn = np.array(model.sample(40))[:, GAPS]
    assert (drawn % 1 == 0).all()
    assert np.mean(drawn.std(0) / deviation[GAPS]) == pytest.approx(1, abs=0.05)


def test_a_new_learner_refines_every_answer_and_is_saved(with_counts, with_totals, tmp_path):
    model, cells = lrr.fit(TABLE, 4), np.indices(SHAPE)
    predicted = model.predict(*cells)
    np.testing.assert_allclose((predicted * ~GAPS).sum(0), np.nansum(TABLE, 0))
    np.testing.assert_allclose(model.complete()[GAPS], predicted[GAPS])
    np.testing.assert_allclose(model.transform(TABLE[:5]), model.complete()[:5], rtol=0.02)
    assert model.top_k(0, 1)["column"].item() == (predicted[0] * GAPS[0]).argmax()

    model.save(tmp_path / "model")
    loaded = lrr.load(tmp_path / "model")
    assert repr(loaded) == repr(model)
    assert ", counts," in repr(loaded)
    np.testing.assert_array_equal(loaded.predict(*cells), predicted)
    np.testing.assert_array_equal(loaded.sample(2), model.sample(2))
