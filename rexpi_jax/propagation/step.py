"""A rational function of H, applied to a block by one shifted solve for each pole.

With Z = -itH, a pole s contributes (Z - s)⁻¹ = (i/t) (H - is/t)⁻¹. So t only scales the shifts, and
poles made for `max_time` serve every shorter time.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..linear.fractions import Fractions, Grouping, cayley_fractions
from ..operators.blocks import in_dtype_of, multiplied
from ..runtime.arrays import complex_type, eps_of
from ..runtime.loops import fold
from ..runtime.meshes import varying_like
from ..runtime.tracing import AnyArray, Scalar
from ..shifted.resolvent import Resolvent


def apply_poles(
    solves: Resolvent,
    poles: AnyArray,
    t: Array,
    block: Array,
    sieve: dict[int, AnyArray] | None = None,
    stages: Grouping | None = None,
) -> tuple[Array, Array | None]:
    """Apply Π (Z + conj s) / (s - Z) over the poles s, divided by its value at 0. A stage's solves go at once.

    With the weights of a `sieve`, also return the block plus the weighted sum of the solves, which has no derivative.
    """

    def apply_group(carry: tuple[Array, Array | None], group: tuple[Fractions, Array]) -> tuple[Array, Array | None]:
        (block, total), (fractions, weights) = carry, group
        block, solved = solves.apply_fractions(fractions, block, stages is not None)
        return block, None if total is None else total + lax.stop_gradient(weights[:, None, None] * solved).sum(axis=0)

    def in_groups(grouping: Grouping) -> tuple[Array, Array | None]:
        start: Any = varying_like((block, sieve and lax.stop_gradient(block)), solves, t)
        weights = sieve and sieve[grouping.indices.shape[1]]
        return fold(apply_group, start, (fractions_at(poles, grouping, t), weights), None)

    if stages is not None:
        return in_groups(stages)
    return solves.in_groups(poles.size, lambda size: in_groups(Grouping.dealt(poles.size, size)))


def fractions_at(poles: AnyArray, grouping: Grouping, t: Array) -> Fractions:
    """Return the fractions of a step of length t. Their weights do not depend on it."""
    dtype = complex_type(t.dtype)
    shifts, weights = (jnp.asarray(part, dtype) for part in cayley_fractions(1j * poles, grouping))
    return Fractions(multiplied(1 / t, shifts), weights)


def solved_time(poles: AnyArray, max_time: Scalar, t: Array) -> Array:
    """Return t, or where the shifts would be infinite, a time so short that the step is still linear in it."""
    parts = jnp.abs(jnp.stack([poles.real, poles.imag])).astype(t.dtype)
    largest_pole = jnp.where(parts[:1] > 0, parts, 0).max()  # one on the imaginary axis is padding
    shortest = 4 * eps_of(t) ** 0.5 * max_time / largest_pole
    return jnp.where(jnp.abs(t) < shortest, shortest, t)


def shortened(t: Array, time: Array, block: Array, moved: Array) -> Array:
    """Return the state at t, from the one that has moved for the `solved_time`."""
    return jnp.where(time == t, moved, block + in_dtype_of(t / time, block) * (moved - block))
