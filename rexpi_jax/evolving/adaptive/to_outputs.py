"""Integrate within a piece: to the next output, or through a panel of interpolated ones."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators.blocks import in_dtype_of, unit_scale
from ...runtime.forms import with_rows
from ...runtime.loops import where, while_any
from ..observers import written
from ..result import SUCCESS
from ..times import NEVER, NOWHERE
from . import interpolation
from .attempt import Integrator, attempt
from .ivp import InitialValueProblem
from .progress import Progress, is_before
from .pulses.pieces import NO_BREAK
from .tape import FREE, Tape


def _next_stop(ivp: InitialValueProblem, progress: Progress) -> tuple[Array, Array]:
    """Return the next output time in the piece, or else the end of the piece. Also whether it is an output."""
    time, end = ivp.stops.times[progress.done], progress.piece.end
    is_output = ivp.stops.sign * (time - end) <= 0
    return jnp.where(is_output, time, end), is_output


def to_next_stop(ivp: InitialValueProblem, progress: Progress, is_active: Array, pause: Array | None) -> Progress:
    time, is_output = _next_stop(ivp, progress)
    index = jnp.where(is_output, progress.done, FREE)
    integrator, has_arrived, tape = _integrate_to(ivp, progress, time, index, is_active, pause)
    return _arrived(ivp, progress._replace(integrator=integrator, tape=tape), has_arrived, is_output)


def _integrate_to(
    ivp: InitialValueProblem,
    progress: Progress,
    time: Array,
    index: Array | None,
    is_active: Array,
    pause: Array | None,
) -> tuple[Integrator, Array, Tape | None]:
    """Also whether it arrived. On a tape each stop has a step, even of no length, which carries its derivative."""
    Carry = tuple[Integrator, Array, Tape | None]

    def goes_on(carry: Carry) -> Array:
        integrator, has_arrived, _ = carry
        return is_active & ~has_arrived & (integrator.status == SUCCESS) & is_before(pause, integrator)

    def step(carry: Carry) -> Carry:
        integrator, has_arrived, tape = carry
        tried = attempt(ivp, progress.piece, integrator, time, goes_on(carry))
        tape = None if tape is None or index is None else tape.with_step(ivp, progress.piece, tried, index)
        return tried.integrator, has_arrived | tried.has_arrived, tape

    is_there = is_active & (progress.integrator.t == time)
    if progress.tape is not None and index is not None:
        is_there &= (index == FREE) & (progress.piece.break_index == NO_BREAK)
    return while_any(goes_on, step, (progress.integrator, is_there, progress.tape))


def _arrived(ivp: InitialValueProblem, progress: Progress, has_arrived: Array, is_output: Array) -> Progress:
    outputs, integrator, is_saved = progress.outputs, progress.integrator, has_arrived & is_output
    if progress.tape is None:
        slot = jnp.where(is_saved, progress.done, NOWHERE)
        observed = ivp.observer(integrator.t, integrator.tracks[0] * in_dtype_of(1 / unit_scale(ivp.v), ivp.v))
        outputs = written(outputs, slot, observed, overwrites=True)
    progress = progress._replace(done=progress.done + is_saved.astype(np.int32), outputs=outputs)
    return progress._replace(needs_piece=progress.needs_piece | (has_arrived & ~is_output))


class _Visit(NamedTuple):
    node: Array
    integrator: Integrator
    has_arrived: Array
    states: Array


def through_panel(ivp: InitialValueProblem, progress: Progress, is_active: Array, pause: Array | None) -> Progress:
    """Visit the nodes of a panel and interpolate at its stops, or if those are few, go to the next stop alone."""
    before, (time, is_output) = progress.integrator, _next_stop(ivp, progress)
    panel = interpolation.next_panel(ivp, progress.piece, before, progress.done, progress.reach)
    interpolates = is_active & panel.is_worthwhile & ~progress.is_under_way
    targets = jnp.where(interpolates, panel.nodes, time)
    pause = None if pause is None else jnp.where(interpolates, NEVER, pause)

    def goes_on(visit: _Visit) -> Array:
        return is_active & visit.has_arrived & (visit.node < targets.size)

    def visit_node(visit: _Visit) -> _Visit:
        active, under_way = goes_on(visit), progress._replace(integrator=visit.integrator)
        integrator, arrived, _ = _integrate_to(ivp, under_way, targets[visit.node], None, active, pause)
        states = with_rows(visit.states, jnp.where(active, visit.node, NOWHERE), integrator.tracks[0])
        return _Visit(visit.node + 1, integrator, jnp.where(active, arrived, visit.has_arrived), states)

    first = jnp.where(interpolates, 1, targets.size - 1).astype(np.int32)
    states = jnp.broadcast_to(before.tracks[0], (targets.size, *ivp.v.shape))
    _, integrator, has_arrived, states = while_any(goes_on, visit_node, _Visit(first, before, is_active, states))

    is_complete = interpolates & has_arrived
    outputs, is_good, reach = interpolation.interpolated(ivp, panel, states, integrator, progress.outputs, is_complete)
    # A panel that was too long is integrated again. Its attempts count, but not its steps.
    again = before._replace(control=before.control._replace(attempts=integrator.control.attempts))
    progress = progress._replace(
        integrator=where(is_complete & ~is_good, again, integrator),
        done=jnp.where(is_good, panel.end, progress.done),
        is_under_way=jnp.where(is_active, ~has_arrived, progress.is_under_way),
        reach=jnp.where(is_complete, reach, jnp.where(has_arrived, interpolation.RECOVERY, 1) * progress.reach),
        outputs=outputs,
    )
    return _arrived(ivp, progress, has_arrived & ~interpolates, is_output)
