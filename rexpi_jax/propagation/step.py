"""A rational function of H, applied to a block by one shifted solve for each pole.

With Z = -itH, a pole s contributes (Z - s)⁻¹ = (i/t) (H - is/t)⁻¹. So t only scales the shifts, and
poles made for `max_time` serve every shorter time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..operators.blocks import in_dtype_of
from ..runtime.tracing import AnyArray, Scalar
from ..shifted.resolvent import Factors, Resolvent


class Product(NamedTuple):
    """R(Z) = Π (Z + conj s) / (s - Z) over the first `degree` of the `poles`, or with None over all."""

    poles: AnyArray
    degree: Scalar | None
    max_time: Scalar

    def solved_time(self, t: Array) -> Array:
        """t, or where the shifts would be infinite, a time so short that the step is still linear in it."""
        parts = jnp.abs(jnp.stack([self.poles.real, self.poles.imag]))
        largest_pole = jnp.where(parts[:1] > 0, parts, 0).max()  # one on the imaginary axis is padding
        shortest = 4 * float(jnp.finfo(t.dtype).eps) ** 0.5 * self.max_time / largest_pole
        return jnp.where(jnp.abs(t) < shortest, shortest, t)

    def shifts(self, t: Array) -> Array:
        return 1j * jnp.asarray(self.poles) / in_dtype_of(self.solved_time(t), self.poles)

    @property
    def _count(self) -> Array | None:
        return None if self.degree is None else jnp.asarray(self.degree)

    def factor(self, solves: Resolvent, t: Array) -> Factors:
        return solves.factor(self.shifts(t), self._count)

    def apply(self, solves: Resolvent, t: Array, block: Array, factors: Factors = None) -> Array:
        sign = in_dtype_of(1 - 2 * (jnp.asarray(self.poles.size if self.degree is None else self.degree) % 2), block)
        return self.shortened(t, block, sign * solves.cayley(self.shifts(t), self._count, block, factors))

    def shortened(self, t: Array, block: Array, moved: Array) -> Array:
        """The state at t, from the one at `solved_time`."""
        time = self.solved_time(t)
        return jnp.where(time == t, moved, block + in_dtype_of(t / time, block) * (moved - block))
