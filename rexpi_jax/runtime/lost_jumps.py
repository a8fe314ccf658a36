"""Refuse a derivative that moves the jumps of a mark whose clock cannot be followed."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from .clocks import Clocks
from .closures import Closure, capture
from .marks import marked, marks_in
from .tracing import AnyArray, Changes, with_leaves


def unless_lost_jumps_move(function: Closure, breaks: AnyArray, dtype: np.dtype) -> AnyArray:
    """The breaks. A derivative that moves a jump which was not located is refused, unless it moves the breaks too."""
    has_lost = marks_in(function.program.jaxpr) and _lost_jumps(function, dtype)
    return _guarded(dtype, function, jnp.asarray(breaks)) if has_lost else breaks


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(dtype: np.dtype, function: Closure, breaks: Array) -> Array:
    return breaks


def _refuse_lost_jumps(dtype: np.dtype, primals: tuple[Closure, Array], tangents: tuple[Closure, Any]) -> Any:
    (function, breaks), (changes, moved) = primals, tangents
    if not isinstance(moved, SymbolicZero):
        return breaks, moved
    places = [place for place, change in enumerate(changes.constants) if not isinstance(change, SymbolicZero)]
    values = {place: function.constants[place] for place in places}

    def derivative(t: Array) -> Any:
        return jax.jvp(lambda values: with_leaves(function, values)(t), (values,), (values,))

    def hidden_clocks(t: Array, values: Changes) -> list[Array]:
        """Marked here, since a custom derivative would not tell its own marks that they move."""
        return [
            marked(clock, clock, jnp.zeros(1), np.ones(1, bool), True)
            for clock in Clocks.of(with_leaves(function, values), t).hidden
        ]

    time = jax.ShapeDtypeStruct((), dtype)
    of_hidden = jax.make_jaxpr(lambda t: jax.jvp(partial(hidden_clocks, t), (values,), (values,)))(time)
    if any(
        mark.params["is_moved"] for mark in (*_lost_jumps(capture(derivative, time), dtype), *marks_in(of_hidden.jaxpr))
    ):
        raise TypeError(
            "A derivative moves the jumps of a Sampled of order 0, but its jumps cannot be located. Call it with "
            "a * t + b, outside any cond, loop or custom derivative. Or pass the times of its jumps as breaks."
        )
    return breaks, moved


_guarded.defjvp(_refuse_lost_jumps, symbolic_zeros=True)


def _lost_jumps(function: Closure, dtype: np.dtype) -> list[core.JaxprEqn]:
    lost: list[core.JaxprEqn] = []
    jax.eval_shape(lambda t: lost.extend(Clocks.of(function, t).lost), jax.ShapeDtypeStruct((), dtype))
    return [mark for mark in lost if mark.params["jumps"]]
