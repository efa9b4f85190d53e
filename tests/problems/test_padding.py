"""A traced number of observations gives what the same Python number gives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lrr_jax as lrr
from lrr_jax.problems.padding import PaddedProblem
from lrr_jax.solvers.first_order.settings import descent_settings, scope_of, svrg_estimator

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
KEY, SHAPE, MOST = jax.random.key(0), (20, 15), 280


def drawing(generate, shape=SHAPE, most=MOST, **options):
    """With the size as it is, and with it traced."""
    plain = partial(generate, KEY, shape, 2, **options)
    return plain, jax.jit(partial(plain, max_size=most))


ENTRIES = drawing(lrr.random_completion, noise=0.1)


@pytest.mark.parametrize(
    ("plain", "padded", "sizes"),
    [
        (*ENTRIES, (14, 130)),  # under 15, cells are drawn in another way
        (*drawing(lrr.random_one_bit), (130,)),
        (*drawing(lrr.random_sensing, noise=0.1), (130,)),
    ],
)
def test_the_draws_are_the_same(plain, padded, sizes):
    for size in sizes:
        (problem, truth), (found, found_truth) = plain(size), padded(size)
        assert found.size == MOST
        assert_array_equal(found.weights, np.arange(MOST) < size)
        assert_allclose(found.values[:size], problem.values, atol=1e-12)
        assert_allclose(found_truth.matrix(), truth.matrix(), atol=1e-12)
        assert_allclose(lrr.loss(found, 2 * truth), lrr.loss(problem, 2 * truth))


@pytest.mark.parametrize("size", [0, MOST + 1])
def test_a_size_without_room_is_never_silent(size):
    problem, truth = ENTRIES[1](size)
    assert np.isnan(truth.u).all()
    assert np.isnan(problem.values).all()
    assert not problem.valid


def test_bad_sizes_name_their_cause():
    plain, padded = ENTRIES
    with pytest.raises(ValueError, match="size is 50, which is more than max_size=40"):
        plain(50, max_size=40)
    with pytest.raises(ValueError, match="as max_size"):
        jax.jit(plain)(50)
    with pytest.raises(ValueError, match="one integer, not a traced"):
        padded(50.0)


def both(size):
    return [draw(size)[0] for draw in ENTRIES]


def test_padding_changes_no_step_of_gauss_newton():
    ends = []
    for problem in both(130):
        method = lrr.methods.gauss_newton(KEY, problem, 2)
        state = method.init()
        for _ in range(8):
            state = method.step(state)
        ends.append(state)
    assert ends[0].passes == ends[1].passes
    assert_allclose(*(x.factors.matrix() for x in ends), atol=1e-9)


def test_padding_changes_no_batch_of_svrg():
    start = 1.2 * ENTRIES[0](130)[1]
    plain, padded = (lrr.svrg(KEY, problem, start, max_passes=12) for problem in both(130))
    assert (plain.passes, plain.iterations) == (padded.passes, padded.iterations)
    assert_allclose(plain.factors.matrix(), padded.factors.matrix(), atol=1e-9)


@pytest.mark.parametrize("size", [3, 2000, 3600, 3601, 12_799, 12_800, 140_000])
def test_the_layout_and_the_correction_are_those_of_the_size(size):
    """Up to where batches grow in number, epochs are paced and the paper's correction is dear."""

    def settings(problem):
        scope = scope_of(problem)
        return descent_settings(scope, svrg_estimator(scope, None, None))

    plain, full = (lrr.completion(*np.zeros((3, n), int), (200, 200)) for n in (size, 150_000))
    plain, padded = settings(plain), settings(PaddedProblem(**vars(full), used=jnp.int32(size)))
    assert padded.table.layouts[padded.table.index] == plain.layout
    assert padded.table.batch_size * plain.layout.batches >= size
    assert padded.estimator.estimate.args[0] == plain.estimator.full_product
