"""The ready operators, against their dense forms written in NumPy from the definitions."""

import itertools
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import lrr_jax as lrr
from lrr_jax import operators
from lrr_jax.kernels import unpack
from lrr_jax.kernels.lapack import equations
from lrr_jax.problems.interface import PER_OBSERVATION, Operator
from lrr_jax.problems.operators.posing import posed

pytestmark = pytest.mark.usefixtures("x64", "complex_numbers")
KEY = jax.random.key(0)
PAULI = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}


def normal(rng, *shape, is_complex=True):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


class Case(NamedTuple):
    problem: lrr.Problem
    matrices: np.ndarray  # the value n is sum(matrices[n] * X)
    values: np.ndarray


def dft(*shape):
    return reduce(np.kron, [scipy.linalg.dft(d, scale="sqrtn") for d in shape])


def diffraction(rng, dtype=None):
    masks, values = normal(rng, 4, 3, 2), rng.random((4, 3, 2))
    rows = np.vstack([dft(3, 2) * mask.ravel() for mask in masks])
    matrices = np.einsum("ni,nj->nij", rows, rows.conj())
    return Case(operators.coded_diffraction(masks, values, dtype=dtype), matrices, values)


def hankel(rng, is_complex=True):
    """Of an even length. A sample counts as often as it stands in the matrix."""
    indices, samples = np.array([9, 0, 4, 5]), normal(rng, 4, is_complex=is_complex)
    along = np.array([np.add.outer(range(6), range(5)) == k for k in range(10)])
    counts = along.sum((1, 2))
    means, roots = along / counts[:, None, None], np.sqrt(counts[indices])
    problem = operators.hankel(indices, samples, 10)
    i, j = (np.asarray(x[4:]) for x in jax.tree.leaves(problem.operator.cells))
    assert len({*zip(i, j, strict=True)}) == 30
    departures = np.eye(30)[5 * i + j].reshape(30, 6, 5) - means[i + j]
    matrices = np.vstack([roots[:, None, None] * means[indices], departures])
    return Case(problem, matrices, np.concatenate([roots * samples, np.zeros(30)]))


def pauli(rng, qubits=3):
    strings = ["".join(x) for x in itertools.product(PAULI, repeat=qubits)][::-1]
    matrices = np.array([reduce(np.kron, [np.array(PAULI[x]) for x in s]).T for s in strings])
    values = rng.normal(size=len(strings))
    return Case(operators.pauli(strings, values), matrices, values)


def settings(rng):
    strings, counts = ["XYZ", "ZZY", "YXX", "YYZ"], rng.multinomial(100, [1 / 8] * 8, 4)
    projectors = [
        reduce(
            np.kron, [(np.eye(2) + s * np.array(PAULI[x])) / 2 for x, s in zip(*pair, strict=True)]
        ).T
        for pair in itertools.product(strings, itertools.product([1, -1], repeat=3))
    ]
    return Case(operators.pauli(strings, counts), np.array(projectors), counts / 100)


def fourier(rng, coils=0):
    mask, maps = rng.random((4, 3, 2)) < 0.7, normal(rng, coils, 3, 2) if coils else None
    kspace = np.where(mask[:, None], normal(rng, 4, max(coils, 1), 3, 2), np.nan)
    seen_by = [dft(3, 2) * x.ravel() for x in maps] if coils else [dft(3, 2)]
    cells = [(c, k, t) for c in range(len(seen_by)) for k, t in np.argwhere(mask.reshape(4, 6).T)]
    matrices = np.array([np.outer(seen_by[c][k], np.eye(4)[t]) for c, k, t in cells])
    values = np.array([kspace[t, c].ravel()[k] for c, k, t in cells])
    problem = operators.fourier(mask, kspace if coils else kspace[:, 0], coils=maps)
    return Case(problem, matrices, values)


