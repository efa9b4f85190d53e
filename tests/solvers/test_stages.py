"""Called directly a solver is several programs, and inside `jit` one. Both must agree."""

import jax
import numpy as np
import pytest

import lrr_jax as lrr

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


@pytest.mark.slow
def test_restarts_and_the_ridge_are_the_same_inside_jit():
    problem, _ = lrr.random_completion(KEY, (30, 24), 2, 400, noise=0.3)
    staged, whole = (f(KEY, problem, 3) for f in (lrr.solve, jax.jit(lrr.solve, static_argnums=2)))
    assert staged.ridge.min() > 0
    assert staged.history.passes[0] > 0  # so it was not the first attempt
    assert staged.status == whole.status
    np.testing.assert_allclose(staged.factors.matrix(), whole.factors.matrix(), atol=1e-4)


def test_a_method_shares_the_sensing_matrices_of_its_problem():
    rng = np.random.default_rng(0)
    problem = lrr.sensing(rng.normal(size=(300, 20, 20)), rng.normal(size=300))
    for method in lrr.methods.svrg(KEY, problem), lrr.methods.solve(KEY, problem, 1):
        assert method.problem.operator.matrices is problem.operator.matrices
