"""The loop: find a piece, integrate to each output time in it, and keep what is observed there.

It is the same with and without a trace. Outside one the host runs it in stretches, for the bar and for Ctrl-C. In a
batch each member has its own steps, and waits at the end of its piece, so that all look for their next pieces together.
"""

import jax.numpy as jnp
from jax import Array

from ...runtime.loops import most_in_batch, when_any, where, while_any
from ..result import MOVED_JUMP
from . import interpolation
from .attempt import DRIFTED, first_integrator
from .errors import error_of_jump
from .ivp import InitialValueProblem
from .progress import Progress, begin, is_before
from .pulses.moved import ends_at_moving_jump
from .pulses.pieces import Piece, Scanned, next_piece
from .to_outputs import through_panel, to_next_stop


def advance(
    ivp: InitialValueProblem, scanned: Scanned | None, progress: Progress, pause: Array | None = None
) -> Progress:
    """To the end of the run, or until it has made about `pause` attempts in all."""
    interpolates = progress.tape is None and ivp.stops.times.size > interpolation.FEWEST_TIMES

    def is_active(progress: Progress) -> Array:
        return progress.goes_on(ivp) & is_before(pause, progress.integrator)

    def to_output(progress: Progress) -> Progress:
        progress = _in_piece(ivp, scanned, progress)
        active = is_active(progress) & ~progress.needs_piece
        progress = (through_panel if interpolates else to_next_stop)(ivp, progress, active, pause)
        return _restarted_if_drifted(ivp, scanned, progress)

    return while_any(is_active, to_output, progress)


def _in_piece(ivp: InitialValueProblem, scanned: Scanned | None, progress: Progress) -> Progress:
    """With the next piece, if every member that goes on needs one."""
    before, goes_on = progress.piece, progress.goes_on(ivp)
    is_due = ~most_in_batch(goes_on & ~progress.needs_piece)
    piece = when_any(is_due, lambda piece: next_piece(ivp, scanned, piece, goes_on), before)
    progress = progress._replace(piece=piece, needs_piece=progress.needs_piece & ~is_due)
    if (is_moved := ends_at_moving_jump(ivp, scanned, piece)) is not False:
        status = jnp.where(is_moved & goes_on, MOVED_JUMP, progress.integrator.status)
        progress = progress._replace(integrator=progress.integrator._replace(status=status))
    return _with_jump(ivp, before, progress, is_due & goes_on & (before.end != ivp.start))


def _with_jump(ivp: InitialValueProblem, before: Piece, progress: Progress, has_crossed: Array) -> Progress:
    """The estimate counts the rounding of the time between the piece before and this one."""
    integrator, piece, estimate = progress.integrator, progress.piece, progress.integrator.estimate
    if estimate.squared_jumps is None or ivp.H.is_constant:
        return progress

    has_crossed &= ivp.limits.has_rounded_jumps

    def added(total: Array) -> Array:
        forwards, backwards = jnp.stack([before.latest, piece.earliest]), jnp.stack([before.earliest, piece.latest])
        error = error_of_jump(ivp, before.end, jnp.where(ivp.stops.sign > 0, forwards, backwards), integrator.tracks[0])
        return total + jnp.where(has_crossed & jnp.isfinite(error), error, 0) ** 2

    estimate = estimate._replace(squared_jumps=when_any(has_crossed, added, estimate.squared_jumps))
    return progress._replace(integrator=integrator._replace(estimate=estimate))


def _restarted_if_drifted(ivp: InitialValueProblem, scanned: Scanned | None, progress: Progress) -> Progress:
    """Once all other members have ended. The outputs and the tape stay, since the new steps write over them."""
    if not ivp.follows_errors:
        return progress
    is_over = ~most_in_batch(progress.goes_on(ivp))
    restarts = is_over & (progress.integrator.status == DRIFTED)
    fresh = begin(ivp, scanned)._replace(integrator=first_integrator(ivp, scanned, is_second_run=True))
    own = ("integrator", "needs_piece", "done", "is_under_way")
    changes = {name: where(restarts, getattr(fresh, name), getattr(progress, name)) for name in own}
    return progress._replace(piece=where(is_over, fresh.piece, progress.piece), **changes)
