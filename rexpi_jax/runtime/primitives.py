"""Operations of our own. No stable call of JAX defines an operation, so this needs `jax.extend` and the tables of rules
in `jax.interpreters`."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .tracing import is_traced

T = TypeVar("T")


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
    return jax.jvp(core.jaxpr_as_fun(call), tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _opaque_vmap(_: Any, values: Any, axes: Any, call: Any) -> Any:
    if all(axis is None for axis in axes):
        return _opaque.bind(*values, call=call), [None] * len(call.out_avals)
    return opaque(jax.vmap(core.jaxpr_as_fun(call), tuple(axes)), *values), [0] * len(call.out_avals)


_opaque = core.Primitive("opaque")
_opaque.multiple_results = True
_opaque.def_impl(lambda *values, call: core.jaxpr_as_fun(call)(*values))
_opaque.to_lojax = _opaque.impl  # type: ignore[method-assign]
_opaque.def_abstract_eval(lambda *_, call: call.out_avals)
ad.primitive_jvps[_opaque] = _opaque_jvp
batching.fancy_primitive_batchers[_opaque] = _opaque_vmap
mlir.register_lowering(_opaque, mlir.lower_fun(_opaque.impl))


def refused(message: str) -> Array:
    """A number that raises a `TypeError` when it is computed or compiled, but not when only its shape is asked for."""
    return _refused.bind(message=message)


def _refuse(*_: object, message: str) -> NoReturn:
    raise TypeError(message)


_refused = core.Primitive("refused")
_refused.def_impl(_refuse)
_refused.def_abstract_eval(lambda message: jax.typeof(np.float32(0)))
mlir.register_lowering(_refused, _refuse)
