"""Where the slices lie, and the amplitudes on each.

A time has its parts on a last axis: its value at the working precision, and if that was rounded, the rest. So the
length of a slice is right to its own rounding, however late it lies.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.blocks import rounded_off
from ...operators.time_dependent import Terms
from ...runtime.arrays import eps_of, xp
from ...runtime.tracing import AnyArray, Scalar, detached, is_traced


def in_parts(times: AnyArray, real: np.dtype) -> AnyArray:
    parts = [times.astype(real)] if real == np.float64 else [times.astype(real), rounded_off(times, real)]
    return xp.stack(parts, axis=-1)


def elapsed(starts: Array, ends: Array) -> Array:
    starts, ends = jnp.broadcast_arrays(starts, ends)
    return (ends - starts).sum(axis=-1)


def edges_of(breaks: AnyArray, rests: AnyArray | None, sign: Scalar, real: np.dtype) -> AnyArray:
    """Sort the breaks in the direction of a run, between two infinite ones. Equal breaks keep their order."""

    def towards(sign: int) -> AnyArray:
        order = xp.argsort(sign * detached(breaks), stable=True)
        rounded = xp.pad(breaks.astype(real)[order], 1, constant_values=(-sign * np.inf, sign * np.inf))
        return xp.stack([rounded] if rests is None else [rounded, xp.pad(xp.take(rests, order), 1)], axis=-1)

    return jnp.where(sign > 0, towards(1), towards(-1)) if is_traced(sign) else towards(int(sign))


class Pieces(NamedTuple):
    """Spans of time on each of which H is constant."""

    amplitudes: Array
    starts: Array
    ends: Array


class Slices(NamedTuple):
    """Of a run in one direction. The long arrays depend on the samples alone, so that a batch can share them.

    Of breaks at the same time the first has the derivative, and an output at a break lies in the slice before it.
    """

    sign: Array
    edges: Array
    amplitudes: Array
    start: Array
    end: Array
    indices: Array  # the slice of each output
    first: Array  # the slice of the start

    @classmethod
    def of(cls, H: Terms, edges: Array, start: Array, times: Array, sign: Array) -> "Slices":
        """For times that are sorted in this direction from the start."""
        info, rounded = jnp.finfo(edges.dtype), lax.stop_gradient(edges[:, 0])
        early, late = (jnp.clip(part, -info.max / 2, info.max / 2) for part in (rounded[:-1], rounded[1:]))
        # A slice of no length is read just after its start, as the run goes.
        nudge = 4 * float(info.eps) * abs(early) + float(info.tiny)
        amplitudes = H.samples(jnp.where(early == late, early + sign * nudge, early / 2 + late / 2))

        breaks, fixed = sign * rounded[1:-1], lax.stop_gradient(times)
        first = jnp.searchsorted(breaks, sign * lax.stop_gradient(start[0]), side="right")
        indices = jnp.maximum(jnp.searchsorted(breaks, sign * fixed[:, 0]), first)
        return cls(sign, edges, amplitudes, start, fixed[-1], indices, first)

    def at(self, indices: Array) -> Pieces:
        """Those outside the run have no length."""
        sign = self.sign

        def edges(indices: Array) -> Array:
            edges = self.edges[jnp.minimum(indices, len(self.edges) - 1)]
            is_ahead, is_early = sign * elapsed(self.start[None], edges) > 0, sign * elapsed(edges, self.end[None]) > 0
            return jnp.where(is_ahead[:, None], jnp.where(is_early[:, None], edges, self.end[None]), self.start[None])

        amplitudes = self.amplitudes[jnp.clip(indices, self.first, self.indices[-1])]
        return Pieces(amplitudes, edges(indices), edges(indices + 1))


def misread_time(pieces: Pieces) -> Array:
    """The length of those that are too short for the rounded times to tell which sample is theirs."""
    lengths, eps = abs(elapsed(pieces.starts, pieces.ends)), eps_of(pieces.starts)
    return jnp.where(lengths <= 4 * eps * abs(pieces.starts[:, 0]), lengths, 0).sum()