def inductive(rng, is_complex=False):
    a, b = (normal(rng, *shape, is_complex=is_complex) for shape in [(9, 4), (7, 3)])
    rows, cols, values = rng.integers(9, size=30), rng.integers(7, size=30), rng.normal(size=30)
    matrices = np.einsum("ni,nj->nij", a[rows], b[cols].conj())
    return Case(operators.inductive(rows, cols, values, a, b), matrices, values)


def differences(matrix):
    return jnp.diff(matrix, axis=0)[:, ::-1]


def linear(rng, psd=False):
    values = rng.normal(size=(4, 5))
    basis = np.eye(25).reshape(25, 5, 5)
    matrices = np.diff(basis, axis=1)[..., ::-1].reshape(25, 20).T.reshape(20, 5, 5)
    return Case(operators.linear(differences, values, (5, 5), psd=psd), matrices, values.ravel())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Products(Operator):
    """All that a new operator needs."""

    vectors: jax.Array = field(metadata=PER_OBSERVATION)

    def measure(self, factors):
        return jnp.sum((self.vectors @ factors.u) * factors.v[:1], axis=1)


def new(rng):
    vectors, values = rng.normal(size=(40, 5)), rng.normal(size=40)
    problem = posed(Products(vectors, shape=(5, 3)), values, np.dtype(float))
    return Case(problem, np.einsum("ni,j->nij", vectors, [1, 0, 0]), values)


CASES = {
    "diffraction": diffraction,
    "real diffraction": lambda rng: diffraction(rng, float),
    "hankel": hankel,
    "real hankel": lambda rng: hankel(rng, False),
    "pauli": pauli,
    "one qubit": lambda rng: pauli(rng, 1),
    "settings": settings,
    "fourier": fourier,
    "coils": lambda rng: fourier(rng, 2),
    "inductive": inductive,
    "complex inductive": lambda rng: inductive(rng, True),
    "linear": linear,
    "psd linear": lambda rng: linear(rng, True),
    "new": new,
}


@cache
def case(name):
    return CASES[name](np.random.default_rng(0))


@jax.jit
def products(problem, factors, move, gains):
    predictions, gradient = problem.evaluate(factors)
    batch = problem.take(jnp.array([2, 0])).operator.measure(factors)
    times = problem.gauss_newton(factors, gains)
    return predictions, batch, problem.factor_gradient(gradient, factors), times(move)


@pytest.mark.parametrize("name", CASES)
def test_an_operator_equals_its_dense_form(name):
    (problem, matrices, values), rng = case(name), np.random.default_rng(1)
    u, v, du, dv = (normal(rng, d, 2, is_complex=problem.is_complex) for d in 2 * problem.shape)
    v, dv = (u, du) if problem.psd else (v, dv)
    gains = rng.random(values.shape)

    def measured(x):
        return np.tensordot(matrices, x).reshape(values.shape)

    def pulled_back(y):
        g = np.tensordot(y.ravel(), matrices.conj(), 1)
        g = g if problem.is_complex else g.real
        g = (g + g.conj().T) / 2 if problem.psd else g
        return np.vstack([g @ v, g.conj().T @ u])

    found = products(problem, lrr.Factors(u, v), lrr.Factors(du, dv), gains)
    predictions, change = measured(u @ v.conj().T), measured(du @ v.conj().T + u @ dv.conj().T)
    shares = problem.weights / np.sum(problem.weights) * problem.operator.volume
    assert_allclose(found[0], predictions, atol=1e-12)
    assert_allclose(found[1], predictions[[2, 0]], atol=1e-12)
    assert_allclose(np.vstack(found[2]), pulled_back(shares * (predictions - values)), atol=1e-12)
    assert_allclose(np.vstack(found[3]), pulled_back(gains * change), atol=1e-12)
    halved = problem.is_complex and not jnp.iscomplexobj(problem.values)
    mean_square = np.mean(abs(matrices) ** 2) / (2 if halved else 1)
    assert 0.4 < np.mean(problem.operator.row_gains.u) / mean_square < 1.5
    assert 1 / 8 < problem.operator.gain < 8  # or a given step would not suit the regulariser


