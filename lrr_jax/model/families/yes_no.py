"""Answers of yes or no, through the logistic link."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jax.scipy.special import expit

from ...data.entries import Entries
from ...data.kinds import are_yes_no
from ...kernels import FLATTENING
from ...solvers.variational.likelihoods.logistic import Logistic
from ..records import record
from .family import Family, Latent, Prediction
from .scaling import Scaling


@record("yes/no")
@dataclass(frozen=True)
class YesNo(Family):
    """The latent value is the log odds of a yes. A value between the two is an average."""

    no: float
    yes: float

    likelihood = Logistic
    description = "yes/no answers"
    min_variance = 4.0  # the logistic loss has a curvature of at most 1 / 4

    @classmethod
    def detect(cls, distinct: np.ndarray, is_required: bool) -> Self | None:
        """The family of values with these `landmarks`, if they are answers or must be."""
        low, high = float(distinct[0]), float(distinct[-1])
        if low == high and (is_required or low in (-1, 0, 1)):
            raise ValueError(
                f"every observed value is {low:g}, and a yes/no model cannot be learned from only "
                f"{'positive' if low > 0 else 'negative'} answers: giving that answer everywhere "
                "fits them perfectly. For a list of what happened, such as clicks, pass "
                "implicit=True; otherwise add answers of the other kind"
            )
        # Between the usual codes, a value is an average of answers.
        if is_required and len(distinct) > 2 and not are_yes_no(distinct[[0, -1]]):
            raise ValueError(
                f"binary=True needs two values, not {low:g}, {distinct[1]:g} and {high:g}"
            )
        return cls(low, high) if is_required or are_yes_no(distinct) else None

    @property
    def levels(self) -> np.ndarray:
        return np.array([self.no, self.yes])

    def encode(self, entries: Entries, dtype: type) -> np.ndarray:
        """Code yes as +1 and no as -1."""
        middle, half = np.asarray((self.no + self.yes) / 2), np.asarray((self.yes - self.no) / 2)
        return Scaling(middle, half).standardise(entries, dtype)

    def predictive(self, latent: Latent, cols: np.ndarray) -> Prediction:
        yes, step = _probability(latent.mean, latent.variance).astype(float), self.yes - self.no
        return Prediction(self.no + step * yes, step * np.sqrt(yes * (1 - yes)))

    def loss(self, latent: Latent, held_out: Entries) -> np.ndarray:
        signs = np.where(self.encode(held_out, np.float64) > 0, 1, -1)
        return -np.log(_probability(signs * latent.mean, latent.variance) + np.finfo(float).eps)

    def draw(self, latent: Latent, cols: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.guess(latent.mean + rng.logistic(size=latent.mean.shape), cols)

    def guess(self, latent_mean: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.where(latent_mean > 0, self.yes, self.no)

    def score(self, mean: np.ndarray) -> np.ndarray:
        """The probability of a yes."""
        return np.clip((mean - self.no) / (self.yes - self.no), 0, 1)

    def probabilities(self, prediction: Prediction, codes: np.ndarray) -> np.ndarray:
        yes = self.score(prediction.mean)
        return np.column_stack([1 - yes, yes]) if len(codes) == 2 else np.ones((len(yes), 1))

    def check_values(self, values: np.ndarray) -> None:
        if (odd := (values < self.no) | (values > self.yes)).any():
            raise ValueError(f"the answers are {self.no:g} and {self.yes:g}, not {values[odd][0]}")


def _probability(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The logistic function averaged over a Gaussian, by MacKay's probit approximation."""
    return np.asarray(expit(mean / np.sqrt(1 + FLATTENING * variance)))
