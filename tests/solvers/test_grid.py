"""Solvers by kinds of problem. The data are exact, so each run must find the truth."""

from functools import cache
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import lrr_jax as lrr
from experiments.applications import quadratic_form

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
KEY, SHAPE, RANK, SIZE = jax.random.key(0), (12, 10), 2, 300


def normal(rng, shape, is_complex):
    real, imaginary = rng.normal(size=(2, *shape))
    return (real + 1j * imaginary) / 2**0.5 if is_complex else real


def bilinear(factors, vectors):
    a, b = vectors
    return (a @ factors.u) @ (b @ factors.v).conj()


@cache
def posed(name):
    """A problem, its matrix, and a start."""
    rng, is_complex = np.random.default_rng(0), name.startswith("complex")
    u, v = (np.linalg.qr(normal(rng, (d, RANK), is_complex))[0] * [2.5, 2] for d in SHAPE)
    x = u @ v.conj().T
    rows, cols = np.divmod(rng.permutation(x.size)[:100], SHAPE[1])
    a, b = (normal(rng, (SIZE, d), is_complex) for d in SHAPE)
    match name.removeprefix("complex "):
        case "completion":
            problem = lrr.completion(rows, cols, x[rows, cols], SHAPE)
        case "sensing":
            matrices = normal(rng, (SIZE, *SHAPE), is_complex)
            problem = lrr.sensing(matrices, np.tensordot(matrices.conj(), x))
        case "bilinear":
            values = np.einsum("ni,ij,nj->n", a, x, b.conj())
            problem = lrr.measurements(bilinear, (a, b), values, SHAPE)
        case "psd":
            x = u @ u.conj().T
            values = np.sum(abs(a.conj() @ u) ** 2, axis=1)
            problem = lrr.measurements(quadratic_form, a, values, x.shape, psd=True)
        case "diffraction":
            masks, x = normal(rng, (10, 12), True), np.outer(u[:, 0], u[:, 0].conj())
            intensities = abs(np.fft.fft(masks * u[:, 0], norm="ortho")) ** 2
            problem = lrr.operators.coded_diffraction(masks, intensities)
            return problem, x, lrr.initialize(problem, 1)
        case "hankel":
            signal, seen = np.cos(np.arange(22)) * 0.95 ** np.arange(22), rng.permutation(22)[:14]
            x = scipy.linalg.hankel(signal[:12], signal[11:])
            problem = lrr.operators.hankel(seen, signal[seen], 22)
        case "pauli":
            x, letters = u[:4] @ u[:4].conj().T, np.indices((4, 4)).reshape(2, -1).T
            paulis = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], np.diag([1, -1])])
            values = [np.trace(np.kron(*paulis[pair]) @ x).real for pair in letters]
            problem = lrr.operators.pauli(letters, values)
        case "fourier":
            mask, coils = rng.random((10, 4, 3)) < 0.6, normal(rng, (2, 4, 3), True)
            kspace = np.fft.fft2(x.T.reshape(10, 1, 4, 3) * coils, norm="ortho")
            problem = lrr.operators.fourier(mask, kspace, coils=coils)
        case "inductive":
            values = np.einsum("ni,ij,nj->n", a, x, b[::-1])
            problem = lrr.operators.inductive(range(SIZE), range(SIZE)[::-1], values, a, b)
        case "linear":
            matrices = normal(rng, (SIZE, *SHAPE), is_complex)
            function = jax.tree_util.Partial(jnp.tensordot, matrices)
            problem = lrr.operators.linear(function, np.tensordot(matrices, x), SHAPE)
        case "huber":
            problem = lrr.completion(rows, cols, x[rows, cols], SHAPE, loss=lrr.huber(0.3))
        case "poisson":
            problem = lrr.completion(rows, cols, np.exp(x[rows, cols]), SHAPE, loss=lrr.poisson())
    return problem, x, lrr.initialize(problem, RANK)


LBFGS = optax.lbfgs()
SOLVERS = {
    "solve": lambda p, start: lrr.solve(KEY, p, start.u.shape[1]),
    "svrg": lambda p, start: lrr.svrg(KEY, p, start),
    "preconditioned": lambda p, start: lrr.gradient_descent(p, start, precondition=True),
    "saga": lambda p, start: lrr.descend(KEY, p, start, lrr.estimators.saga()),
    "lbfgs": lambda p, start: lrr.minimize(KEY, p, start, LBFGS),
}
OPERATORS = ["completion", "sensing", "bilinear", "psd"]
PROBLEMS = [*OPERATORS, *(f"complex {name}" for name in OPERATORS), "huber", "poisson"]
PROBLEMS += [
    "complex diffraction",
    "hankel",
    "complex pauli",
    "complex fourier",
    "inductive",
    "linear",
]
# The last three differ from svrg only in their step, which sees complex numbers and losses alike
# through every operator. So each meets them once.
GRID = [*product(OPERATORS, SOLVERS), *product(PROBLEMS[len(OPERATORS) :], ["solve", "svrg"])]
GRID += product(["complex psd", "poisson"], ["preconditioned", "saga", "lbfgs"])


@pytest.mark.parametrize(("name", "solver"), GRID)
def test_the_matrix_is_recovered(name, solver, request):
    if name.startswith("complex"):
        request.getfixturevalue("complex_numbers")
    problem, truth, start = posed(name)
    result = SOLVERS[solver](problem, start)
    assert result.status == lrr.Status.CONVERGED
    assert result.exact
    assert result.factors.u.dtype == truth.dtype
    assert np.linalg.norm(result.factors.matrix() - truth) < 1e-7 * np.linalg.norm(truth)
    assert not problem.psd or jnp.array_equal(*result.factors)


@pytest.mark.usefixtures("complex_numbers")
def test_complex64_stays_so_beside_float64():
    problem, truth = lrr.random_completion(KEY, (20, 15), 2, 220, dtype=jnp.complex64)
    start = lrr.initialize(problem, 2)
    for result in lrr.solve(KEY, problem, 2), lrr.svrg(KEY, problem, start):
        assert {x.dtype.name for x in jax.tree.leaves(result)} <= {
            "complex64",
            "float32",
            "int32",
            "bool",
        }
        assert result.exact
        assert lrr.relative_error(result.factors, truth) < 1e-4
        assert lrr.distance(result.factors, truth) < 1e-3


def test_the_units_and_correlations_of_features_do_not_matter():
    """In the shapes of the grid's problem, whose programs it shares."""
    problem, truth, _ = posed("inductive")
    rng, cells = np.random.default_rng(1), problem.operator.cells
    p, q = ((np.eye(d) + 3 * rng.random((d, d))) * np.logspace(-2, 2, d) for d in SHAPE)
    a, b = problem.operator.features
    raw = lrr.operators.inductive(cells.rows, cells.cols, problem.values, a @ p, b @ q)
    result = lrr.solve(KEY, raw, RANK)
    assert result.exact
    assert np.linalg.norm(p @ result.factors.matrix() @ q.T - truth) < 1e-7
