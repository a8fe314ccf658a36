"""Real systems v′ = S v with H = iS, such as waves. A conjugate pair of poles then needs only one solve.

Their shifts are σ and -conj σ. For a real v, the two Cayley factors together give
v + 2 Re(ρ (H - σ)⁻¹ v), with ρ = 2i Im σ · σ / Re σ.
"""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.tracing import namespace, with_derivatives_of
from .kind import Kind, Matrix, fold, like


def is_real_skew(H: Kind, v: Any) -> Any:
    """Whether iH, the mass and v are real. It is traced if they are."""
    xp, energy, mass = namespace(H, v), H.without_mass, H.metric
    if not isinstance(energy, Matrix) or not isinstance(mass, Matrix | None):
        return False
    entries = [leaf.real for leaf in jax.tree.leaves(energy) if leaf.dtype.kind in "fc"]
    entries += [leaf.imag for leaf in jax.tree.leaves((mass, v)) if leaf.dtype.kind == "c"]
    return ~xp.stack([(part != 0).any() for part in entries]).any()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RealSkew(Kind):
    """An H that is expected to be so, for poles that ascend by imaginary part, and a window about 0."""

    H: Kind

    def minus(self, centre: Any) -> Self:
        return self  # the centre is 0

    @property
    def metric(self) -> Kind | None:
        return self.H.metric

    def cayley(self, shifts: Array, count: Array | None, block: Array, factors: None = None) -> Array:
        def plain(H: Kind, shifts: Array, block: Array) -> Array:
            return H.cayley(shifts, count, block)

        def paired(H: Kind, shifts: Array, block: Array) -> Array:
            return lax.cond(
                is_real_skew(H, block), lambda: _paired(H, shifts, count, block), lambda: plain(H, shifts, block)
            )

        # A derivative may point to an H or a v that is not real.
        return (with_derivatives_of(plain, paired) if count is None else paired)(self.H, shifts, block)


def _paired(H: Kind, shifts: Array, count: Array | None, block: Array) -> Array:
    degree = jnp.int32(shifts.size) if count is None else count

    def turn(block: Array, place: Array) -> Array:
        shift = shifts[degree // 2 + place]
        alone = shift.real == 0  # the real pole of an odd degree
        weight = (shift - shift.conj()) * jnp.where(alone, 0.5, shift / like(jnp.where(alone, 1, shift.real), shift))
        return block + like(2 * (weight * H.solve_with(None, shift, block)).real, block)

    return fold(turn, block, jnp.arange(shifts.size, dtype=jnp.int32), (degree + 1) // 2)
