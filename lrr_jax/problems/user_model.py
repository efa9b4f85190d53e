"""`measurements`: a problem from any linear measurement that is written on the factors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from ..kernels.lapack import equations
from .arithmetic import complex_dtype
from .checks import check_shape, numeric, private_copies, require
from .factors import Factors
from .losses import Loss, as_pytree
from .observations import assembled, check_lengths, checked_weights, finite_in, working_dtype
from .probing import probed
from .problem import Problem
from .user_operator import Measure, Measurements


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
    if measure is None or psd not in (True, False):
        raise TypeError("measure must be a function, and psd True or False")
    function, shape = as_pytree(measure, "measure"), check_shape(shape)
    if psd and shape[0] != shape[1]:
        raise ValueError(f"a PSD matrix is square, but shape is {shape}")
    values, weights = private_copies(values, weights)
    y, design = _with_items("values", values), _design_arrays(design)
    leaves = jax.tree.leaves(design)
    for leaf in leaves:
        check_lengths(design=leaf, values=y)

    found = working_dtype(y, *leaves)
    real_dtype = np.finfo(found if dtype is None else _checked_dtype(dtype)).dtype
    weights, valid = checked_weights(weights, y, real_dtype)
    design, design_valid = _stored(design, real_dtype, weights)
    operator = Measurements(function, design, Factors(None, None), shape, bool(psd), False)  # type: ignore[arg-type]
    if dtype is not None:
        is_complex = np.dtype(dtype).kind == "c"
    else:
        is_complex = found.kind == "c" or _has_complex_steps(operator, real_dtype)
    dtype = complex_dtype(real_dtype) if is_complex else real_dtype

    predicts_complex = jnp.iscomplexobj(_predictions(operator, dtype, y.shape))
    if jnp.iscomplexobj(y) and not predicts_complex:
        raise ValueError("the values are complex, but measure returns real numbers")
    is_hermitian_form = psd and predicts_complex and not jnp.iscomplexobj(y)
    operator = dataclasses.replace(operator, takes_real_part=is_hermitian_form)
    seen = jnp.ones(y.shape, bool) if weights is None else weights > 0
    operator, operator_valid = probed(operator, seen, dtype)

    stays_complex = predicts_complex and not is_hermitian_form
    value_dtype = complex_dtype(real_dtype) if stays_complex else real_dtype
    valid &= design_valid & operator_valid
    kind = {"is_complex": is_complex, "psd": bool(psd)}
    return assembled(operator, y, weights, value_dtype, loss, valid, **kind)


def _checked_dtype(dtype: DTypeLike) -> np.dtype:
    if np.dtype(dtype).name not in ("float32", "float64", "complex64", "complex128"):
        raise ValueError(f"dtype must be float or complex, of 32 or 64 bits, not {np.dtype(dtype)}")
    return jax.dtypes.canonicalize_dtype(dtype)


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


def _traced(operator: Measurements, dtype: np.dtype, rank: int) -> Any:
    """The program of `measure` on factors of this rank, and the shapes that it returns."""
    factors = Factors(*(jax.ShapeDtypeStruct((d, rank), dtype) for d in operator.shape))  # type: ignore[arg-type]
    items = jax.vmap(operator.function, (None, 0))
    try:
        return jax.make_jaxpr(items, return_shape=True)(factors, operator.design)
    except jax.errors.JAXTypeError as error:
        message = "measure must be written with jax.numpy, and with jnp.where in place of if"
        raise TypeError(message) from error
    except (TypeError, ValueError, IndexError, AttributeError, LookupError) as error:
        raise TypeError(
            f"measure(factors, item) must take factors of any rank, but failed on u of shape"
            f" {factors.u.shape} and v of shape {factors.v.shape}: {error}"
        ) from error


def _has_complex_steps(operator: Measurements, real_dtype: np.dtype) -> bool:
    program, _ = _traced(operator, real_dtype, 1)
    return any(jnp.iscomplexobj(x.aval) for step in equations(program) for x in step.outvars)


def _predictions(operator: Measurements, dtype: np.dtype, wanted: tuple[int, ...]) -> Any:
    """Their shape and dtype, which must not depend on the rank."""
    for rank in (1, 3):
        _, predictions = _traced(operator, dtype, rank)
        if not hasattr(predictions, "shape"):
            raise ValueError("measure must return one array; join several with jnp.stack")
        if predictions.shape != wanted:
            raise ValueError(
                f"at rank {rank}, measure returns shape {predictions.shape[1:]} for an item, but"
                f" values has shape {wanted[1:]} for each"
            )
    return predictions
