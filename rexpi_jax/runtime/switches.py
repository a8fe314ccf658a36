"""The times at which a function of t jumps or peaks, which become breaks of a run.

A jump has a derivative through its break. So where the function is traced, it is rewritten to switch at the breaks
themselves. No rounding then lies between the two, and jumps that coincide can be moved apart to have one each.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from . import jaxprs
from .arrays import eps_of, finite_or_zero, irregular, xp
from .clocks import SWITCHING, UNOPENED, Clocks, Crossing
from .closures import Closure, capture
from .marks import count_up_to
from .meshes import eagerly, on_mesh, varying_like
from .programs import program
from .tracing import AnyArray, derivative_along, inexact_leaves, is_traced, with_derivatives_of

_APART = 6  # in eps: two jumps this far apart have a step between them
_CLEAR = 10  # times that, and the search for jumps tells them apart too


class _Switch(NamedTuple):
    """A `Crossing` in time."""

    times: Array  # for each knot. They are infinite where the clock stands still.
    sign: Array  # of the clock's rate, so that sign · times ascends
    takes_any: Array | None


def _switches(function: Closure, zero: Array) -> dict[int, _Switch]:
    """By their indices among the operations that may switch. A peak has a negative index."""

    def read(t: Array) -> tuple[dict[int, Array], dict[int, Crossing]]:
        clocks = Clocks.of(function, t)
        crossings = clocks.crossings | {
            ~index: Crossing(clock, jnp.zeros_like(clock)[..., None], jnp.bool(False), None)
            for index, clock in enumerate(clocks.peaks)
        }
        return {index: crossing.clock for index, crossing in crossings.items()}, crossings

    def in_time(crossing: Crossing, rate: Array) -> _Switch:
        ahead, rate = jnp.broadcast_arrays(crossing.knots - crossing.clock[..., None], rate[..., None])
        runs, sign = (rate != 0) & jnp.isfinite(ahead), jnp.where(rate < 0, -1, 1).astype(rate.dtype)
        times = jnp.where(runs, ahead, 0) / jnp.where(runs, rate, 1)
        times = jnp.where(runs, times, sign * jnp.where(crossing.is_passed, -np.inf, np.inf).astype(rate.dtype))
        return _Switch(times, sign[..., :1], crossing.takes_any)

    _, rates, crossings = jax.jvp(read, (zero,), (jnp.ones_like(zero),), has_aux=True)
    return {index: in_time(crossing, rates[index]) for index, crossing in crossings.items()}


def _break_times(function: Closure, zero: Array) -> Array:
    parts = (switch.times for switch in _switches(function, zero).values())
    times = jnp.concatenate(on_mesh([jnp.zeros(0), *(part.ravel().astype(float) for part in parts)]))
    return jnp.where(times > -np.inf, times, np.inf)


_find_times, _trace_times = program(_break_times), jax.jit(_break_times)


def with_own_breaks(function: Closure, listed: AnyArray, span: AnyArray, dtype: np.dtype) -> tuple[Closure, AnyArray]:
    """The function, and the listed breaks followed by its own. They stay on the host if all is concrete."""
    zero = np.zeros((), dtype)
    if not _trace_times.eval_shape(function, zero).size:
        return function, listed
    if is_traced(function):
        switches, breaks = _separated(function, listed, span, zero)
        return capture(partial(_switched, function, switches), jax.ShapeDtypeStruct((), dtype)), breaks
    times = eagerly(_find_times, function, zero)
    return function, xp.concatenate([listed, np.unique(times[np.isfinite(times)]).astype(listed.dtype)])


@jax.jit
def _separated(function: Closure, listed: Array, span: Array, zero: Array) -> tuple[dict[int, _Switch], Array]:
    """The switches and all breaks. Under a derivative that moves any, those that coincide lie just apart."""

    def delays(breaks: Array, fixed: tuple[Closure, Array]) -> Array:
        return _delays(lax.stop_gradient(breaks), *fixed, zero.dtype)

    breaks, switches = jnp.concatenate(on_mesh([listed, _break_times(function, zero)])), {}
    delayed = with_derivatives_of(delays, lambda breaks, _: jnp.zeros_like(breaks))
    added = delayed(varying_like(breaks, function, span), lax.stop_gradient((function, span))).at[: listed.size].set(0)
    first = listed.size
    for index, switch in lax.stop_gradient(_switches(function, zero)).items():
        own = added[first : (first := first + switch.times.size)].reshape(switch.times.shape)
        switches[index] = switch._replace(times=switch.times + lax.stop_gradient(own).astype(switch.times.dtype))
    return switches, breaks + lax.stop_gradient(added)


def _delays(breaks: Array, function: Closure, span: Array, dtype: np.dtype) -> Array:
    """Of breaks at one time, the first has the derivative of all. That is right only if they move alike."""
    constants = inexact_leaves(function) if function.has_forward_derivative else {}
    changes = {index: irregular(leaf, index) for index, leaf in constants.items()}
    speeds = derivative_along(lambda function: _break_times(function, jnp.zeros((), dtype)), function, changes)[1]
    speeds = jnp.pad(speeds, (breaks.size - speeds.size, 0), constant_values=-np.inf)  # the listed ones come first
    order, eps = jnp.lexsort((speeds, breaks)), eps_of(dtype)
    times, speeds = breaks[order], speeds[order]
    gaps = _APART * eps * jnp.where(jnp.isfinite(times), abs(times) + 1e-6 * span, 0)
    is_tied = jnp.diff(times, prepend=-np.inf) <= gaps
    counts = jnp.cumsum(speeds != jnp.roll(speeds, 1))
    ranks = counts - lax.cummax(jnp.where(is_tied, 0, counts))
    ranks += jnp.where(_jumps_otherwise(function, *(part.astype(dtype) for part in (times, gaps))), _CLEAR, 0)
    return jnp.zeros_like(breaks).at[order].set(ranks.astype(gaps.dtype) * gaps)


def has_jump(values: Array, sizes: Array, least: Any) -> Array:
    """Whether four values along axis 0 jump between the inner two, by more than `least` and the rounding of `sizes`."""
    before, across, after = abs(jnp.diff(values, axis=0))
    return across > 8 * (before + after) + 64 * eps_of(sizes) * sizes.max(axis=0) + least


def _jumps_otherwise(function: Closure, times: Array, gaps: Array) -> Array:
    """Whether it jumps at these times even with its switches held as they are before, or after."""
    switches = _switches(function, jnp.zeros((), times.dtype))

    def at(point: tuple[Array, Array]) -> Array:
        def values(offsets: Array) -> Array:
            result = _switched(function, switches, *(point[0] + point[1] * offsets))
            return ravel_pytree(inexact_leaves(result))[0]

        offsets = np.array([(t, held) for held in (-1, 1) for t in (-3, -1, 1, 3)], times.dtype)
        found = lax.map(values, offsets).reshape(2, 4, -1).swapaxes(0, 1)
        return has_jump(found, abs(found), 0).any()

    return lax.map(at, (finite_or_zero(times), gaps))


def _switched(function: Closure, switches: dict[int, _Switch], t: Array, held: Array | None = None) -> Any:
    """The function, with each of these operations replaced by a comparison of its times with t, or else `held`."""
    indices, t = itertools.count(), varying_like(t, switches, function)
    now = t if held is None else held

    def results(equation: Any, operands: list[Any]) -> list[Any]:
        found, name = jaxprs.bind(equation, operands), equation.primitive.name
        if name not in SWITCHING or (switch := switches.get(next(indices))) is None:
            return found
        keys = lax.cummax(switch.sign * switch.times, switch.times.ndim - 1)  # a delay may overtake the padding
        count = jnp.vectorize(count_up_to, signature="(k),()->()")(keys, switch.sign[..., 0] * now.astype(keys.dtype))
        if switch.takes_any is not None:
            count = jnp.where(switch.takes_any, count.max(axis=0), count.min(axis=0))
        if name == "sign":
            count = jnp.where(jnp.isinf(keys).all(axis=(0, -1)), found[0], (2 * count - 1).astype(found[0].dtype))
        return [varying_like(jnp.broadcast_to(count, found[0].shape).astype(found[0].dtype), found)]

    return function.run(lambda jaxpr, *inputs: jaxprs.interpret(jaxpr, inputs, results, lambda x: x, UNOPENED), t)
