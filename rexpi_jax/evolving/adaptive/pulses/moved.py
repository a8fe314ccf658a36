"""Tell whether a derivative moves a jump that only the search has found. Its time then has no derivative to give."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....operators.signal import Signal
from ....runtime.tracing import with_leaves
from ..direction import nudged
from ..ivp import InitialValueProblem
from .pieces import Piece, Scanned

_OFFSETS = np.array([-9, -3, 3, 9])  # in the resolution of t. A piece ends within 2 of its jump.


def ends_at_moving_jump(ivp: InitialValueProblem, scanned: Scanned | None, piece: Piece) -> Array | bool:
    """It does if H jumps there, but no longer once its parameters are nudged."""
    if scanned is None or ivp.direction is None:
        return False
    waveform, signal = scanned.waveform, scanned.waveform.signal
    leaves = jax.tree.leaves(signal.function)
    moved = {place: nudged(leaves[place], x) for place, x in (waveform.changes or {}).items() if place < len(leaves)}
    times = piece.end + _OFFSETS.astype(piece.end.dtype) * ivp.resolution(piece.end)

    def jumps(signal: Signal) -> Array:
        values, sizes = signal(times)
        before, across, after = abs(jnp.diff(values))
        return across > 8 * (before + after) + 64 * waveform.eps * sizes.max() + waveform.tol / (
            waveform.last - waveform.first
        )

    is_listed = jnp.bool(False)
    if ivp.listed is not None:  # of two at one time, one would get the derivative of both
        is_listed = ivp.direction.moves_listed & ((abs(ivp.listed - piece.end) <= ivp.resolution(piece.end)).sum() == 1)
    is_inside = (waveform.first < times[0]) & (times[-1] < waveform.last)
    return bool(moved) and is_inside & ~is_listed & jumps(signal) & ~jumps(with_leaves(signal, moved))
