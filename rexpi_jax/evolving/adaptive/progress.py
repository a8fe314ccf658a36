"""How far a run has got, which is all that its loop carries."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..growth import over_own_norm
from ..method import Outcome
from ..result import ROUNDING, SUCCESS, TOO_MANY_STEPS
from . import interpolation
from .attempt import Integrator, first_integrator
from .ivp import InitialValueProblem
from .pulses.pieces import Piece, Scanned
from .tape import Tape


class Progress(NamedTuple):
    integrator: Integrator
    piece: Piece
    needs_piece: Array
    done: Array  # the stops so far
    is_under_way: Array  # a pause came between two stops
    reach: Array  # of the next panel of interpolation
    outputs: Any  # without differentiation
    tape: Tape | None  # under it

    def goes_on(self, ivp: InitialValueProblem) -> Array:
        return (self.done < ivp.stops.total) & (self.integrator.status == SUCCESS)

    def outcome(self, ivp: InitialValueProblem) -> Outcome:
        integrator, has_ended = self.integrator, self.integrator.status == SUCCESS
        error = jnp.where(has_ended, integrator.estimate.total, np.inf)
        cause = jnp.where(has_ended, ROUNDING, integrator.status)
        if not ivp.follows_errors and ivp.limits.is_imaginary is not None:  # the trace has hidden that until now
            estimate = integrator.estimate
            error = over_own_norm(error, estimate.scales[0], estimate.least_norms, ivp.limits.is_imaginary)
        steps = integrator.control.steps - (integrator.status == TOO_MANY_STEPS).astype(np.int32)
        return Outcome(self.outputs, error, cause, steps, jnp.where(has_ended, np.inf, integrator.t))


def begin(ivp: InitialValueProblem, scanned: Scanned | None) -> Progress:
    integrator, is_taped = first_integrator(ivp, scanned), ivp.direction is not None
    return Progress(
        integrator,
        Piece.before_start(ivp),
        needs_piece=jnp.bool(True),
        done=jnp.int32(0),
        is_under_way=jnp.bool(False),
        reach=interpolation.first_reach(ivp),
        outputs=None if is_taped else ivp.observer.blank(ivp.stops.times.size, ivp.start, ivp.v),
        tape=Tape.blank(ivp) if is_taped else None,
    )


def is_before(pause: Array | None, integrator: Integrator) -> Array | bool:
    return pause is None or integrator.control.attempts < pause
