"""`measurements`: a problem from any linear measurement that is written on the factors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from ...kernels.lapack import equations
from ..arithmetic import complex_dtype
from ..checks import check_shape, numeric, private_copies, require
from ..losses import Loss, as_pytree
from ..observations import check_lengths, checked_weights, finite_in, working_dtype
from ..problem import Problem
from .posing import like, matrix_dtype, posed
from .probing import probed
from .user import Measure, Measurements


def measurements(
    measure: Measure,
    design: Any,
    values: ArrayLike,
    shape: tuple[int, int],
    *,
    loss: Loss | None = None,
    weights: ArrayLike | None = None,
    psd: bool = False,
    dtype: DTypeLike | None = None,
) -> Problem:
    """Any linear measurements of X = U V': `values[n]` measures `measure(factors, design[n])`.

    Autodiff supplies the adjoint, and no d1 x d2 array is formed. `measure` is tried on random
    factors, and refused if it is not linear in X.

    Args:
        measure: maps `Factors` of any rank and one item of the design to one prediction, or to an
            array of them. Each function object compiles once, so keep it between calls.
        design: an array, or a tuple or dict of arrays, with an item for each observation along
            the first axis.
        values: N predictions' worth of numbers, stacked along the first axis.
        shape: (d1, d2).
        loss: as for `completion`, of each prediction by itself.
        weights: one for each observation, or one for each value.
        psd: whether X = U U' is positive semidefinite. V is then U, in `measure` and in results.
        dtype: that of X. By default X is complex if the values, the design or anything in
            `measure` is. Pass `float` for a real matrix that is measured in complex numbers.

    Returns:
        The problem, for any solver but `variational`.

    Phase retrieval sees `(a @ x) ** 2`, which is linear in X = x x':

    >>> vectors = np.random.default_rng(0).normal(size=(12, 3))
    >>> intensities = (vectors @ [1.0, 2.0, 3.0]) ** 2
    >>> measurements(lambda f, a: (a @ f.u) @ (a @ f.v), vectors, intensities, (3, 3), psd=True)
    Problem(Measurements, shape=(3, 3), size=12, dtype=float32, psd=True)
    """
    function, shape = checked_arguments("measure", measure, shape, psd)
    values, weights = private_copies(values, weights)
    y, design = _with_items("values", values), _design_arrays(design)
    leaves = jax.tree.leaves(design)
    for leaf in leaves:
        check_lengths(design=leaf, values=y)
    found = matrix_dtype(dtype, working_dtype(y, *leaves))
    design, valid = _stored(design, np.finfo(found).dtype, checked_weights(weights, y, found)[0])
    operator = Measurements(function, design, bool(psd), found, shape=shape)
    return user_problem(operator, y, loss, weights, may_be_complex=dtype is None, valid=valid)


def checked_arguments(name: str, function: Any, shape: Any, psd: Any) -> tuple[Any, Any]:
    """The function, fit to cross `jit`, and the shape."""
    if function is None or psd not in (True, False):
        raise TypeError(f"{name} must be a function, and psd True or False")
    function, shape = as_pytree(function, name), check_shape(shape)
    if psd and shape[0] != shape[1]:
        raise ValueError(f"a PSD matrix is square, but shape is {shape}")
    return function, shape


def user_problem(
    operator: Measurements,
    y: Any,
    loss: Loss | None,
    weights: Any,
    may_be_complex: bool,
    valid: Any = True,
) -> Problem:
    """The problem, once the function has passed. If X `may_be_complex`, the function decides."""
    if may_be_complex and operator.dtype.kind != "c" and _has_complex_steps(operator):
        operator = dataclasses.replace(operator, dtype=complex_dtype(operator.dtype))
    predicts_complex = jnp.iscomplexobj(_predictions(operator, y.shape))
    if jnp.iscomplexobj(y) and not predicts_complex:
        raise ValueError(f"the values are complex, but {operator.argument} returns real numbers")
    is_hermitian_form = operator.psd and predicts_complex and not jnp.iscomplexobj(y)
    operator = dataclasses.replace(operator, takes_real_part=is_hermitian_form)
    counted, _ = checked_weights(weights, y, operator.dtype)
    seen = np.ones(y.shape, bool) if counted is None else counted > 0
    operator, passed = probed(operator, seen, operator.dtype)
    return posed(operator, y, operator.dtype, loss=loss, weights=weights, valid=valid & passed)


def _with_items(name: str, array: Any) -> Any:
    array = numeric(name, array, None, or_complex=True)
    if not array.ndim:
        raise ValueError(f"{name} must have an item for each observation, but holds a scalar")
    return array


def _design_arrays(design: Any) -> Any:
    """With its own arrays as leaves. A list of numbers, or of such lists, is one array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(map(jnp.isscalar, jax.tree.leaves(node)))

    def array(leaf: Any) -> Any:
        return _with_items("each array of design", private_copies(leaf)[0])

    if not jax.tree.leaves(design):
        raise ValueError("design holds no array; pass jnp.arange(N) if measure needs only an index")
    return jax.tree.map(array, design, is_leaf=is_array)


def _stored(design: Any, real_dtype: np.dtype, weights: Any) -> tuple[Any, Any]:
    """The design on the device, in the problem's precision; and whether it passed its checks."""
    counted = None if weights is None else weights.reshape(len(weights), -1).max(1)
    leaves, structure = jax.tree.flatten(design)
    valid = True
    for n, leaf in enumerate(leaves):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            dtype = complex_dtype(real_dtype) if jnp.iscomplexobj(leaf) else real_dtype
            leaves[n], finite = finite_in(dtype, "design", leaf, counted)
            valid &= finite
        elif (narrow := jax.dtypes.canonicalize_dtype(leaf.dtype)) != leaf.dtype:
            require(leaf.astype(narrow) == leaf, f"design has an integer beyond {narrow}", leaf)
    return jax.tree.unflatten(structure, jax.device_put(leaves)), valid


def _traced(operator: Measurements, rank: int) -> Any:
    """The program of the function on factors of this rank, and the shapes that it returns."""
    factors = like(operator.shape, operator.dtype, rank)
    try:
        return jax.make_jaxpr(type(operator).raw, return_shape=True)(operator, factors)
    except jax.errors.JAXTypeError as error:
        message = "must be written with jax.numpy, and with jnp.where in place of if"
        raise TypeError(f"{operator.argument} {message}") from error
    except (TypeError, ValueError, IndexError, AttributeError, LookupError) as error:
        usage = operator.usage.format(rank=rank, shape=operator.shape)
        raise TypeError(f"{usage}: {error}") from error


def _has_complex_steps(operator: Measurements) -> bool:
    program, _ = _traced(operator, 1)
    return any(jnp.iscomplexobj(x.aval) for step in equations(program) for x in step.outvars)


def _predictions(operator: Measurements, wanted: tuple[int, ...]) -> Any:
    """Their shape and dtype, which must not depend on the rank."""
    for rank in (1, 3):
        _, predictions = _traced(operator, rank)
        if not hasattr(predictions, "shape"):
            raise ValueError("measure must return one array; join several with jnp.stack")
        if predictions.shape != wanted:
            raise ValueError(
                f"at rank {rank}, measure returns shape {predictions.shape[1:]} for an item, but"
                f" values has shape {wanted[1:]} for each"
            )
    return predictions
