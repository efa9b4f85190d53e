"""Runs the library's programs with a side beyond row 16,384. A test reads what XLA made of them."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import lrr_jax as lrr

LONG, SHORT, RANK, KEY = 40_000, 12, 3, jax.random.key(0)
rng = np.random.default_rng(0)


def known_fault():
    jax.jit(lambda x, m: ((m @ x.T) ** 2).sum(0))(jnp.ones((LONG, 3)), jnp.eye(3))


def solvers():
    """Only the programs matter, so every run is cut short."""
    brief = {"max_passes": 4}
    for shape in (LONG, SHORT), (SHORT, LONG):
        problem, truth = lrr.random_completion(KEY, shape, RANK, LONG)
        lrr.solve(KEY, problem, RANK, max_iterations=1, **brief)
        lrr.svrg(KEY, problem, truth, projection=lrr.row_norm_ball(9.0), **brief)
        lrr.relative_error(truth, truth), lrr.distance(truth, truth), lrr.spikiness(truth)
    lrr.gradient_descent(problem, truth, precondition=True, **brief)
    lrr.minimize(KEY, problem, truth, optax.lbfgs(), **brief)
    lrr.run_trials(lambda key, x, y: lrr.svrg(key, x, y, **brief), KEY, 2, problem, truth)
    for generator, shape in (lrr.random_sensing, (3, 3)), (lrr.random_one_bit, (LONG, SHORT)):
        problem, _ = generator(KEY, shape, RANK, LONG)
        lrr.svrg(KEY, problem, lrr.initialize(problem, RANK), **brief)


def fits():
    factors = rng.normal(size=(LONG, RANK))
    table = np.tanh(factors @ rng.normal(size=(RANK, SHORT))) + 0.1 * rng.normal(size=(LONG, SHORT))
    table[rng.random(table.shape) < 0.3] = np.nan
    rows, cols = np.nonzero(~np.isnan(table))
    brief = {"max_sweeps": 4}
    for data in table, np.sign(table):
        lrr.fit(data, RANK, **brief).transform(data)
    lrr.fit((cols, rows, table[rows, cols]), RANK, **brief)
    lrr.fit((rows, cols, table[rows, cols]), RANK, row_features=factors, **brief).top_k(
        np.arange(LONG), 2
    )
    lrr.fit((rows, cols), RANK, implicit=True, **brief).top_k(np.arange(LONG), 2)
    for width in 4, SHORT:  # the first also makes a blend, and each has its own room for factors
        series = pd.DataFrame(table[:, :width]).cumsum()
        lrr.fit(series, None if width == 4 else RANK, ordered=True, **brief).sample(1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    globals()[sys.argv[1]]()
