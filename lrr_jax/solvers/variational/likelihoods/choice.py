"""The one place that tells which likelihood a problem's loss stands for."""

from jaxtyping import Array, Float

from ....problems.problem import Problem
from .likelihood import Likelihood
from .logistic import Logistic, is_logistic
from .normal import Normal
from .quadrature import Quadrature


def likelihood_of(
    problem: Problem, noise: Float[Array, " d2"], counts: Float[Array, " d2"]
) -> Likelihood:
    """`counts` is the total weight of each column's observations."""
    if problem.is_quadratic:
        return Normal.of(problem, noise, counts)
    return Logistic(noise) if is_logistic(problem) else Quadrature(noise)
