"""Standard errors of a low-rank estimate, by the delta method on its tangents.

A form with the gradient c has the variance φ c' inv(H) c, where H is the Gauss-Newton matrix and φ
the dispersion. Each form takes one solve by conjugate gradients, and H is never formed.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from ..problems.arithmetic import conj, ratio, square
from ..problems.checks import described, numeric, positive_integer, private_copies
from ..problems.factors import Factors, Spectrum, inner, norm, present, spectrum, transformed
from ..problems.losses import as_pytree
from ..problems.observations import checked_indices
from ..problems.problem import Problem, conform
from ..solvers.diagnosis import inflation
from ..solvers.result import Result, Status, default_tolerance, status_names
from ..solvers.stages import compiled
from ..solvers.tangents import MAX_PRODUCTS, Information
from ..solvers.units import normalised

Form = Callable[[Factors], Array]

_ACCURACY = 1e-3  # of a solve; the error of a variance goes with its square
_UNSEEN = 30  # tolerances: a smaller eigenvalue of the information is lost in rounding error
_FREE_PARTS = 3  # one alone is, now and then, nearly orthogonal to a form that is free


def standard_errors(
    problem: Problem,
    result: Result,
    rows: ArrayLike | None = None,
    cols: ArrayLike | None = None,
    *,
    form: Form | None = None,
    draws: int | None = None,
) -> Float[Array, "..."]:
    """The standard errors of some entries of an estimate, or of any linear form of it.

    They are those of the fit at the rank that was found, without any ridge or constraint, and with
    the noise estimated from the residuals. A 95% interval reaches 1.96 of them to either side.

    Args:
        problem: the one that was solved. Its weights are read as inverse variances.
        result: of a run on it that converged.
        rows, cols: the entries, as arrays of integers that broadcast together.
        form: in their place, a function from `Factors` to an array, which must depend on the
            matrix alone. If it is not linear, it is linearised at the estimate.
        draws: simulate the noise this many times, for a relative accuracy of `1 / sqrt(2 * draws)`.
            A draw costs one linear solve, and so does each entry or form without `draws`.

    Returns:
        One for each entry or value of the form; for a complex one, the root of `E|error|^2`. It is
        infinite where the observations leave the value free, and if the run did not converge.

    >>> import lrr_jax as lrr
    >>> problem, _ = lrr.random_completion(jax.random.key(0), (60, 50), 2, 1500, noise=0.1)
    >>> result = lrr.solve(jax.random.key(1), problem, 2)
    >>> bool((standard_errors(problem, result, [0, 1], [0, 5]) < 0.1).all())
    True
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a solver's Result, not {described(result)}")
    factors = conform(problem, result.factors)
    draws = None if draws is None else positive_integer("draws", draws)
    if (form is None) == (rows is None and cols is None):
        raise TypeError("give either rows and cols, or form")
    form, valid = (as_pytree(form, "form"), True) if form else _entries(problem, rows, cols)
    if not hasattr(jax.eval_shape(form, factors), "shape"):
        raise TypeError("form must return one array; join several with jnp.stack")
    converged = result.status == int(Status.CONVERGED)
    if not isinstance(converged, jax.core.Tracer) and not converged:
        ending = status_names(result.status)
        warnings.warn(f"the run ended {ending}, so its standard errors are infinite", stacklevel=2)
    if white := problem.operator.whitening(problem.weights):
        problem, form = replace(problem, operator=white.operator), white.carried(form)
        factors = transformed(white.into, factors)
    return _standard_errors(draws, problem, factors, result.outliers, form, converged & valid)


def _entries(problem: Problem, rows: Any, cols: Any) -> tuple[Form, Any]:
    rows, cols = private_copies(rows, cols)
    i, rows_valid = checked_indices("rows", numeric("rows", rows, None), problem.shape[0], None)
    j, cols_valid = checked_indices("cols", numeric("cols", cols, None), problem.shape[1], None)
    return Partial(_at, *jnp.broadcast_arrays(i, j)), rows_valid & cols_valid


def _at(rows: Array, cols: Array, factors: Factors) -> Array:
    return jnp.sum(factors.u[rows] * conj(factors.v[cols]), axis=-1)


