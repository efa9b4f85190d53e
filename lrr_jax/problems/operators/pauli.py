"""Quantum state tomography: expectations of Pauli strings, or outcomes of Pauli settings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from ..arithmetic import complex_dtype
from ..checks import numeric, private_copies, require
from ..factors import Factors
from ..interface import PER_OBSERVATION, Costs, Operator, even_gains
from ..losses import Loss
from ..observations import check_lengths, checked_weights, finite_in, working_dtype
from ..problem import Problem
from .posing import posed

_LETTERS = "IXYZ"
_MOST_QUBITS = 20  # so that an index into a table of 2 ** (1.5 * qubits) numbers fits int32
# For X, Y and Z: the conjugated eigenvectors of +1 and -1, as rows.
_EIGENVECTORS = np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], 2**0.5 * np.eye(2)]) / 2**0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pauli(Operator):
    """Observation n is tr(P X), where P|j> = i^(number of Ys) (-1)^(j . phases) |j xor flips>.

    For given flips f, the sum over j is a Walsh-Hadamard transform of the entries X[j, j xor f].
    The real part of a Hermitian X answers to an even number of Ys, and its imaginary part to an odd
    one, so the real matrix Re X + Im X serves all strings.
    """

    flips: Int[Array, " n"] = field(metadata=PER_OBSERVATION)  # a bit for each X or Y
    phases: Int[Array, " n"] = field(metadata=PER_OBSERVATION)  # a bit for each Y or Z

    psd = True

    @property
    def volume(self) -> float:
        return float(self.shape[0])

    def measure(self, factors: Factors) -> Array:
        u, v = factors
        left = jnp.hstack([u.real + u.imag, u.imag - u.real, v.real + v.imag, v.imag - v.real]) / 2
        right = jnp.hstack([v.real, v.imag, u.real, u.imag])
        # An index splits into a block and a place in it. One step takes one flip of the blocks.
        blocks = 1 << (len(u).bit_length() - 1) // 2
        places = len(u) // blocks
        left, right = (x.reshape(blocks, places, -1) for x in (left, right))
        block, place = jnp.arange(blocks, dtype=jnp.int32), np.arange(places, dtype=np.int32)
        by_flip = (place[:, None] * places + (place[:, None] ^ place)).ravel()
        phase_block, phase_place = jnp.divmod(self.phases, places)
        flip_block, flip_place = jnp.divmod(self.flips, places)
        wanted = (phase_place * places + flip_place) * blocks + phase_block

        def add(found: Array, flip: Array) -> tuple[Array, None]:
            entries = jnp.einsum("bik,bjk->ijb", left, right[block ^ flip]).reshape(-1, blocks)
            table = entries[by_flip] @ _hadamard(blocks, left.dtype)
            table = _hadamard(places, left.dtype) @ table.reshape(places, -1)
            return found + jnp.where(flip_block == flip, table.ravel()[wanted], 0), None

        sums, _ = lax.scan(add, jnp.zeros(wanted.shape, left.dtype), block)
        ys = lax.population_count(self.flips & self.phases) % 4
        return jnp.where((ys == 1) | (ys == 2), -sums, sums)


def _hadamard(size: int, dtype: Any) -> np.ndarray:
    index = np.arange(size)
    return np.where(np.bitwise_count(index[:, None] & index) % 2, -1, 1).astype(dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PauliSettings(Operator):
    """Observation n is each outcome's probability, when qubit q is read in `letters[n, q]`."""

    letters: Int[Array, "n qubits"] = field(metadata=PER_OBSERVATION)

    psd = True

    def measure(self, factors: Factors) -> Array:
        left, right = map(self._amplitudes, factors)
        return (left.real * right.real + left.imag * right.imag).sum(2)

    def _amplitudes(self, factor: Array) -> Array:
        count, qubits = self.letters.shape
        turns = jnp.asarray(_EIGENVECTORS, factor.dtype)[self.letters - 1]
        states = jnp.broadcast_to(factor, (count, *factor.shape))
        for qubit in range(qubits):
            halves = states.reshape(count, 2**qubit, 1, 2, -1)
            turn = turns[:, qubit, None, :, :, None]
            states = turn[..., 0, :] * halves[..., 0, :] + turn[..., 1, :] * halves[..., 1, :]
        return states.reshape(count, *factor.shape)

    def costs(self, size: int) -> Costs:
        return Costs(least_batch=1, full_product=size)


