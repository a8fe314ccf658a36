"""Operations of our own. No stable call of JAX defines an operation, so this needs `jax.extend` and the tables of rules
in `jax.interpreters`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .devices import machine_for
from .machine import PLATFORMS, Machine, machine_on
from .tracing import Changes, derivative_along, is_traced

T = TypeVar("T")
Kept = TypeVar("Kept")
Image = TypeVar("Image")


def stored(value: T) -> T:
    """`value`, written to memory once. XLA would otherwise fuse O(n) work into each term of the O(n²) sums."""
    leaves, tree = jax.tree.flatten(value)
    return jax.tree.unflatten(tree, _stored.bind(*leaves))


def _behind_a_conditional(*values: Array) -> tuple[Array, ...]:
    """The CPU compiler of JAX 0.10 drops a barrier before it fuses, but it fuses nothing across a conditional."""
    always = lax.optimization_barrier(np.True_)
    return lax.cond(always, lambda: values, lambda: tuple(map(jnp.zeros_like, values)))


_stored = core.Primitive("stored")
_stored.multiple_results = True
_stored.def_impl(lambda *values: values)
_stored.def_abstract_eval(lambda *values: values)
ad.primitive_jvps[_stored] = lambda primals, tangents: (_stored.bind(*primals), tangents)
batching.fancy_primitive_batchers[_stored] = lambda _, values, axes: (_stored.bind(*values), axes)
mlir.register_lowering(_stored, mlir.lower_fun(lambda *values: lax.optimization_barrier(values)))
mlir.register_lowering(_stored, mlir.lower_fun(_behind_a_conditional), platform="cpu")


def opaque(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` as one operation, for the primal in a custom derivative.

    Differentiating a `scan` takes its body apart and drops the custom derivatives on the way. A second derivative
    would then go through our loops.
    """
    if not is_traced(arguments):
        return function(*arguments)
    jaxpr, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(result), _opaque.bind(*jax.tree.leaves(arguments), call=jaxpr))


def _opaque_jvp(primals: Any, tangents: Any, call: Any) -> Any:
    return derivative_along(lambda values: core.jaxpr_as_fun(call)(*values), list(primals), _nonzero(tangents))


def _nonzero(tangents: Sequence[Any]) -> Changes:
    return {place: tangent for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}


def _opaque_vmap(_: Any, values: Any, axes: Any, call: Any) -> Any:
    if all(axis is None for axis in axes):
        return _opaque.bind(*values, call=call), [None] * len(call.out_avals)

    def own_and_shared(*values: Array) -> tuple[dict[int, Array], dict[int, Array]]:
        """All that can have a derivative is batched, but a counter that the members share stays one number."""
        results = dict(enumerate(core.jaxpr_as_fun(call)(*values)))
        shared = _unbatched({place: result for place, result in results.items() if result.dtype.kind not in "fc"})
        return {place: result for place, result in results.items() if place not in shared}, shared

    own, shared = opaque(jax.vmap(own_and_shared, tuple(axes), (0, None)), *values)
    places = range(len(call.out_avals))
    return [(own | shared)[place] for place in places], [0 if place in own else None for place in places]


def _unbatched(values: dict[int, Array]) -> dict[int, Array]:
    """Those that the innermost `vmap` has not batched."""
    is_batched: dict[int, bool] = {}
    look = custom_vmap(lambda values: values)

    @look.def_vmap
    def rule(size: int, mapped: list[Any], values: dict[int, Array]) -> Any:
        is_batched.update(mapped[0])
        return values, mapped[0]

    if values:
        look(values)
    return {place: value for place, value in values.items() if not is_batched.get(place)}


_opaque = core.Primitive("opaque")
_opaque.multiple_results = True
_opaque.def_impl(lambda *values, call: core.jaxpr_as_fun(call)(*values))
_opaque.to_lojax = _opaque.impl  # type: ignore[method-assign]
_opaque.def_abstract_eval(lambda *_, call: call.out_avals)
ad.primitive_jvps[_opaque] = _opaque_jvp
batching.fancy_primitive_batchers[_opaque] = _opaque_vmap
mlir.register_lowering(_opaque, mlir.lower_fun(_opaque.impl))


