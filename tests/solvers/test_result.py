"""A result is a tuple of six, a pytree with more, and a few lines when printed."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import case

import lrr_jax as lrr

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def result(x64):
    c = case("completion")
    return lrr.gradient_descent(c.problem, c.start, ridge=0.25)


def test_it_unpacks_into_six_members_and_can_be_rebuilt_from_them(result):
    factors, status, *_, history = result
    assert len(result) == len(result._fields) == 6
    assert (factors, status, history) == (result.factors, result.status, result.history)
    for rebuilt in lrr.Result(*result), lrr.Result(**result._asdict()), lrr.Result._make(result):
        assert rebuilt.ridge is None
        assert not rebuilt.exact
        assert rebuilt._replace(residual=0 * result.residual).exact


def test_its_attributes_survive_copies_and_transformations(result):
    copies = (
        pickle.loads(pickle.dumps(result)),
        result._replace(passes=0),
        jax.jit(lambda x: x)(result),
    )
    for copy in copies:
        assert copy.ridge == 0.25
        assert_array_equal(copy.unsupported_cols, np.zeros(9, bool))


def test_it_prints_a_few_lines_that_name_the_status(result):
    lines = repr(result._replace(unsupported_rows=np.arange(12) > 3)).splitlines()
    assert lines[0] == "Result: CONVERGED; not exact"
    assert lines[3:] == ["  ridge 0.25", "  unsupported_rows at 4, 5, 6, 7, 8, 9 and 2 more"]
    stacked = jax.tree.map(lambda x: np.stack([x] * 3), result)._replace(status=np.array([4, 0, 4]))
    assert str(stacked).splitlines()[0] == "Result: 1 CONVERGED, 2 STALLED; 0 of 3 trials exact"
    assert len(str(stacked).splitlines()) == 4
    printed = []
    jax.eval_shape(lambda x: printed.append(repr(x)), result)
    for text in [*printed, repr(jax.tree.map(np.shape, result)), repr(case("sensing").problem)]:
        assert len(text) < 200


@pytest.mark.slow
def test_problems_and_results_that_the_first_release_pickled_still_work():
    stored = pickle.loads((Path(__file__).parents[1] / "fixtures/core-0.1.0.pickle").read_bytes())
    assert set(stored) == {"completion", "sensing", "one_bit"}
    for problem, start, result in stored.values():
        again = lrr.gradient_descent(problem, start, step_size=0.01, max_passes=3)
        np.testing.assert_allclose(again.factors.matrix(), result.factors.matrix(), atol=1e-5)
        assert "OUT_OF_BUDGET" in repr(result)
        assert not result.exact
