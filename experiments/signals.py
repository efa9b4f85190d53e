"""Data for the ready operators, simulated in NumPy, and the simple methods to compare with."""

from collections.abc import Iterator

import numpy as np

_GOLDEN_ANGLE = np.pi * (5**0.5 - 1) / 2


def diffraction(seed: int, image: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Octanary masks (Candès, Li and Soltanolkotabi, 2015), and the image's intensities."""
    rng, shape = np.random.default_rng([seed, 1]), (count, *image.shape)
    masks = rng.choice([1, -1, 1j, -1j], shape) * rng.choice([0.5, 3], shape, p=[0.8, 0.2]) ** 0.5
    return masks, abs(np.fft.fft2(masks * image, norm="ortho")) ** 2


def complex_noise(seed: int, *shape: int) -> np.ndarray:
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary) / 2**0.5


def wirtinger_flow(
    masks: np.ndarray, intensities: np.ndarray, sweeps: int, step_size: float
) -> Iterator[np.ndarray]:
    """Its iterates, with a constant step from the start of Mondelli and Montanari (2019)."""
    conjugates, mean = masks.conj(), intensities.mean()

    def pulled_back(waves: np.ndarray) -> np.ndarray:
        return (conjugates * np.fft.ifft2(waves, norm="ortho")).mean(0)

    bounded = (intensities - mean) / (intensities + (len(masks) ** 0.5 - 1) * mean)
    image = complex_noise(2015, *masks.shape[1:])
    for _ in range(sweeps):
        image = pulled_back(bounded * np.fft.fft2(masks * image, norm="ortho")) + 0.2 * image
        image /= np.linalg.norm(image)
    image *= np.sqrt(mean * image.size)
    while True:
        yield image
        waves = np.fft.fft2(masks * image, norm="ortho")
        image -= (
            step_size / mean * pulled_back((waves.real**2 + waves.imag**2 - intensities) * waves)
        )


def tones(seed: int, length: int, count: int, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """A signal with the amplitudes of Cai, Wang and Wei (2018), and the indices to sample.

    The frequencies are uniform, and are not kept apart.
    """
    rng = np.random.default_rng(seed)
    amplitudes = (1 + 10 ** (0.5 * rng.random(count))) * np.exp(2j * np.pi * rng.random(count))
    signal = np.exp(2j * np.pi * np.outer(np.arange(length), rng.random(count))) @ amplitudes
    return signal, rng.choice(length, samples, replace=False)


def expectations(
    seed: int, qubits: int, share: float, shots: int = 0
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """A random pure state, this share of the Pauli strings, and their means over any `shots`."""
    rng, state = np.random.default_rng([seed, 1]), complex_noise(seed, 2**qubits)
    state, index = state / np.linalg.norm(state), np.arange(2**qubits)
    drawn = rng.choice(4**qubits, int(share * 4**qubits), replace=False)
    letters, bits = drawn[:, None] // 4 ** np.arange(qubits) % 4, 2 ** np.arange(qubits)[::-1]

    def expectation(string: np.ndarray) -> float:
        flips, phases = np.isin(string, (1, 2)) @ bits, (string >= 2) @ bits
        signs = (-1.0) ** np.bitwise_count(index & phases)
        return float(
            (1j ** (string == 2).sum() * np.vdot(state[index ^ flips], signs * state)).real
        )

    means = np.array(list(map(expectation, letters)))
    if shots:
        means = 2 * rng.binomial(shots, np.clip((1 + means) / 2, 0, 1)) / shots - 1
    return state, ["".join("IXYZ"[x] for x in string) for string in letters], means


def radial_mask(frames: int, side: int, lines: int) -> np.ndarray:
    """Lines through frequency zero, each turned by the golden angle from the last, on the grid."""
    angles = _GOLDEN_ANGLE * np.arange(frames * lines).reshape(frames, lines, 1)
    radii = np.arange(-side, side, 0.5)
    i, j = (np.rint(radii * turn(angles)).astype(int) for turn in (np.cos, np.sin))
    inside, mask = np.maximum(abs(i), abs(j)) < side / 2, np.zeros((frames, side, side), bool)
    mask[np.nonzero(inside)[0], i[inside], j[inside]] = True
    return mask


def shared_views(mask: np.ndarray, kspace: np.ndarray) -> np.ndarray:
    """k-space with each gap taken from the nearest frames that have sampled it, or else zero."""
    times, filled = np.arange(len(mask)), np.zeros_like(kspace)
    for frame in times:
        distances = np.where(mask, abs(times - frame)[:, None, None], len(mask))
        nearest = mask & (distances == distances.min(0))
        filled[frame] = (kspace * nearest).sum(0) / np.maximum(nearest.sum(0), 1)
    return filled
