"""Mark the times at which a function of t has a jump or a kink.

A mark says that a value breaks wherever a clock passes one of some knots. If the clock is a t + b, it does so at the
times (knots - b) / a. The mark travels in the jaxpr, so it is found whatever code lies around it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

_FEW_KNOTS = 64
COUNTING = "count_up_to"  # the name of a call whose comparisons are no jumps of their own


@jax.jit
def count_up_to(knots: Array, t: Array) -> Array:
    """Count the ascending knots that are at most t. Each halving of a search is a kernel, so a few are all compared."""
    if knots.size > _FEW_KNOTS:
        return jnp.searchsorted(knots, t, side="right").astype(np.int32)
    passed = jnp.expand_dims(lax.stop_gradient(knots), range(1, t.ndim + 1)) <= t[None]
    return passed.sum(axis=0, dtype=np.int32)


def marked(count: Array, clock: Array, knots: Array) -> Array:
    """Return the count of the knots that the clock has passed, with a mark on it."""
    return _mark.bind(count, clock, jnp.expand_dims(knots, range(clock.ndim)))


def _mark_vmap(axis: Any, operands: Any, axes: Any) -> Any:
    if all(index is None for index in axes):
        return _mark.bind(*operands), None
    count, *others = (
        x[None] if index is None else jnp.moveaxis(x, index, 0) for x, index in zip(operands, axes, strict=True)
    )
    return _mark.bind(jnp.broadcast_to(count, (axis.size, *count.shape[1:])), *others), 0


_mark = core.Primitive("mark")
_mark.def_impl(lambda value, *_: value)
_mark.def_abstract_eval(lambda value, *_: value)
ad.primitive_jvps[_mark] = lambda primals, tangents: (_mark.bind(*primals), tangents[0])
batching.fancy_primitive_batchers[_mark] = _mark_vmap
mlir.register_lowering(_mark, lambda _, value, *__: [value])
