"""Tables so tall that they are fitted in single precision, and so wide that a rank must grow."""

import numpy as np
import pandas as pd
import pytest
from tables import rms

import lrr_jax as lrr
from lrr_jax.data.frames import choose_coding
from lrr_jax.model.engine.sweeping import SweepOptions
from lrr_jax.model.learners.blend.factor_rows import FactorRows

DEPENDENT = {
    "indicators": lambda x: pd.cut(x.a + x.b, [-np.inf, -1, 1, np.inf], labels=list("xyz")),
    "a total": lambda x: x.a + x.b,
    "two units": lambda x: 32 + 1.8 * x.a,
    "far apart": lambda x: 273.15 + x.a,
}


@pytest.mark.slow
@pytest.mark.parametrize("case", DEPENDENT)
def test_a_tall_table_with_columns_that_others_determine(case):
    rng, rows = np.random.default_rng(0), 150_000
    values = rng.normal(size=(rows, 1)) + 0.5 * rng.normal(size=(rows, 3))
    full = pd.DataFrame(values, columns=list("abc")).assign(last=DEPENDENT[case])
    given = full.mask(rng.random(full.shape) < 0.05)
    model = lrr.fit(given)
    filled, is_lone_gap = model.complete(), given["last"].isna() & given.isna().sum(axis=1).eq(1)
    assert model.status == lrr.Status.CONVERGED
    assert not filled.isna().any(axis=None)
    assert rms((filled.c - full.c)[given.c.isna()]) < 0.65  # the best possible is 0.60 to 0.67
    ours, truth = filled["last"][is_lone_gap], full["last"][is_lone_gap]
    assert (ours != truth).mean() < 0.03 if case == "indicators" else rms(ours - truth) < 0.01


def test_a_folds_rank_may_outgrow_its_room_within_the_padding_of_all_rows():
    rng, rank = np.random.default_rng(0), 24
    truth = rng.normal(size=(140, rank)) @ rng.normal(size=(rank, 130)) / np.sqrt(rank)
    hidden, in_fold = rng.random(truth.shape) < 0.1, np.arange(140) % 4 == 0
    rows = np.where(hidden, np.nan, truth + 0.05 * rng.normal(size=truth.shape))
    model = FactorRows.of(rows, 1.0 * ~in_fold, SweepOptions(0, 200, 1e-4, False), max_capacity=100)
    assert model.loadings.shape[1] > rank
    assert rms((model.predict(rows).mean - truth)[hidden & in_fold[:, None]]) < 0.1


@pytest.mark.parametrize("dtype", [object, "category"])
def test_words_whose_probabilities_would_take_gigabytes_are_kept_unless_asked_for(dtype):
    words = {f"of {count}": [f"N{n % count}" for n in range(200_000)] for count in (100, 4000)}
    frame = pd.DataFrame(words, dtype=dtype)
    assert choose_coding(frame, {}).kept == {1}
    assert not choose_coding(frame, {1: True}).kept
