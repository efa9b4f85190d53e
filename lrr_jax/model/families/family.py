"""The interface between `fit` and what one value is like."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtr

from ...data.entries import Entries
from ...solvers.variational.likelihoods.likelihood import Likelihood
from .scaling import UNSCALED, Scaling


class Latent(NamedTuple):
    """The Gaussian posterior of the low-rank matrix at some cells."""

    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray  # the variance that the likelihood learned for them, or else 1


class Prediction(NamedTuple):
    """The moments of a new observation of some cells, in the data's units."""

    mean: np.ndarray
    deviation: np.ndarray


class Family(ABC):
    """How an observed value follows from its cell of the low-rank matrix.

    A new one is a frozen dataclass under `record` that defines `likelihood`, `description` and the
    abstract methods. Each `cols` holds the column of every cell, with -1 for an unseen one.
    """

    likelihood: ClassVar[type[Likelihood]]  # of the sweep; it reads what `encode` gives
    description: ClassVar[str]  # of the values, in the plural
    has_noise: ClassVar[bool] = False  # whether the likelihood learns a noise variance
    is_linear: ClassVar[bool] = False  # whether the mean is the latent mean under `scaling`
    min_variance: ClassVar[float] = 1.0  # of an observation on the latent scale, over `noise`

    @property
    def scaling(self) -> Scaling:
        """The map from the latent scale to that on which factors and biases are reported."""
        return UNSCALED

    @property
    def levels(self) -> np.ndarray:
        """The only values that can occur, if there are few."""
        return np.empty(0)

    @abstractmethod
    def encode(self, entries: Entries, dtype: type) -> np.ndarray:
        """The values as the likelihood reads them."""

    @abstractmethod
    def predictive(self, latent: Latent, cols: np.ndarray) -> Prediction:
        """The moments of a new observation."""

    @abstractmethod
    def loss(self, latent: Latent, held_out: Entries) -> np.ndarray:
        """How badly each held-out entry is predicted."""

    @abstractmethod
    def draw(self, latent: Latent, cols: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """An observation of each cell, whose latent value is `latent.mean` for certain."""

    def guess(self, latent_mean: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The one value to predict. It must not need the variance, which takes long to find."""
        return self.predictive(Latent(latent_mean, np.zeros(()), np.zeros(())), cols).mean

    def score(self, mean: np.ndarray) -> np.ndarray:
        """What `top_k` ranks a cell with this predictive mean by."""
        return mean

    def probabilities(self, prediction: Prediction, codes: np.ndarray) -> np.ndarray:
        """The probability of each step of a scale: a normal number, rounded to the nearest."""
        edges = np.concatenate([[-np.inf], codes[:-1] / 2 + codes[1:] / 2, [np.inf]])
        deviation = np.maximum(prediction.deviation, np.finfo(float).eps)
        return np.diff(ndtr((edges - prediction.mean[:, None]) / deviation[:, None]))

    def check_values(self, values: np.ndarray) -> None:  # noqa: B027
        """Refuse values of new rows that cannot occur."""
