"""Mark the times at which a function of t has a jump or a kink.

A mark says that a value breaks wherever a clock passes one of some knots. If the clock is a t + b, it does so at the
times (knots - b) / a. The mark travels in the jaxpr, so it is found whatever code lies around it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from . import jaxprs


def marked(value: Array, clock: Array, knots: Array, jumps: bool) -> Array:
    """The value itself. `jumps` says whether it jumps at the knots, rather than bends."""
    knots = knots.astype(clock.dtype).reshape((1,) * clock.ndim + knots.shape)
    return _mark.bind(value, clock, knots, jumps=jumps, is_moved=False)


def _mark_jvp(primals: Any, tangents: Any, jumps: bool, is_moved: bool) -> Any:
    is_moved |= not all(isinstance(tangent, ad.Zero) for tangent in tangents[1:])
    return _mark.bind(*primals, jumps=jumps, is_moved=is_moved), tangents[0]


def _mark_vmap(_: Any, operands: Any, axes: Any, **settings: bool) -> Any:
    value, *others = operands
    if any(axis is not None for axis in axes[1:]):
        others = [
            x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(others, axes[1:], strict=True)
        ]
    return _mark.bind(value, *others, **settings), axes[0]


_mark = core.Primitive("mark")
_mark.def_impl(lambda value, *_, **__: value)
_mark.def_abstract_eval(lambda value, *_, **__: value)
ad.primitive_jvps[_mark] = _mark_jvp
batching.fancy_primitive_batchers[_mark] = _mark_vmap
mlir.register_lowering(_mark, lambda _, value, *__, **___: [value])


def is_mark(equation: core.JaxprEqn) -> bool:
    return equation.primitive is _mark


def marks_in(jaxpr: jaxprs.Jaxpr) -> list[core.JaxprEqn]:
    return [*filter(is_mark, jaxprs.equations(jaxpr))]
