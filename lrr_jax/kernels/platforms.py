"""A JAX primitive whose implementation is chosen by the platform that it is lowered for.

`lax.platform_dependent` would trace every implementation, and `vmap` would go through each again.
Here a trace records only shapes. `vmap` and `grad` wrap the implementations without calling them,
and the one that is needed is traced when the program is lowered.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh

from .precision import full_precision
from .program_cache import jit

Function = Callable[..., Sequence[Array]]  # from arrays to a sequence of arrays
Mask = tuple[bool, ...]
Type = tuple[tuple[int, ...], Any]  # a shape and a dtype

_ACCELERATORS = ("cuda", "rocm", "tpu")
# JAX finds compiled code by the identity of the `Variants`, so each is made only once.
_remembered = lru_cache(maxsize=512)


@dataclass(frozen=True, eq=False)
class Variants:
    """Implementations of one function."""

    name: str
    cpu: Function
    accelerator: Function
    native: Function | None = None  # replaces `cpu`, except in derivatives and exported programs
    looped: bool = False  # whether, on a CPU, `vmap` must take one item at a time

    def __repr__(self) -> str:
        return self.name


def by_platform(variants: Variants, arrays: Sequence[Any], results: Sequence[Type]) -> list[Array]:
    """The function's value at `arrays`, with all matrix products in full precision."""
    # Inside `shard_map`, operands must agree on the mesh axes along which they vary.
    varying = [jax.typeof(x).manual_axis_type.varying for x in arrays]
    missing = [tuple(frozenset().union(*varying) - own) for own in varying]
    arrays = [
        lax.pcast(x, axes, to="varying") if axes else x
        for x, axes in zip(arrays, missing, strict=True)
    ]
    return primitive.bind(*arrays, **parameters(variants, results))


def parameters(variants: Variants, results: Sequence[Type]) -> dict[str, Any]:
    """Those of `primitive`. A scope for x64 may have ended by the time that it is lowered."""
    return {"variants": variants, "results": tuple(results), "x64": jax.enable_x64.value}


def one_at_a_time(function: Function, mapped: Mask) -> Function:
    """Like `vmap` over the first axis of the `mapped` operands, but as a loop."""

    def loop(*arrays: Array) -> Sequence[Array]:
        return lax.map(
            lambda items: function(*_replaced(arrays, mapped, items)), _picked(arrays, mapped)
        )

    return loop


def _picked(values: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return [value for value, chosen in zip(values, mask, strict=True) if chosen]


def _replaced(values: Sequence[Any], mask: Sequence[bool], new: Sequence[Any]) -> list[Any]:
    rest = iter(new)
    return [next(rest) if chosen else value for value, chosen in zip(values, mask, strict=True)]


# ---- Evaluation ----


def _result_types(*operands: Any, results: tuple[Type, ...], **_: Any) -> list[Any]:
    meshes = [x.sharding.mesh for x in operands if not x.sharding.mesh.empty]
    whole = NamedSharding(meshes[0] if meshes else get_abstract_mesh(), PartitionSpec())
    return [operands[0].update(*result, weak_type=False, sharding=whole) for result in results]


@partial(jit, static_argnums=(0,))
def _compiled(params: tuple[tuple[str, Any], ...], *arrays: Array) -> list[Array]:
    return primitive.bind(*arrays, **dict(params))


def _evaluate(*arrays: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(tuple(params.items()), *arrays)


@full_precision
def _lower(on_cpu: bool, ctx: Any, *operands: Any, variants: Variants, x64: bool, **_: Any) -> Any:
    function = variants.cpu if on_cpu else variants.accelerator
    # An exported program must run where this package's C++ is not loaded.
    if on_cpu and variants.native and not ctx.module_context.lowering_parameters.for_export:
        function = variants.native
    plain = [jax.core.ShapedArray(x.shape, x.dtype) for x in ctx.avals_in]
    with jax.enable_x64(x64), jax.disable_jit(False):
        return mlir.lower_fun(function)(ctx.replace(avals_in=plain), *operands)


# ---- vmap ----


def _batch(
    arrays: Sequence[Array], axes: Sequence[int | None], *, variants: Variants, **params: Any
) -> tuple[list[Array], list[int]]:
    mapped = tuple(axis is not None for axis in axes)
    arrays = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arrays, axes, strict=True)]
    batch = jax.typeof(_picked(arrays, mapped)[0])
    size, split = batch.shape[0], batch.sharding.spec[0]
    params["results"] = tuple(((size, *shape), dtype) for shape, dtype in params["results"])
    outputs = primitive.bind(*arrays, variants=_batched(variants, mapped), **params)
    if split:  # along an Explicit mesh axis, which `vmap` expects of the results too
        outputs = jax.sharding.reshard(outputs, batch.sharding.update(spec=PartitionSpec(split)))
    return outputs, [0] * len(outputs)


