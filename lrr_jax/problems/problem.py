"""The interface that solvers see, and the paper's loss and objective."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..kernels.precision import full_precision
from .checks import described
from .counting import Support
from .factors import Factors, as_factors, check_pair, imbalance
from .losses import Loss, in_units, sign_loss, squared
from .operators import Matrix, Operator, pull

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """L_N(X) = `scale * sum(weights * loss(operator(X), values))`.

    Build one with `sensing`, `completion` or `one_bit`. Only `shape`, `size` and `dtype` are
    public; the rest serves the solvers.
    """

    operator: Operator
    values: Float[Array, " n"]
    weights: Float[Array, " n"]  # zero for padding and held-out observations
    scale: Float[Array, ""]
    loss: Loss
    valid: Bool[Array, ""]  # false where traced input failed a check
    # Inside shard_map: the mesh axes, and where this share starts among all observations.
    axis: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    first: Array | None = None

    def __repr__(self) -> str:
        kind, values = type(self.operator).__name__, self.values
        if not hasattr(values, "dtype"):  # a tree of the same structure, such as one of axes
            return f"Problem({kind}, shape={self.shape})"
        return f"Problem({kind}, shape={self.shape}, size={self.size}, dtype={values.dtype})"

    @property
    def shape(self) -> tuple[int, int]:
        """(d1, d2)."""
        return self.operator.shape

    @property
    def size(self) -> int:
        """N, the number of observations."""
        return self.values.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    @property
    def count(self) -> Array:
        """The number of observations that have a weight."""
        return self.total((self.weights > 0).astype(self.dtype).sum())

    @property
    def is_quadratic(self) -> bool:
        return getattr(self.loss, "func", None) is squared

    @property
    def is_smooth(self) -> bool:
        """Whether the loss is known to have no kink."""
        loss: Any = self.loss
        return (loss.args[0] if loss.func is in_units else loss).func in (squared, sign_loss)

    def greatest(self, local: Array) -> Array:
        """The maximum over the devices that share the observations, if there are several."""
        return local if self.axis is None else jax.lax.pmax(local, self.axis)

    def total(self, local: T) -> T:
        """Sum over the devices that share the observations, if there are several."""
        return local if self.axis is None else jax.lax.psum(local, self.axis)

    def select(self, pick: Callable[[Array], Array]) -> "Problem":
        """The observations that `pick` takes from an array of one each, at the same scale."""
        operator, values, weights = (
            self.operator.select(pick),
            pick(self.values),
            pick(self.weights),
        )
        return dataclasses.replace(self, operator=operator, values=values, weights=weights)

    def take(self, index: Array) -> "Problem":
        """These observations; an index out of range is padding."""
        taken = self.select(lambda x: x.at[index].get(mode="clip"))
        weights = jnp.where((index >= 0) & (index < self.size), taken.weights, 0)
        return dataclasses.replace(taken, weights=weights)

    def reweighted(self, weights: Array) -> "Problem":
        scale = self.operator.volume / self.total(weights.sum())
        return dataclasses.replace(self, weights=weights, scale=scale)

    def _weigh(self, terms: Array) -> Array:
        return jnp.where(self.weights > 0, self.scale * self.weights * terms, 0)

    def _mean(self, terms: Array) -> Array:
        return self.total(self._weigh(terms).sum()) / self.total(self.scale * self.weights.sum())

    def value(self, predictions: Array) -> Array:
        """L_N."""
        return self.total(self._weigh(self.losses(predictions)).sum())

    def losses(self, predictions: Array) -> Array:
        """Each observation's loss, without its weight."""
        return jax.vmap(self.loss)(predictions, self.values)

    def loss_slopes(self, predictions: Array) -> Array:
        """Their derivatives."""
        return jax.vmap(jax.grad(self.loss))(predictions, self.values)

    def slopes(self, predictions: Array) -> Array:
        """The derivative of L_N in each prediction."""
        return self._weigh(self.loss_slopes(predictions))

    def curvatures(self, predictions: Array) -> Array:
        """The second derivative; where a loss is flat or concave, the secant to the value."""
        if self.is_quadratic:
            return self.scale * self.weights
        slope, second = jax.vmap(jax.value_and_grad(jax.grad(self.loss)))(predictions, self.values)
        miss = predictions - self.values
        secant = jnp.where(miss == 0, 0, slope / miss)
        if not self.is_smooth:
            # Beside a corner, as of the l1 loss, the secant has no bound, and would pin the
            # observation where it is. So misses below the mean count as the mean.
            corner = jax.vmap(jax.grad(jax.grad(self.loss)))(self.values, self.values) == 0
            least = self._mean(abs(miss))
            near = corner & (abs(miss) < least) & (secant >= 0)
            secant = jnp.where(near, abs(slope) / least, secant)
        second = jnp.where(second > 0, second, jnp.maximum(secant, 0))
        mean = self._mean(second)
        return self._weigh(jnp.maximum(second, jnp.where(mean > 0, mean / 100, 1)))

    def stiffness(self, curvatures: Array) -> Array:
        """The mean eigenvalue of L_N's Hessian in X."""
        return self.operator.gain * self.total(curvatures.sum()) / self.operator.volume

    def norm(self, terms: Array) -> Array:
        """The Euclidean norm of one number for each observation."""
        return jnp.sqrt(self.total(jnp.vdot(terms, terms)))

    def noise_edge(self, slopes: Array) -> Array:
        """The spectral norm that the gradient in X would have, if these slopes were noise."""
        edge = jnp.sqrt(self.operator.gain / self.operator.volume) * sum(d**0.5 for d in self.shape)
        return edge * self.norm(slopes)

    def support(self, rank: Array, max_rank: int) -> Support:
        """Whether the observations that have a weight are enough for a matrix of this rank."""
        return self.operator.support(self.weights > 0, rank, max_rank, self.greatest)

    def rounding(self, predictions: Array, objective: Array) -> Array:
        """A change in the objective that is smaller than this may be rounding error."""
        size = abs(objective) + self.norm(self.slopes(predictions) * predictions)
        return 16 * jnp.finfo(self.dtype).eps * size

    def gauss_newton(self, factors: Factors, curvatures: Array, move: Factors) -> Factors:
        """The Gauss-Newton matrix at `factors`, times `move`: one read of the observations."""
        change = Factors(jnp.hstack([factors.u, move.u]), jnp.hstack([move.v, factors.v]))
        _, product = self.operator.normal(change, curvatures, jnp.zeros_like(curvatures))
        return self.total(pull(product, factors))

    def evaluate(self, factors: Factors, less: Array | float = 0.0) -> tuple[Array, Matrix]:
        """Predictions, and this device's part of L_N's gradient in X, `less` off each slope."""
        if self.is_quadratic:  # slopes are linear, so one read of the observations gives both
            gains = self.scale * self.weights
            return self.operator.normal(factors, gains, gains * self.values + less)
        predictions = self.operator.measure(factors)
        return predictions, self.operator.adjoint(self.slopes(predictions) - less)