def pauli(
    strings: Sequence[str] | ArrayLike,
    values: ArrayLike,
    *,
    loss: Loss | None = None,
    weights: ArrayLike | None = None,
) -> Problem:
    """A density matrix X, from the expectations `tr(P X)` of Pauli strings or from counts.

    Args:
        strings: such as `["XZI", "YYZ"]`. The first letter acts on the highest bit of an index.
            Under `jit`, pass integers of shape (N, qubits), with 0, 1, 2, 3 for I, X, Y, Z.
        values: an expectation for each string. Or counts of shape (N, 2 ** qubits), and the strings
            are then settings without I. A bit of an outcome is 0 for the eigenvalue +1.
        loss, weights: as for `measurements`. Counts are fitted as frequencies, and a setting is
            weighted by its number of shots too.

    Returns:
        A PSD problem. Solve it with `constraint=lrr.constraints.unit_trace()` for a trace of 1.

    >>> pauli(["XZ", "YI", "ZZ"], [0.0, 0.0, 1.0])
    Problem(Pauli, shape=(4, 4), size=3, dtype=complex64, psd=True)
    """
    values, weights = private_copies(values, weights)
    (letters, valid), y = _letters(strings), numeric("values", values, None)
    size, real_dtype = 2 ** letters.shape[1], working_dtype(y)
    if y.ndim == 0 or y.shape[1:] not in ((), (size,)):
        raise ValueError(
            f"values must be expectations of shape ({len(letters)},) or counts of shape"
            f" ({len(letters)}, {size}), not of shape {y.shape}"
        )
    check_lengths(strings=letters, values=y)
    operator: Operator
    # A string's matrix has `size` entries of 1, and an outcome's a norm of 1. Real values halve it.
    if y.ndim == 1:
        bits = 1 << np.arange(letters.shape[1], dtype=np.int32)[None, ::-1]
        flips, phases = ((letters == 1) | (letters == 2)), letters >= 2
        gains = even_gains((size, size), np.float64(1 / size / 2))
        masks = ((x.astype(np.int32) * bits).sum(1, dtype=np.int32) for x in (flips, phases))
        operator = Pauli(*masks, shape=(size, size), row_gains=gains)
    else:
        valid &= require(letters > 0, "a setting with counts reads every qubit, so it has no I")
        y, weights, are_counts = _frequencies(y, weights, real_dtype)
        gains, valid = even_gains((size, size), np.float64(1 / size**2 / 2)), valid & are_counts
        operator = PauliSettings(letters, shape=(size, size), row_gains=gains)
    dtype = complex_dtype(real_dtype)
    return posed(operator, y, dtype, loss=loss, weights=weights, valid=valid)


def _letters(strings: Any) -> tuple[Any, Any]:
    """Their numbers in `_LETTERS`, a row for each string; and whether they passed."""
    if isinstance(strings, str):
        raise ValueError(f"strings must be a list of them, such as [{strings!r}]")
    if len(strings) and all(isinstance(x, str) for x in strings):
        strings = list(map(str, strings))
        for n, string in enumerate(strings):
            if unknown := [x for x in string if x not in _LETTERS]:
                raise ValueError(f"string {n}, {string!r}, has {unknown[0]!r}, not I, X, Y or Z")
            if len(string) != len(strings[0]):
                raise ValueError(f"string {n}, {string!r}, is not as long as {strings[0]!r}")
        strings = np.array([[_LETTERS.index(x) for x in string] for string in strings], np.int32)
    check_lengths(strings=strings)
    letters = numeric("strings", strings, 2)
    if letters.dtype.kind not in "iu":
        raise ValueError(f"strings must be text or integers, not {letters.dtype}")
    if not 0 < letters.shape[1] <= _MOST_QUBITS:
        raise ValueError(f"a string needs 1 to {_MOST_QUBITS} letters, not {letters.shape[1]}")
    message = "strings must hold 0, 1, 2 or 3, for I, X, Y and Z"
    return letters.astype(np.int32), require((letters >= 0) & (letters <= 3), message, letters)


def _frequencies(counts: Any, weights: Any, dtype: np.dtype) -> tuple[Any, Any, Any]:
    """Those of each setting's outcomes, their weights, and whether the counts passed."""
    weights, valid = checked_weights(weights, counts, dtype)
    counts, finite = finite_in(dtype, "counts", counts, None)
    valid &= finite & require(counts >= 0, "counts must not be negative", counts)
    shots = counts.sum(1, keepdims=True)
    weights = shots[:, 0] if weights is None else weights * shots
    return counts / (shots + (shots == 0).astype(dtype)), weights, valid
