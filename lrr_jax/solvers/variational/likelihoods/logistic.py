"""Yes/no answers through the logistic link."""

from dataclasses import dataclass

import jax
from jax.tree_util import Partial
from jaxtyping import Array

from .... import kernels
from ....problems.losses import logistic, sign_loss
from ....problems.problem import Problem
from .likelihood import Likelihood, Sites


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Logistic(Likelihood):
    """P(y = +1) = 1 / (1 + exp(-x)). A value between -1 and +1 is the average of several."""

    def match(self, problem: Problem, mean: Array, square: Array) -> Sites:
        return Sites(*kernels.logistic(problem.values, problem.weights, mean, square))


def logistic_loss() -> Partial:
    """The loss of `one_bit` by default."""
    return Partial(sign_loss, logistic())


def is_logistic(problem: Problem) -> bool:
    """The structure of a `Partial` holds its functions, so that this works under a trace."""
    structure: object = jax.tree.structure(problem.loss)
    return structure == jax.tree.structure(logistic_loss())
