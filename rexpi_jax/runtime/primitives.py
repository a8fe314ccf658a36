"""Operations of our own. No stable call of JAX defines an operation, so this needs `jax.extend` and the tables of rules
in `jax.interpreters`."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .devices import machine_for
from .machine import PLATFORMS, Machine, machine_on
from .tracing import T, Tangents, derivative_along, is_traced, with_leaves


def primitive(
    name: str, run: Any, jvp: Any, vmap: Any, types: Any = lambda *_, call, **__: call.out_avals
) -> core.Primitive:
    """Define an operation with several results, which compiles as `run` does. By default they are those of a `call`."""
    operation = core.Primitive(name)
    operation.multiple_results = True
    operation.to_lojax = operation.def_impl(run)  # type: ignore[method-assign]
    operation.def_abstract_eval(types)
    ad.primitive_jvps[operation], batching.fancy_primitive_batchers[operation] = jvp, vmap
    mlir.register_lowering(operation, mlir.lower_fun(run))
    return operation


def run_call(*values: Array, call: Any, **_: object) -> list[Array]:
    return core.jaxpr_as_fun(call)(*values)


def stored(value: T) -> T:
    """`value`, written to memory once. XLA would otherwise fuse O(n) work into each term of the O(n²) sums."""
    leaves, tree = jax.tree.flatten(value)
    return jax.tree.unflatten(tree, _stored.bind(*leaves))


def _behind_a_conditional(*values: Array) -> tuple[Array, ...]:
    """The CPU compiler of JAX 0.10 drops a barrier before it fuses, but it fuses nothing across a conditional."""
    always = lax.optimization_barrier(np.True_)
    return lax.cond(always, lambda: values, lambda: tuple(map(jnp.zeros_like, values)))


_stored: core.Primitive = primitive(
    "stored",
    lambda *values: values,
    lambda primals, tangents: (_stored.bind(*primals), tangents),
    lambda _, values, axes: (_stored.bind(*values), axes),
    lambda *values: values,
)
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
    return derivative_along(lambda values: core.jaxpr_as_fun(call)(*values), list(primals), nonzero_tangents(tangents))


def nonzero_tangents(tangents: Sequence[Any]) -> Tangents:
    return {index: tangent for index, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}


def _opaque_vmap(_: Any, values: Any, axes: Any, call: Any) -> Any:
    if all(axis is None for axis in axes):
        return _opaque.bind(*values, call=call), [None] * len(call.out_avals)

    return opaque(jax.vmap(core.jaxpr_as_fun(call), tuple(axes)), *values), [0] * len(call.out_avals)


_opaque = primitive("opaque", run_call, _opaque_jvp, _opaque_vmap)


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
    if all(index is None for index in axes):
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


class Linear(NamedTuple):
    """A function of (kept, x) that is linear in x, and its transpose. Neither may close over arrays."""

    function: Callable[[Any, Any], Any]
    transposed: Callable[[Any, Any], Any]

    @classmethod
    def derivative_of(cls, function: Callable[[Any], Any], indices: Collection[int]) -> "Linear":
        """In the leaves at these indices of its argument, which is what is kept."""

        def pulled_back(tree: Any, cotangents: Any) -> Tangents:
            moving = {index: leaf for index, leaf in enumerate(jax.tree.leaves(tree)) if index in indices}
            return jax.vjp(lambda moved: function(with_leaves(tree, moved)), moving)[1](cotangents)[0]

        return cls(lambda tree, changes: derivative_along(function, tree, changes)[1], pulled_back)

    @property
    def T(self) -> "Linear":
        return Linear(self.transposed, self.function)


def linear_map(linear: Linear, kept: Any, x: Any, like: Any = None, differentiable: Linear | None = None) -> Any:
    """`linear.function(kept, x)`, with a transpose of its own. Its derivative in what is kept is `differentiable`'s,
    if the same map needs another form for that.

    If the result is known to be `like` something, reverse mode does not even trace the function. The stable
    `linear_call` can be neither batched nor differentiated in what is kept.
    """
    fixed, structure = jax.tree.flatten(kept)

    def on_lists(function: Callable[[Any, Any], Any], takes: Any) -> Callable[[list[Array], list[Array]], list[Array]]:
        trees = structure, jax.tree.structure(takes)
        return lambda fixed, x: jax.tree.leaves(function(*map(jax.tree.unflatten, trees, (fixed, x))))

    if like is None:
        call, like = jax.make_jaxpr(linear.function, return_shape=True)(kept, x)
        function, kinds = (lambda fixed, x: core.jaxpr_as_fun(call)(*fixed, *x)), call.out_avals
    else:
        function, kinds = on_lists(linear.function, x), [jax.typeof(leaf) for leaf in jax.tree.leaves(like)]
    other = differentiable and Linear(*map(on_lists, differentiable, (x, like)))
    how = _LinearMap(Linear(function, on_lists(linear.transposed, like)), other, len(fixed), kinds)
    return jax.tree.unflatten(jax.tree.structure(like), _linear.bind(*fixed, *jax.tree.leaves(x), how=how))


@dataclass(frozen=True, eq=False)
class _LinearMap:
    """On lists of arrays."""

    linear: Linear
    differentiable: Linear | None
    kept: int  # the count of those operands that come first
    kinds: list[Any]  # of the results


def _linear_jvp(primals: Any, tangents: Any, how: _LinearMap) -> Any:
    fixed, x = list(primals[: how.kept]), list(primals[how.kept :])

    def bound(x: Sequence[Array]) -> list[Array]:
        return _linear.bind(*fixed, *x, how=how)

    parts = (
        [bound([*map(ad.instantiate_zeros, tangents[how.kept :])])] if nonzero_tangents(tangents[how.kept :]) else []
    )
    if changes := nonzero_tangents(tangents[: how.kept]):
        values, moved = derivative_along(
            lambda fixed: (how.differentiable or how.linear).function(fixed, x), fixed, changes
        )
        return values, jax.tree.map(jnp.add, moved, *parts) if parts else moved
    return bound(x), parts[0]


def _linear_transpose(cotangents: Any, *operands: Any, how: _LinearMap) -> list[Any]:
    fixed, cotangents = list(operands[: how.kept]), [*map(ad.instantiate_zeros, cotangents)]
    images = linear_map(how.linear.T, fixed, cotangents, None, how.differentiable and how.differentiable.T)
    pairs = zip(images, operands[how.kept :], strict=True)
    return [None] * how.kept + [image if ad.is_undefined_primal(x) else None for image, x in pairs]


def _linear_vmap(axis: Any, values: Any, axes: Any, how: _LinearMap) -> Any:
    if all(index is None for index in axes):
        return _linear.bind(*values, how=how), [None] * len(how.kinds)
    fixed, in_axes = list(values[: how.kept]), (list(axes[: how.kept]), 0)
    x = jax.vmap(lambda _, x: x, (in_axes[0], list(axes[how.kept :])))(fixed, list(values[how.kept :]))

    def batched(linear: Linear) -> Linear:
        return Linear(*(jax.vmap(function, in_axes) for function in linear))

    images = linear_map(batched(how.linear), fixed, x, None, how.differentiable and batched(how.differentiable))
    return images, [0] * len(images)


def _run_linear(*values: Array, how: _LinearMap) -> Any:
    return how.linear.function(list(values[: how.kept]), list(values[how.kept :]))


_linear = primitive("linear_map", _run_linear, _linear_jvp, _linear_vmap, lambda *_, how: how.kinds)
ad.primitive_transposes[_linear] = _linear_transpose


Slopes: TypeAlias = Callable[..., list[Array]]
"""From some indices and the arrays that were kept, the slopes at those indices."""


def scaled_on_demand(slopes: Slopes, like: list[Array], change: Array, *kept: Array) -> list[Array]:
    """Return each slope times the change, which lies along their leading axes. They are shaped like these arrays.

    Reverse mode asks only for the slopes whose products are used, even outside `jit`.
    """
    return _on_demand.bind(change, *kept, slopes=slopes, kinds=tuple(map(jax.typeof, like)))


def _products(change: Array, *kept: Array, slopes: Slopes, kinds: tuple[Any, ...]) -> list[Array]:
    return [
        slope * lax.broadcast_in_dim(change, slope.shape, range(np.ndim(change))).astype(slope.dtype)
        for slope in slopes(range(len(kinds)), *kept)
    ]


def _on_demand_transpose(cotangents: Any, change: Any, *kept: Array, slopes: Slopes, kinds: Any) -> list[Any]:
    used, rank = nonzero_tangents(cotangents), change.aval.ndim
    parts = map(lax.mul, slopes([*used], *kept), used.values())
    sums = [part if part.ndim == rank else part.real.sum(axis=tuple(range(rank, part.ndim))) for part in parts]
    return [sum(sums[1:], sums[0]) if sums else None, *[None] * len(kept)]


def _on_demand_jvp(primals: Any, tangents: Any, **how: Any) -> Any:
    """What was kept has no derivative."""
    return jax.jvp(lambda change: _products(change, *primals[1:], **how), primals[:1], tangents[:1])


def _on_demand_vmap(_: Any, values: Any, axes: Any, **how: Any) -> Any:
    if all(axis is None for axis in axes):
        return _on_demand.bind(*values, **how), [None] * len(how["kinds"])
    return jax.vmap(partial(_products, **how), axes)(*values), [0] * len(how["kinds"])


_on_demand = primitive(
    "scaled_on_demand",
    _products,
    _on_demand_jvp,
    _on_demand_vmap,
    lambda *_, slopes, kinds: kinds,
)
ad.primitive_transposes[_on_demand] = _on_demand_transpose


def refused(message: str) -> Array:
    """A number that raises a `TypeError` when it is computed or compiled, but not when only its shape is asked for."""
    return _refused.bind(message=message)


def _refuse(*_: object, message: str) -> NoReturn:
    raise TypeError(message)


_refused = core.Primitive("refused")
_refused.def_impl(_refuse)
_refused.def_abstract_eval(lambda message: jax.typeof(np.float32(0)))
mlir.register_lowering(_refused, _refuse)
