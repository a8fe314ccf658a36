"""Real systems v′ = S v with H = iS, such as waves. A conjugate pair of poles then needs only one solve.

Their shifts are σ and -conj σ. For a real v, the two Cayley factors together give
v + 2 Re(ρ (H - σ)⁻¹ v), with ρ = 2i Im σ · σ / Re σ.
"""

from dataclasses import dataclass
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..operators.blocks import in_dtype_of
from ..operators.kind import Kind, Matrix
from ..runtime.loops import fold
from ..runtime.machine import by_machine
from ..runtime.tracing import AnyArray, Scalar, namespace, with_derivatives_of
from .resolvent import Factors, Resolvent

T = TypeVar("T")


def is_real_skew(H: Kind, v: AnyArray) -> Scalar | bool:
    """Whether iH, the mass and v are real. It is traced if they are."""
    xp, energy, mass = namespace(H, v), H.without_mass, H.mass
    if not isinstance(energy, Matrix) or not isinstance(mass, Matrix | None):
        return False
    entries = [leaf.real for leaf in jax.tree.leaves(energy) if leaf.dtype.kind in "fc"]
    entries += [leaf.imag for leaf in jax.tree.leaves((mass, v)) if leaf.dtype.kind == "c"]
    return ~xp.stack([(part != 0).any() for part in entries]).any()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RealSkew(Resolvent):
    """Of an H for which iH is expected to be real. The window must be centred on 0, and the poles sorted by their
    imaginary parts."""

    inner: Resolvent

    @property
    def H(self) -> Kind:  # type: ignore[override]
        return self.inner.H

    @property
    def is_side_by_side(self) -> bool:
        return self.inner.is_side_by_side

    def shifted(self, centre: Scalar) -> Self:
        return self  # the centre is 0

    def solve_for_each(self, shifts: Array, block: Array, factors: Factors = None) -> Array:
        return self.inner.solve_for_each(shifts, block)

    def as_real_as(self, block: Array, results: T) -> T:
        """Results of single solves from the block, less the imaginary parts that only rounding has given them."""
        is_real = is_real_skew(self.H, block)
        return jax.tree.map(lambda x: x - lax.stop_gradient(jnp.where(is_real, x - in_dtype_of(x.real, x), 0)), results)

    def cayley(self, shifts: Array, count: Array | None, block: Array, factors: Factors = None) -> Array:
        def plain(solves: Resolvent, shifts: Array, block: Array) -> Array:
            return solves.cayley(shifts, count, block)

        def paired(solves: Resolvent, shifts: Array, block: Array) -> Array:
            return lax.cond(
                is_real_skew(solves.H, block),
                lambda: _paired(solves, shifts, count, block),
                lambda: plain(solves, shifts, block),
            )

        def by_pairs(pays: bool) -> Array:
            if not pays:
                return self.as_real_as(block, plain(self.inner, shifts, block))
            # A derivative may point to an H or a v that is not real.
            return (with_derivatives_of(plain, paired) if count is None else paired)(self.inner, shifts, block)

        return by_machine(lambda machine: machine.pairs_poles or not self.is_side_by_side, by_pairs)


def _paired(solves: Resolvent, shifts: Array, count: Array | None, block: Array) -> Array:
    degree = jnp.int32(shifts.size) if count is None else count

    def apply_pair(block: Array, place: Array) -> Array:
        shift = shifts[degree // 2 + place]
        alone = shift.real == 0  # the real pole of an odd degree
        weight = (shift - shift.conj()) * jnp.where(
            alone, 0.5, shift / in_dtype_of(jnp.where(alone, 1, shift.real), shift)
        )
        return block + in_dtype_of(2 * (weight * solves.solve(shift, block)).real, block)

    return fold(apply_pair, block, jnp.arange(shifts.size, dtype=jnp.int32), (degree + 1) // 2)
