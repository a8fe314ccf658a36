"""Tell whether a derivative moves a jump that only the search has found. Its time then has no derivative to give."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....runtime.switches import has_jump
from ....runtime.tracing import with_leaves
from ...method import DERIVATIVE_SLACK
from ..direction import nudged
from ..ivp import InitialValueProblem
from .pieces import NO_BREAK, Piece, Scanned
from .waveform import Waveform

_OFFSETS = np.array([-9, -3, 3, 9])  # in the resolution of t. A piece ends within 2 of its jump.


def ends_at_moving_jump(ivp: InitialValueProblem, scanned: Scanned | None, piece: Piece) -> Array | bool:
    """It does if H jumps there, but no longer once its parameters are nudged.

    For a higher derivative, a jump of H's first derivative counts too.
    """
    if scanned is None or ivp.direction is None:
        return False
    waveform, leaves = scanned.waveform, jax.tree.leaves(scanned.waveform.signal.function)
    moved = {index: nudged(leaves[index], x) for index, x in (waveform.changes or {}).items() if index < len(leaves)}
    if not moved:
        return False
    times = piece.end + _OFFSETS.astype(piece.end.dtype) * ivp.resolution(piece.end)
    moves_kinks, least = ivp.direction.moves_kinks, waveform.tol / (waveform.last - waveform.first)

    def jumps(waveform: Waveform) -> Array:
        if moves_kinks is None:
            return has_jump(*waveform.signal(times), least)[None]
        values, sizes, changes = waveform.change(times)
        return jnp.stack([has_jump(values, sizes, least), has_jump(changes, abs(changes), DERIVATIVE_SLACK * least)])

    is_listed = jnp.bool(False)
    if ivp.listed is not None:  # of two at one time, one would get the derivative of both
        is_listed = ivp.direction.moves_listed & ((abs(ivp.listed - piece.end) <= ivp.resolution(piece.end)).sum() == 1)
    is_inside = (waveform.first < times[0]) & (times[-1] < waveform.last)
    is_known = jnp.stack(
        [is_listed] if moves_kinks is None else [is_listed, moves_kinks & (piece.break_index != NO_BREAK)]
    )
    after_nudge = replace(waveform, signal=with_leaves(waveform.signal, moved))
    return is_inside & (~is_known & jumps(waveform) & ~jumps(after_nudge)).any()