def when_lowered(function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(machine, *arguments)`, for the machine that the program is lowered for. Its result is like the last
    argument. It has no derivative, and may not close over arrays.

    Unlike `by_machine`, it traces only the form that is used.
    """
    leaves, structure = jax.tree.flatten(arguments)
    return _when_lowered.bind(
        *leaves, function=lambda machine, *leaves: function(machine, *jax.tree.unflatten(structure, leaves))
    )


def _when_lowered_vmap(axis: Any, values: Any, axes: Any, function: Callable[..., Array]) -> Any:
    if all(place is None for place in axes):
        return _when_lowered.bind(*values, function=function), None
    last = jax.vmap(lambda *values: values[-1], tuple(axes))(*values)  # so that it is batched as the result is

    def batched(machine: Machine, *values: Array) -> Array:
        return jax.vmap(partial(function, machine), (*axes[:-1], 0))(*values)

    return _when_lowered.bind(*values[:-1], last, function=batched), 0


def _lowering_for(platform: str | None) -> Any:
    return mlir.lower_fun(lambda *values, function: function(machine_on(platform), *values), multiple_results=False)


_when_lowered = core.Primitive("when_lowered")
_when_lowered.def_impl(lambda *values, function: function(machine_for(values), *values))
_when_lowered.def_abstract_eval(lambda *values, function: values[-1])
batching.fancy_primitive_batchers[_when_lowered] = _when_lowered_vmap
mlir.register_lowering(_when_lowered, _lowering_for(None))
for _platform in PLATFORMS:
    mlir.register_lowering(_when_lowered, _lowering_for(_platform), platform=_platform)


def linear_map(function: Callable[[Kept, T], Image], transposed: Callable[[Kept, Image], T], kept: Kept, x: T) -> Image:
    """`function(kept, x)`, which is linear in x, with a transpose of its own. Neither may close over arrays.

    The stable `linear_call` can be neither batched nor differentiated in what is kept.
    """
    call, result = jax.make_jaxpr(function, return_shape=True)(kept, x)
    image, (fixed, structure) = jax.tree.structure(result), jax.tree.flatten(kept)

    def flat_transposed(fixed: list[Array], cotangents: list[Array]) -> list[Array]:
        return jax.tree.leaves(transposed(jax.tree.unflatten(structure, fixed), jax.tree.unflatten(image, cotangents)))

    return jax.tree.unflatten(
        image, _linear.bind(*fixed, *jax.tree.leaves(x), call=call, transposed=flat_transposed, kept=len(fixed))
    )


def _on_lists(call: Any) -> Callable[[list[Array], list[Array]], list[Array]]:
    return lambda fixed, x: core.jaxpr_as_fun(call)(*fixed, *x)


def _linear_jvp(primals: Any, tangents: Any, call: Any, transposed: Any, kept: int) -> Any:
    def bound(x: Sequence[Array]) -> list[Array]:
        return _linear.bind(*primals[:kept], *x, call=call, transposed=transposed, kept=kept)

    parts = [bound([*map(ad.instantiate_zeros, tangents[kept:])])] if _nonzero(tangents[kept:]) else []
    if changes := _nonzero(tangents[:kept]):
        values, moved = derivative_along(
            lambda fixed: _on_lists(call)(fixed, primals[kept:]), list(primals[:kept]), changes
        )
        return values, jax.tree.map(jnp.add, moved, *parts) if parts else moved
    return bound(primals[kept:]), parts[0]


def _linear_transpose(cotangents: Any, *operands: Any, call: Any, transposed: Any, kept: int) -> list[Any]:
    images = linear_map(transposed, _on_lists(call), list(operands[:kept]), [*map(ad.instantiate_zeros, cotangents)])
    return [None] * kept + [
        image if ad.is_undefined_primal(x) else None for image, x in zip(images, operands[kept:], strict=True)
    ]


def _linear_vmap(axis: Any, values: Any, axes: Any, call: Any, transposed: Any, kept: int) -> Any:
    if all(place is None for place in axes):
        return _linear.bind(*values, call=call, transposed=transposed, kept=kept), [None] * len(call.out_avals)
    fixed, in_axes = list(values[:kept]), (list(axes[:kept]), 0)
    x = jax.vmap(lambda _, x: x, (in_axes[0], list(axes[kept:])))(fixed, list(values[kept:]))
    return linear_map(jax.vmap(_on_lists(call), in_axes), jax.vmap(transposed, in_axes), fixed, x), [0] * len(
        call.out_avals
    )


_linear = core.Primitive("linear_map")
_linear.multiple_results = True
_linear.def_impl(lambda *values, call, **_: core.jaxpr_as_fun(call)(*values))
_linear.to_lojax = _linear.impl  # type: ignore[method-assign]
_linear.def_abstract_eval(lambda *_, call, **__: call.out_avals)
ad.primitive_jvps[_linear] = _linear_jvp
ad.primitive_transposes[_linear] = _linear_transpose
batching.fancy_primitive_batchers[_linear] = _linear_vmap
mlir.register_lowering(_linear, mlir.lower_fun(_linear.impl))


def scaled_on_demand(slope: Callable[[int], Array], like: list[Array], change: Array) -> list[Array]:
    """`slope(i) * change` for each i, with the change along the leading axes. The slopes are concrete, and shaped like
    these arrays. Reverse mode asks only for those whose products are used, even outside `jit`."""
    return _on_demand.bind(change, slope=slope, kinds=tuple(map(jax.typeof, like)))


def _products(change: Array, slope: Callable[[int], Array], kinds: tuple[Any, ...]) -> list[Array]:
    def product(slope: Array) -> Array:
        return slope * lax.broadcast_in_dim(change, slope.shape, range(np.ndim(change))).astype(slope.dtype)

    return [product(slope(index)) for index in range(len(kinds))]


def _on_demand_transpose(cotangents: Any, change: Any, slope: Callable[[int], Array], kinds: Any) -> list[Any]:
    parts = [lax.mul(slope(index), cotangent) for index, cotangent in _nonzero(cotangents).items()]
    rank = change.aval.ndim
    sums = [part if part.ndim == rank else part.real.sum(axis=tuple(range(rank, part.ndim))) for part in parts]
    return [sum(sums[1:], sums[0]) if sums else None]


def _on_demand_vmap(_: Any, values: Any, axes: Any, **how: Any) -> Any:
    if axes[0] is None:
        return _on_demand.bind(*values, **how), [None] * len(how["kinds"])
    return jax.vmap(partial(_products, **how), axes[0])(*values), [0] * len(how["kinds"])


_on_demand = core.Primitive("scaled_on_demand")
_on_demand.multiple_results = True
_on_demand.def_impl(_products)
_on_demand.def_abstract_eval(lambda change, slope, kinds: kinds)
ad.primitive_jvps[_on_demand] = lambda primals, tangents, **how: jax.jvp(partial(_products, **how), primals, tangents)
ad.primitive_transposes[_on_demand] = _on_demand_transpose
batching.fancy_primitive_batchers[_on_demand] = _on_demand_vmap
mlir.register_lowering(_on_demand, mlir.lower_fun(_products))


def refused(message: str) -> Array:
    """A number that raises a `TypeError` when it is computed or compiled, but not when only its shape is asked for."""
    return _refused.bind(message=message)


def _refuse(*_: object, message: str) -> NoReturn:
    raise TypeError(message)


_refused = core.Primitive("refused")
_refused.def_impl(_refuse)
_refused.def_abstract_eval(lambda message: jax.typeof(np.float32(0)))
mlir.register_lowering(_refused, _refuse)