@jax.jit
@full_precision
def loss(problem: Problem, factors: Factors) -> Float[Array, ""]:
    """The sample loss L_N(U V'), scaled as in Section 3.2. A dense matrix serves as well."""
    factors = conform(problem, factors)
    return problem.value(problem.operator.measure(factors))


@jax.jit
@full_precision
def objective(problem: Problem, factors: Factors) -> Float[Array, ""]:
    """F_N(U, V) of (3.3): the loss plus `|U'U - V'V|^2 / 8`."""
    factors = conform(problem, check_pair("factors", factors))
    return loss(problem, factors) + jnp.sum(imbalance(factors) ** 2) / 8


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        paired = isinstance(problem, tuple) and problem and isinstance(problem[0], Problem)
        given = "a generator's pair (problem, truth)" if paired else described(problem)
        raise TypeError(f"problem must come from sensing, completion or one_bit, not {given}")
    if problem.values.ndim != 1:
        raise ValueError("problem is a stack of several; map over them with jax.vmap")
    return problem


def conform(problem: Problem, factors: Factors) -> Factors:
    """`factors` in the problem's dtype, refused if their shapes do not fit it."""
    dtype = check_problem(problem).dtype
    u, v = (jnp.asarray(x, dtype) for x in as_factors("factors", factors))
    if (u.ndim, v.ndim) != (2, 2) or (len(u), len(v)) != problem.shape or u.shape[1] != v.shape[1]:
        d1, d2 = problem.shape
        raise ValueError(
            f"factors must have shapes ({d1}, rank) and ({d2}, rank), not {u.shape} and {v.shape}"
        )
    return Factors(u, v)
