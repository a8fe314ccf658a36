"""The times at which the clocks of a function pass their knots, which become breaks of a run."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from .clocks import read_clocks
from .closures import Closure, capture
from .marks import marked, marks_in
from .meshes import gathered, running_now, varying_like
from .programs import program
from .tracing import AnyArray, Changes, is_traced, namespace, with_leaves


def _marked_times(function: Closure, zero: Array) -> Array:
    """They are infinite where a clock stands still."""

    def clocks_and_knots(t: Array) -> tuple[list[Array], list[Array]]:
        reader = read_clocks(function, t)
        return reader.clocks, reader.knots

    offsets, rates, knots = jax.jvp(clocks_and_knots, (zero,), (jnp.ones_like(zero),), has_aux=True)
    times = [jnp.zeros(0, zero.dtype)]
    for number, mark in enumerate(zip(offsets, rates, knots, strict=True)):
        offset, rate, places = mark[0][..., None], mark[1][..., None], mark[2]
        runs, rate = rate != 0, jnp.where(rate == 0, 1, rate)
        passing = ((places - offset) / rate).astype(zero.dtype)
        doubt = 8 * float(jnp.finfo(zero.dtype).eps) * (abs(passing) + abs(offset / rate).astype(zero.dtype))
        rounded = _as_rounded(number, *lax.stop_gradient((function, places, passing, doubt * jnp.sign(rate))))
        times.append(jnp.where(runs, rounded + (passing - lax.stop_gradient(passing)), np.inf).ravel())
    return jnp.concatenate(times)


def _as_rounded(number: int, function: Closure, knots: Array, times: Array, doubt: Array) -> Array:
    """When the clock of this mark passes its knots in floating point, by bisection. `doubt` has the sign of its rate.

    A clock such as t + 1000 rounds far more coarsely than t does, and a break must lie on the very jump.
    """
    entries = np.broadcast_to(np.arange(times[..., 0].size, dtype=np.int32).reshape(*times.shape[:-1], 1), times.shape)

    def clock_at(t: Array, entry: Array) -> Array:
        return jnp.broadcast_to(read_clocks(function, t).clocks[number], times.shape[:-1]).ravel()[entry]

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        before, after = bracket
        middle = before + (after - before) / 2
        has_passed = jax.vmap(clock_at)(middle.ravel(), jnp.ravel(entries)).reshape(times.shape) >= knots
        return jnp.where(has_passed, before, middle), jnp.where(has_passed, middle, after)

    doubt = doubt.astype(times.dtype)
    after = lax.fori_loop(
        0, jnp.finfo(times.dtype).nmant, halve, varying_like((times - doubt, times + doubt), function)
    )[1]
    return jnp.where(abs(after - times) <= 2 * jnp.finfo(times.dtype).eps * abs(times), times, after)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unless_lost_jumps_move(dtype: np.dtype, function: Closure, breaks: Array) -> Array:
    """The breaks. A derivative that moves a jump which was not located is refused, unless it moves the breaks too."""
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
            marked(clock, clock, jnp.zeros(1), True) for clock in read_clocks(with_leaves(function, values), t).hidden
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


_unless_lost_jumps_move.defjvp(_refuse_lost_jumps, symbolic_zeros=True)


def _lost_jumps(function: Closure, dtype: np.dtype) -> list[core.JaxprEqn]:
    lost: list[core.JaxprEqn] = []
    jax.eval_shape(lambda t: lost.extend(read_clocks(function, t).lost), jax.ShapeDtypeStruct((), dtype))
    return [mark for mark in lost if mark.params["jumps"]]


_evaluated = program(Closure.__call__)


def with_marked_times(breaks: AnyArray, function: Closure, dtype: np.dtype) -> AnyArray:
    """The user's breaks, and after them those of a function of one time. They stay on the host if all is concrete."""
    if not marks_in(function.program.jaxpr):
        return breaks
    if is_traced(function) and _lost_jumps(function, dtype):
        breaks = _unless_lost_jumps_move(dtype, function, jnp.asarray(breaks))
    locate = capture(partial(_marked_times, function), jax.ShapeDtypeStruct((), dtype))
    if is_traced(locate):
        return jnp.concatenate([breaks, locate(np.zeros((), dtype)).astype(breaks.dtype)])
    with running_now(locate) as (locate,):
        times = gathered(_evaluated(locate, np.zeros((), dtype)))
    return namespace(breaks).concatenate([breaks, np.unique(times[np.isfinite(times)]).astype(breaks.dtype)])
