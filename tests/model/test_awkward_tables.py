"""Whatever the table, `fit` does not lose to column means, and its intervals are honest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import draw, rms, triples

import lrr_jax as lrr
from lrr_jax.data.suspects import plausible_range

NINETY = 1.645  # deviations


def related(rng, shape, noise=0.6):
    """Columns of rank 2 plus noise, each in a unit of its own."""
    values = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    return (values + noise * rng.normal(size=shape)) * 10 ** rng.uniform(-2, 3, shape[1])


def scattered(full, rng, share=0.2):
    return full, rng.random(full.shape) < share


def in_blocks(rng):
    """Three forms of a survey, each of which leaves out a third of the questions."""
    return related(rng, (240, 9)), np.arange(240)[:, None] % 3 == np.arange(9) // 3


SHAPES = {
    "tiny": (30, lambda rng: scattered(related(rng, (12, 4)), rng)),
    "tall": (1, lambda rng: scattered(related(rng, (20_000, 4)), rng)),
    "wide": (1, lambda rng: scattered(related(rng, (30, 300)), rng)),
    "noise": (2, lambda rng: scattered(rng.normal(size=(240, 8)), rng)),
    "skewed": (
        3,
        lambda rng: scattered(
            np.exp(rng.normal(size=(240, 1)) + rng.normal(size=(240, 8)) / 2), rng
        ),
    ),
    "half empty": (6, lambda rng: scattered(related(rng, (40, 5)), rng, 0.55)),
    "blocks": (2, in_blocks),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the observations fall into")
@pytest.mark.parametrize("name", SHAPES)
def test_a_shape(name):
    repeats, make = SHAPES[name]
    errors, simple, inside = [], [], []
    for seed in range(repeats):
        full, gaps = make(np.random.default_rng(seed))
        table, (rows, cols) = np.where(gaps, np.nan, full), np.nonzero(gaps)
        values, deviations = lrr.fit(table).predict(rows, cols, return_std=True)
        errors.extend((values - full[gaps]) / full.std(0)[cols])
        simple.extend(((np.nanmean(table, 0) - full) / full.std(0))[gaps])
        inside.extend(abs(values - full[gaps]) <= NINETY * deviations)
    assert rms(errors) < (1.02 if name == "noise" else 0.95) * rms(simple)
    assert 0.85 < np.mean(inside) < 0.95


def test_pure_noise_has_no_components():
    full, gaps = scattered((rng := np.random.default_rng(1)).normal(size=(900, 10)), rng)
    model = lrr.fit(np.where(gaps, np.nan, full))
    assert model.rank == 0
    assert model.noise == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("slope", [0.3, 2, 3, 5, 7, 100])
@pytest.mark.parametrize("x", [[1, 3, 4, 7, 2, 10], [3, 5, 6, 7, 4, 14]])
def test_a_tiny_exact_line_is_followed(x, slope):
    full = np.outer(x, [1.0, slope])
    table = full.copy()
    table[4, 0] = table[5, 1] = np.nan
    assert_allclose(lrr.fit(table).complete(), full, rtol=0.1)


@pytest.mark.parametrize("wrong", [1320, -999])
def test_a_typo_in_a_table_is_named_kept_and_left_out_of_the_fit(wrong):
    rng = np.random.default_rng(0)
    full, gaps = scattered(related(rng, (240, 6)), rng)
    full[:, 2], gaps[7, 2] = 13 + full[:, 2] / full[:, 2].std(), True
    table = np.where(gaps, np.nan, full)
    expected = lrr.fit(table).complete()
    table[7, 2] = expected[7, 2] = wrong
    with pytest.warns(UserWarning, match=f"{wrong} at row 7, column 2"):
        model = lrr.fit(table)
    assert model.suspects.to_numpy().tolist() == [[7, 2, wrong]]
    assert_allclose(model.complete(), expected, rtol=1e-6)


def test_a_typo_among_ratings_is_left_out_too():
    rows, cols, values = triples(np.clip(3 + draw(share=0.09)[0], 1, 5).round())
    expected = lrr.fit((rows[1:], cols[1:], values[1:])).predict(rows, cols)
    values[0] = 45
    with pytest.warns(UserWarning, match="leaves out 1 value"):
        model = lrr.fit((rows, cols, values))
    assert_allclose(model.predict(rows, cols), expected, atol=1e-6)


@pytest.mark.parametrize("centre", [0, 50])
@pytest.mark.parametrize("wrong", [-1e5, 1e5])
def test_a_typo_is_found_among_more_values_than_are_sampled(centre, wrong):
    values = centre + np.random.default_rng(0).normal(size=300_000)
    assert plausible_range(values) == (values.min(), values.max(), True)
    assert plausible_range(np.insert(values, 1, wrong)) == (values.min(), values.max(), False)


def test_amounts_that_are_never_zero_get_no_zero():
    rng = np.random.default_rng(0)
    table = np.exp(2 * rng.normal(size=(240, 1)) + 0.3 * rng.normal(size=(240, 6)))
    table[rng.random(table.shape) < 0.2] = np.nan
    model = lrr.fit(table, 1)
    assert set(model.kinds) == {"amount"}
    assert model.complete().min() > 0


def test_a_long_tail_is_no_typo():
    table = np.exp(2 * np.random.default_rng(0).normal(size=(240, 6)))
    assert lrr.fit(table, 1).suspects.empty


@pytest.mark.parametrize("before", [0, np.nan])
def test_a_column_that_was_constant_or_empty_does_not_move_the_others(before):
    rng = np.random.default_rng(0)
    full, gaps = scattered(related(rng, (260, 5)), rng)
    table = np.where(gaps, np.nan, full)
    model = lrr.fit(np.column_stack([table[:240], np.full(240, before)]))
    same, other = (model.transform(np.c_[table[240:], np.full(20, x)]) for x in (before, 5000))
    assert_allclose(other[:, :5], same[:, :5])


@pytest.mark.slow
def test_a_column_with_three_values_has_wide_intervals():
    inside = []
    for seed in range(6):
        full = related(np.random.default_rng(seed), (240, 6))
        table = full.copy()
        table[3:, 0] = np.nan
        values, deviations = lrr.fit(table).predict(np.arange(3, 240), 0, return_std=True)
        inside.extend(abs(values - full[3:, 0]) <= NINETY * deviations)
    assert np.mean(inside) > 0.8


def test_masks_inside_a_list_of_rows_are_gaps():
    table = draw()[0]
    rows = [np.ma.masked_equal(row, -9999) for row in np.nan_to_num(table, nan=-9999)]
    assert_allclose(lrr.fit(rows).complete(), lrr.fit(table).complete())