@pytest.mark.parametrize("name", ["fourier", "coils"])
def test_the_blocks_in_the_operators_basis_are_exact(name):
    (problem, matrices, values), rng = case(name), np.random.default_rng(1)
    factors, gains = (
        lrr.Factors(*(normal(rng, d, 1) for d in problem.shape)),
        rng.random(values.shape),
    )

    @jax.jit
    def blocks_and_axes(problem):
        basis = problem.operator.basis()
        axes = basis.back(lrr.Factors(*(jnp.eye(d, dtype=complex) for d in problem.shape)))
        return basis.row_blocks(gains, factors), axes, basis.into(axes)

    blocks, axes, identities = blocks_and_axes(problem)
    on_u = gains @ abs(np.einsum("nij,ik,j->nk", matrices, axes.u, factors.v[:, 0].conj())) ** 2
    on_v = gains @ abs(np.einsum("nij,i,jk->nk", matrices, factors.u[:, 0], axes.v.conj())) ** 2
    for block, expected, identity in zip(blocks, (on_u, on_v), identities, strict=True):
        assert_allclose(unpack(block), expected[:, None, None] * np.eye(2), atol=1e-10)
        assert_allclose(identity, np.eye(len(identity)), atol=1e-12)


def test_a_blur_by_fft_leaves_the_matrix_real():
    def blurred(matrix):
        return jnp.fft.ifft2(jnp.fft.fft2(matrix) * np.eye(4)).real

    assert operators.linear(blurred, np.ones((4, 4)), (4, 4)).dtype == float


def test_the_signal_is_the_mean_of_each_antidiagonal():
    rng = np.random.default_rng(0)
    u, v = normal(rng, 3, 6, 2), normal(rng, 3, 4, 2)  # three trials
    flipped = (u @ v.conj().mT)[:, ::-1]
    means = [flipped.diagonal(k, 1, 2).mean(1) for k in range(-5, 4)]
    assert_allclose(operators.signal((u, v)), np.transpose(means))


@pytest.mark.parametrize(
    "pose",
    [
        lambda: operators.coded_diffraction(np.ones((3, 64, 64)), np.ones((3, 64, 64))),
        lambda: operators.hankel([0, 9], [1j, 2], 8191, max_rank=2),
        lambda: operators.pauli(["XYZI" * 3], [0.5]),
        lambda: operators.pauli(["XYZ" * 4], np.ones((1, 4096))),
        lambda: operators.fourier(np.eye(1024, dtype=bool), np.ones((1024, 1024))),
    ],
)
def test_no_product_forms_the_matrix(pose):
    problem = pose()
    factors = jax.eval_shape(lambda: problem.zero_factors(2))

    def work(x):
        gradient = problem.factor_gradient(problem.evaluate(x)[1], x)
        return problem.gauss_newton(x, problem.weights)(gradient)

    steps = equations(jax.make_jaxpr(work)(factors))
    assert max(x.aval.size for step in steps for x in step.outvars) < np.prod(problem.shape) / 7


ONES, MASK = np.ones((2, 4, 4)), np.ones((2, 4, 4), bool)


