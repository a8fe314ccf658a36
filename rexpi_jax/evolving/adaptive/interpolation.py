"""Many outputs by interpolation, for any method.

A panel lies within one piece of H(t). The steps end at its Chebyshev points, and the polynomial through those states,
in the frame that turns with the mean energy, gives the outputs between. Its last coefficients tell its error.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators.blocks import in_dtype_of, unit_scale
from ...operators.dense import matrix_product
from ...runtime.arrays import quotient
from ...runtime.loops import when_any, while_any
from ..observers import written
from ..times import NOWHERE
from .attempt import Integrator
from .errors import norms_of
from .ivp import InitialValueProblem
from .polynomials import chebyshev_transform, interpolation_weights, lobatto_points
from .pulses.pieces import Piece
from .step import phase_about

FEWEST_TIMES = 64  # up to here each time gets a step of its own, since two panels would take nearly as many
RECOVERY = 1.02  # of the reach at each stop that gets a step, so that panels are tried again
_POINTS = lobatto_points(20)
_TAIL = chebyshev_transform(_POINTS.size)[-2:]
_FEWEST_STOPS = 24
_AT_ONCE = 32  # stops that are interpolated together
_ALLOWED = 0.05  # of tol, for each of the last coefficients
_MOST_ATTEMPTS = 1000  # a panel with more does not grow, since the host cannot pause it


class Panel(NamedTuple):
    nodes: Array  # times, from that of the integrator to that of its last stop
    first: Array  # the indices of its stops
    end: Array
    centre: Array
    attempts: Array  # of the integrator at its start
    is_worthwhile: Array  # it should take fewer steps than ending one at each stop


def first_reach(ivp: InitialValueProblem) -> Array:
    first, last = ivp.ends
    return (last - first) * 2 * _FEWEST_STOPS / ivp.stops.total.astype(first.dtype)


def next_panel(ivp: InitialValueProblem, piece: Piece, integrator: Integrator, done: Array, reach: Array) -> Panel:
    stops, sign = ivp.stops, ivp.stops.sign
    limit = jnp.minimum(sign * integrator.t + reach, sign * piece.end)
    end = jnp.clip((sign * stops.times <= limit).sum(dtype=np.int32), done, stops.total)
    time = stops.times[jnp.maximum(end - 1, 0)]
    nodes = (integrator.t + (time - integrator.t) * _POINTS.astype(time.dtype)).at[-1].set(time)
    # On average a node costs half a step more.
    steps = abs(time - integrator.t) / integrator.control.wanted(piece.is_constant) + _POINTS.size / 2
    has_stepped = integrator.t != ivp.start  # until then, nothing is known of how long the steps may be
    is_worthwhile = ((end - done).astype(steps.dtype) >= jnp.maximum(steps, _FEWEST_STOPS)) & (time != integrator.t)
    return Panel(nodes, done, end, integrator.centre, integrator.control.attempts, is_worthwhile & has_stepped)


def interpolated(
    ivp: InitialValueProblem, panel: Panel, states: Array, integrator: Integrator, outputs: Any, is_complete: Array
) -> tuple[Any, Array, Array]:
    """The outputs with those of the panel if it is good, whether it is, and the reach of the next one."""
    start, length, stops = panel.nodes[0], panel.nodes[-1] - panel.nodes[0], ivp.stops
    Result = tuple[Any, Array, Array]

    def phases(times: Array) -> Array:
        return phase_about(panel.centre, times, start)[:, None]

    def interpolate(result: Result) -> Result:
        turned = states.reshape(len(states), -1) * (1 / phases(panel.nodes))
        tail = matrix_product(jnp.asarray(_TAIL, start.dtype), turned).reshape(-1, *ivp.v.shape)
        scales = integrator.estimate.scales
        if ivp.follows_errors:
            least = norms_of(ivp, turned.reshape(states.shape)).min(axis=0, keepdims=True)
            scales = jnp.where(ivp.limits.is_imaginary, least, scales)
        excess = quotient(norms_of(ivp, tail), scales).max() / (_ALLOWED * ivp.limits.tol)
        is_good = is_complete & (excess <= 1)

        def write(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            first, outputs = carry
            indices = first + np.arange(_AT_ONCE, dtype=np.int32)
            times = stops.times[jnp.minimum(indices, panel.end - 1)]
            weights = interpolation_weights((times - start) / length, (panel.nodes - start) / length)
            blocks = (matrix_product(weights, turned) * phases(times)).reshape(-1, *ivp.v.shape)
            observed = ivp.observer.at_each(times, blocks * in_dtype_of(1 / unit_scale(ivp.v), blocks)[None])
            slots = jnp.where(is_good & (indices < panel.end), indices, NOWHERE)
            return first + _AT_ONCE, written(outputs, slots, observed, overwrites=True)

        _, outputs = while_any(lambda carry: is_good & (carry[0] < panel.end), write, (panel.first, result[0]))
        most = jnp.where(integrator.control.attempts - panel.attempts < _MOST_ATTEMPTS, 2, 1).astype(length.dtype)
        return outputs, is_good, abs(length) * jnp.clip(0.9 * excess ** (-1 / 16), 0.3, most)

    return when_any(is_complete, interpolate, (outputs, jnp.zeros_like(is_complete), abs(length)))