@_remembered
def _batched(variants: Variants, mapped: Mask) -> Variants:
    vmap = partial(jax.vmap, in_axes=[0 if is_mapped else None for is_mapped in mapped])
    return dataclasses.replace(
        variants,
        cpu=one_at_a_time(variants.cpu, mapped) if variants.looped else vmap(variants.cpu),
        accelerator=vmap(variants.accelerator),
        native=variants.native and vmap(variants.native),
    )


# ---- Derivatives: each is the same primitive again, so it too is chosen by platform ----


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], **params: Any
) -> tuple[list[Array], list[Any]]:
    outputs = primitive.bind(*primals, **params)
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    smooth = tuple(jnp.issubdtype(x.dtype, jnp.inexact) for x in outputs)
    params["variants"] = _derived(params["variants"], _pushforward, moving, smooth)
    params["results"] = tuple(_picked(params["results"], smooth))
    changes = primitive.bind(*primals, *_picked(tangents, moving), **params)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs]
    return outputs, _replaced(zeros, smooth, changes)


def _transpose(cotangents: Sequence[Any], *operands: Any, **params: Any) -> list[Array | None]:
    linear = tuple(map(ad.is_undefined_primal, operands))
    used = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    nothing = [None] * len(operands)
    if not any(used):
        return list(nothing)
    params["results"] = tuple((x.aval.shape, x.aval.dtype) for x in _picked(operands, linear))
    # The operands that are solved for go in as zeros, which carry only their shapes.
    zeros = [jnp.zeros(*result) for result in params["results"]]
    arrays = _replaced(operands, linear, zeros)
    params["variants"] = _derived(params["variants"], _pullback, linear, used)
    found = primitive.bind(*_picked(cotangents, used), *arrays, **params)
    return _replaced(nothing, linear, found)


@_remembered
def _derived(variants: Variants, rule: Callable[..., Any], inputs: Mask, outputs: Mask) -> Variants:
    cpu, other = (partial(rule, f, inputs, outputs) for f in (variants.cpu, variants.accelerator))
    return Variants(f"{variants}{rule.__name__}", cpu, other, looped=variants.looped)


def _restricted(function: Function, inputs: Mask, outputs: Mask, at: Sequence[Array]) -> Function:
    """Some `outputs` of `function` as a function of some `inputs`, with the others held."""
    return lambda *free: _picked(function(*_replaced(at, inputs, free)), outputs)


def _pushforward(function: Function, inputs: Mask, outputs: Mask, *arrays: Array) -> Any:
    primals, tangents = arrays[: len(inputs)], list(arrays[len(inputs) :])
    part = _restricted(function, inputs, outputs, primals)
    return jax.jvp(part, _picked(primals, inputs), tangents)[1]


def _pullback(function: Function, inputs: Mask, outputs: Mask, *arrays: Array) -> Any:
    cotangents, primals = list(arrays[: sum(outputs)]), arrays[sum(outputs) :]
    part = _restricted(function, inputs, outputs, primals)
    return jax.vjp(part, *_picked(primals, inputs))[1](cotangents)


primitive = Primitive("by_platform")
primitive.multiple_results = True
primitive.def_impl(_evaluate)
primitive.def_abstract_eval(_result_types)
batching.primitive_batchers[primitive] = _batch
ad.primitive_jvps[primitive] = _jvp
ad.primitive_transposes[primitive] = _transpose
# A rule for each, as JAX 0.10 confuses platforms that share one when it lowers for several.
for _platform in ("cpu", *_ACCELERATORS, None):
    mlir.register_lowering(primitive, partial(_lower, _platform == "cpu"), platform=_platform)
