"""Problems beyond the paper's three, each as a user would write it. Arrays in, a problem out."""

import itertools
from functools import reduce
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

import lrr_jax as lrr

# Rows are the eigenvectors for +1 and for -1.
_PAULI_BASES = {
    "X": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "Y": np.array([[1, 1j], [1, -1j]]) / 2**0.5,
    "Z": np.eye(2),
}
# What the IonQ machine was asked to prepare, up to its norm.
IONQ_STATE = np.zeros(16)
IONQ_STATE[[0b0011, 0b1100]], IONQ_STATE[[0b0101, 0b0110, 0b1001, 0b1010]] = 1, -0.5


def quadratic_form(factors: lrr.Factors, vectors: jax.Array) -> jax.Array:
    """a' X a, for one vector a or for each of several."""
    return jnp.sum((vectors.conj() @ factors.u) * (vectors.conj() @ factors.v).conj(), axis=-1)


def squared_distance(factors: lrr.Factors, pair: jax.Array) -> jax.Array:
    i, j = pair
    return (factors.u[i] - factors.u[j]) @ (factors.v[i] - factors.v[j])


def phase_retrieval(
    seed: int, length: int, count: int, is_complex: bool = False
) -> tuple[lrr.Problem, np.ndarray]:
    """`count` intensities of a Gaussian signal, and the signal as one column."""
    real, imaginary = np.random.default_rng(seed).standard_normal((2, count + 1, length))
    draws = real + 1j * imaginary if is_complex else real
    signal, vectors = draws[0], draws[1:]
    intensities = abs(vectors.conj() @ signal) ** 2
    shape = (length, length)
    return lrr.measurements(quadratic_form, vectors, intensities, shape, psd=True), signal[:, None]


def distances(seed: int, points: np.ndarray, each: int) -> lrr.Problem:
    """The squared distances from each point to `each` others, drawn at random."""
    rng, count = np.random.default_rng(seed), len(points)
    first = np.arange(count).repeat(each)
    second = (first + rng.integers(1, count, len(first))) % count
    values = np.sum((points[first] - points[second]) ** 2, axis=1)
    pairs = np.column_stack([first, second])
    return lrr.measurements(squared_distance, pairs, values, (count, count), psd=True)


def aligned_error(found: np.ndarray, truth: np.ndarray, centred: bool = False) -> float:
    """The relative error up to a rotation or a phase, and if `centred` up to a shift too."""
    if centred:
        found, truth = found - found.mean(0), truth - truth.mean(0)
    a, _, b = np.linalg.svd(found.conj().T @ truth)
    return float(np.linalg.norm(found @ a @ b - truth) / np.linalg.norm(truth))


def _settings(size: int) -> np.ndarray:
    """For each Pauli setting from XX...X to ZZ...Z, the state of each outcome as a row."""
    settings = itertools.product(_PAULI_BASES.values(), repeat=size.bit_length() - 1)
    return np.array([reduce(np.kron, bases) for bases in settings])


def shots(seed: int, state: np.ndarray, each: int) -> np.ndarray:
    """The counts of a pure state's outcomes, with `each` shots in every setting."""
    probabilities = abs(_settings(len(state)).conj() @ state) ** 2
    return np.random.default_rng(seed).multinomial(
        each, probabilities / probabilities.sum(1)[:, None]
    )


def tomography(counts: np.ndarray) -> lrr.Problem:
    """A density matrix, from the outcomes of each Pauli setting in the order XX...X to ZZ...Z."""
    settings = itertools.product("XYZ", repeat=counts.shape[1].bit_length() - 1)
    return lrr.operators.pauli(list(map("".join, settings)), counts)


def fidelity(factor: np.ndarray, state: np.ndarray) -> float:
    """Of the density matrix that is in proportion to U U', with a pure state."""
    overlap = np.sum(abs(state.conj() @ factor) ** 2)
    return float(overlap / np.sum(abs(factor) ** 2) / np.sum(abs(state) ** 2))


def corrupted(seed: int, values: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """`values` with this share replaced by uniform draws from their range, and which those are."""
    rng = np.random.default_rng([seed, 1])
    wrong = rng.permutation(len(values)) < share * len(values)
    return np.where(wrong, rng.uniform(values.min(), values.max(), len(values)), values), wrong


def sparse_nonnegative(
    seed: int, oversampling: float = 3, dtype: type = np.float64
) -> tuple[lrr.Problem, lrr.Factors]:
    """Completion of 200 x 150 at rank 5, whose factors are exponential with 40% zeros."""
    rng, (d1, d2), rank = np.random.default_rng(seed), (200, 150), 5
    u, v = (rng.exponential(size=(d, rank)) * (rng.random((d, rank)) > 0.4) for d in (d1, d2))
    size = int(oversampling * rank * (d1 + d2 - rank))
    rows, cols = np.divmod(rng.choice(d1 * d2, size, replace=False), d2)
    values: Any = (u @ v.T)[rows, cols].astype(dtype)
    return lrr.completion(rows, cols, values, (d1, d2)), lrr.Factors(jnp.asarray(u), jnp.asarray(v))


def matched_cosines(found: Any, truth: Any) -> np.ndarray:
    """Between the columns of two factors, under the best matching."""
    a, b = (np.asarray(x) / np.linalg.norm(x, axis=0) for x in (found, truth))
    cosines = np.nan_to_num(a.T @ b)
    return cosines[linear_sum_assignment(cosines, maximize=True)]


def spectral_angle(found: Any, truth: np.ndarray) -> float:
    """The mean angle between centred spectra, from 0 to 100."""
    cosines = matched_cosines(*(np.asarray(x) - np.asarray(x).mean(0) for x in (found, truth)))
    return float(100 / np.pi * np.arccos(np.clip(cosines, -1, 1)).mean())


def samson(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """A hyperspectral image as bands by pixels, and the spectra of its three materials."""
    with np.load(folder / "samson.npz") as arrays:
        return arrays["pixels"].astype(float), arrays["spectra"]


def sampled_image(seed: int, pixels: np.ndarray, share: float) -> tuple[lrr.Problem, np.ndarray]:
    """Completion from this share of the cells, and the mask of the others."""
    seen = np.random.default_rng(seed).random(pixels.shape) < share
    rows, cols = np.nonzero(seen)
    return lrr.completion(rows, cols, pixels[seen], pixels.shape), ~seen