@partial(compiled, static_argnums=(0,))
def _standard_errors(
    draws: int | None,
    problem: Problem,
    factors: Factors,
    outliers: Array | None,
    form: Form,
    trusted: Array,
) -> Array:
    problem, units = normalised(problem if outliers is None else problem.without(outliers))
    matrix, unit = spectrum(units.inward(factors)), units.factor**2
    predictions = problem.operator.measure(units.inward(factors))
    curvatures, dispersion = _noise_model(problem, predictions, present(matrix.values).sum())
    information = Information(problem, matrix, curvatures)

    def along(tangent: Factors) -> Array:
        return form(units.outward(_moved(problem, matrix, tangent))) / unit

    _, change = jax.linearize(along, problem.zero_factors(len(matrix.values)))
    noise = information.gains * problem.relative_noise()  # the variances of the slopes, over φ
    if draws:
        variances = _simulated(information, noise, change, draws)
    else:
        variances = _solved(information, noise, change)
    errors = unit * jnp.sqrt(dispersion / information.scale * variances)
    return jnp.where(trusted & ~_is_free(information, change) & (errors >= 0), errors, jnp.inf)


def _noise_model(problem: Problem, predictions: Array, rank: Array) -> tuple[Array, Array]:
    """The curvatures of the loss, and the ratio φ of a slope's variance to its curvature.

    That ratio is the noise's variance for the squared loss, and near 1 for a log-likelihood.
    """
    second = problem.second_derivatives(predictions)
    slopes, curved = abs(problem.slopes(predictions)), jnp.maximum(second, 0)
    per_weight = ratio(slopes, problem.weights) / ratio(second, problem.weights).sum()
    dispersion = (slopes * per_weight).sum()  # in this order, as a square may underflow
    parts = 2 if jnp.iscomplexobj(predictions) else 1
    return curved * (second.sum() / curved.sum()), dispersion * inflation(problem, rank) / parts


def _moved(problem: Problem, matrix: Spectrum, tangent: Factors) -> Factors:
    """Balanced factors of the matrix plus this tangent, to first order."""
    root = jnp.sqrt(matrix.values)[None]
    inverse_root = jnp.where(present(matrix.values)[None], 1 / root, 0)
    return problem.tied(Factors(matrix.left, matrix.right) * root + tangent * inverse_root)


def _solved(information: Information, noise: Array, change: Form) -> Array:
    """s' H s at s = inv(H) c, with the gains `noise` in the middle, for each part of each value."""
    problem, like = information.problem, jax.eval_shape(change, information.basis)
    transposed = jax.linear_transpose(change, information.basis)
    parts = jnp.array([1, 1j] if jnp.iscomplexobj(like) else [1], like.dtype)
    middle = problem.gauss_newton(information.basis, noise)

    def variance(index: Array, part: Array) -> Array:
        picked = jnp.zeros(like.size, like.dtype).at[index].set(part).reshape(like.shape)
        gradient = jax.tree.map(conj, transposed(picked)[0])  # JAX does not conjugate
        gradient = problem.tied(gradient) / (2 if problem.psd else 1)  # U and V share it
        solved = information.solve(gradient, _ACCURACY)
        found = inner(solved.solution, middle(solved.solution))
        return jnp.where(solved.products < MAX_PRODUCTS, found, jnp.inf)

    indices = jnp.arange(like.size, dtype=jnp.int32)
    return lax.map(lambda i: lax.map(partial(variance, i), parts).sum(), indices).reshape(
        like.shape
    )


def _simulated(information: Information, noise: Array, change: Form, draws: int) -> Array:
    """The same as the mean square of the form, over fits to pure noise."""
    problem = information.problem
    deviations = jnp.sqrt(noise * (2 if jnp.iscomplexobj(problem.values) else 1))

    def fit_to_noise(key: PRNGKeyArray) -> Factors:
        slopes = deviations * jax.random.normal(key, deviations.shape, problem.values.dtype)
        gradient = problem.factor_gradient(problem.adjoint(slopes), information.basis)
        return information.solve(gradient, _ACCURACY).solution

    return _mean_square(change, fit_to_noise, draws)


def _is_free(information: Information, change: Form) -> Array:
    """Whether each value of the form changes along a tangent that no observation sees."""
    unseen = _UNSEEN * default_tolerance(information.scale.dtype)

    def free(key: PRNGKeyArray) -> Factors:
        tangent = information.drawn(key)
        part = information.free_part(tangent, unseen)
        return part * jnp.where(norm(part) > 0, norm(tangent) / norm(part), 0)

    along_any = _mean_square(change, information.drawn, _FREE_PARTS)
    return _mean_square(change, free, _FREE_PARTS) > unseen * along_any


def _mean_square(change: Form, draw: Callable[[PRNGKeyArray], Factors], count: int) -> Array:
    def add(total: Array, key: PRNGKeyArray) -> tuple[Array, None]:
        return total + square(change(draw(key))), None

    keys = jax.random.split(jax.random.key(0), count)
    like = jax.eval_shape(lambda: square(change(draw(keys[0]))))
    return lax.scan(add, jnp.zeros_like(like), keys)[0] / count
