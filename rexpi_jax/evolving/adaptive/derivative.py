"""The loop under a trace, and its derivatives: record the steps, then replay them.

Steps that are exact for H may be far too long for its derivative, as at a zero amplitude. So the recording follows one
fixed, irregular direction of all that is perturbed. The replay differentiates in both modes.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...runtime.chunks import in_chunks
from ...runtime.meshes import varying_like
from ...runtime.primitives import opaque
from ...runtime.tracing import derivative_along, perturbed, tangent_of
from ..method import Outcome
from ..refinement import with_checked_derivatives
from .direction import direction_of, follows_every_energy, for_higher_derivatives
from .ivp import InitialValueProblem
from .loop import advance
from .progress import begin
from .pulses.pieces import Scanned, scan_of
from .replay import Replay
from .tape import Tape


@jax.jit
def follow(ivp: InitialValueProblem) -> Outcome:
    return _followed(varying_like(ivp))


@jax.jit  # a batch traces it again for each machine
def _to_the_end(ivp: InitialValueProblem, scanned: Scanned | None) -> tuple[Outcome, Tape | None]:
    progress = advance(ivp, scanned, begin(ivp, scanned))
    return progress.outcome(ivp), progress.tape


@jax.custom_jvp
def _followed(ivp: InitialValueProblem) -> Outcome:
    return in_chunks(_to_the_end, ivp.lanes, ivp, scan_of(ivp))[0]


def _followed_jvp(primals: tuple[InitialValueProblem], tangents: tuple[InitialValueProblem]) -> tuple[Outcome, Outcome]:
    (ivp,), changes = primals, perturbed(*tangents)
    record = lax.stop_gradient(opaque(partial(_recorded, frozenset(changes), False), ivp))

    def outcome_of(ivp: InitialValueProblem) -> Outcome:
        replay = Replay(ivp, record.tape, record.steps)
        outputs = (replay.marched() if follows_every_energy(ivp) else with_checked_derivatives(replay)).outputs
        return record.outcome._replace(outputs=outputs)

    return derivative_along(outcome_of, ivp, changes)


_followed.defjvp(_followed_jvp, symbolic_zeros=True)


class _Record(NamedTuple):
    tape: Tape
    steps: Array  # to replay
    outcome: Outcome  # with no outputs


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _recorded(indices: frozenset[int], is_higher: bool, ivp: InitialValueProblem) -> _Record:
    """For a derivative in the leaves at these indices."""
    ivp = lax.stop_gradient(ivp)
    if is_higher:
        ivp, indices = for_higher_derivatives(ivp, indices)
    limits = ivp.limits._replace(steps=jnp.minimum(ivp.limits.steps, ivp.capacity))
    ivp = replace(ivp, direction=varying_like(direction_of(ivp, indices, is_higher), ivp), limits=limits)
    # Chunks would have their tapes copied, which is most of the memory.
    outcome, tape = in_chunks(_to_the_end, None, ivp, scan_of(ivp))
    assert tape is not None
    return _Record(tape, jnp.where(jnp.isfinite(outcome.error).all(), outcome.steps, 0), outcome)


def _recorded_jvp(
    indices: frozenset[int], _: bool, primals: tuple[InitialValueProblem], tangents: tuple[InitialValueProblem]
) -> tuple[_Record, _Record]:
    """A second derivative may perturb more than the first, and the steps must suit that too."""
    record = _recorded(indices.union(perturbed(*tangents)), True, *primals)
    return record, tangent_of(record, {})


_recorded.defjvp(_recorded_jvp, symbolic_zeros=True)