@pytest.mark.parametrize(
    ("name", "args", "options", "message"),
    [
        ("coded_diffraction", (ONES, ONES[0]), {}, r"both have shape.*\(2, 4, 4\) and \(4, 4\)"),
        ("coded_diffraction", (ONES[0, 0], ONES[0, 0]), {}, "one to three axes"),
        ("coded_diffraction", (ONES, 1j * ONES), {}, "intensities must hold real numbers"),
        ("coded_diffraction", (0 * ONES, ONES), {}, "masks are all zero"),
        ("coded_diffraction", (ONES, np.nan * ONES), {}, "must be finite"),
        ("hankel", ([0, 5], [1, 2], 5), {}, r"indices has an index out of range 0\.\.4: found 5"),
        ("hankel", ([-1, 2], [1, 2], 5), {}, "found -1"),
        ("hankel", ([0.5, 2], [1, 2], 5), {}, "indices must be integers"),
        ("hankel", ([0, 2], [1, 2, 3], 5), {}, "unequal lengths"),
        ("hankel", ([0, 2], [1, 2], 5.0), {}, "length must be a positive"),
        ("pauli", (["XZ", "XQ"], [0, 1]), {}, "string 1, 'XQ', has 'Q'"),
        ("pauli", (["XZ", "X"], [0, 1]), {}, "string 1, 'X', is not as long"),
        ("pauli", ("XZ", [0, 1]), {}, "a list of them"),
        ("pauli", ([], []), {}, "no observations"),
        ("pauli", (["X" * 21], [0]), {}, "1 to 20 letters"),
        ("pauli", ([[0, 4]], [0]), {}, "0, 1, 2 or 3"),
        ("pauli", (["XZ"], [0, 1]), {}, "unequal lengths"),
        ("pauli", (["XZ"], [[1, 2, 3]]), {}, r"counts of shape \(1, 4\)"),
        ("pauli", (["XI"], [[1, 2, 3, 4]]), {}, "has no I"),
        ("pauli", (["XZ"], [[1, 2, -3, 4]]), {}, "counts must not be negative"),
        ("fourier", (MASK, ONES[0]), {}, r"kspace must have shape \(2, 4, 4\)"),
        ("fourier", (MASK, ONES), {"coils": ONES}, r"kspace must have shape \(2, 2, 4, 4\)"),
        ("fourier", (MASK, ONES), {"coils": ONES[0]}, "coils must have shape"),
        ("fourier", (ONES / 2, ONES), {}, "mask must hold booleans"),
        ("fourier", (~MASK, ONES), {}, "mask is all false"),
        ("inductive", ([4], [0], [1.0], *ONES), {}, r"rows has an index out of range 0\.\.3"),
        ("inductive", ([0], [0], [1.0], ONES[0], ONES), {}, "col_features must have 2 dim"),
        ("inductive", ([0], [0], [1.0], *(np.nan * ONES)), {}, "row_features must be finite"),
        ("inductive", ([0], [0], [1.0], *(0 * ONES)), {}, "features are zero"),
        ("linear", (differences, ONES[0], (4, 4)), {}, r"returns shape \(3, 4\), but values"),
        ("linear", (jnp.abs, ONES[0], (4, 4)), {}, "function is not linear"),
        ("linear", (np.fft.fft2, ONES[0], (4, 4)), {}, r"jax\.numpy"),
        ("linear", (jnp.transpose, ONES[0], (4, 4)), {"weights": [1, 2]}, "weights must have"),
    ],
)
def test_bad_input_is_refused_with_the_reason(name, args, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(operators, name)(*args, **options)


def test_under_a_trace_bad_input_makes_the_problem_invalid():
    @jax.jit
    def are_valid(number):
        letters, values = jnp.array([[1, 1]]) * number, jnp.ones(1)
        problems = [
            operators.hankel(letters[0], jnp.ones(2), 4),
            operators.pauli(letters, values),
            operators.fourier(MASK * jnp.where(number > 3, 2, 1), ONES),
            operators.inductive(letters[:, 0], [0], values, *ONES),
            operators.coded_diffraction(ONES / (4 - number), ONES),
        ]
        return jnp.stack([x.valid for x in problems])

    assert are_valid(3).all()
    assert not are_valid(4).any()


def test_a_traced_mask_gives_the_loss_of_a_known_one():
    rng = np.random.default_rng(0)
    mask, factors = rng.random((4, 3, 2)) < 0.5, (normal(rng, 6, 2), normal(rng, 4, 2))

    def loss(mask):
        return lrr.loss(operators.fourier(mask, kspace, coils=coils), factors)

    kspace, coils = np.where(mask[:, None], normal(rng, 4, 2, 3, 2), np.nan), normal(rng, 2, 3, 2)
    assert_allclose(jax.jit(loss)(mask), loss(mask))
