"""u′ = -iHu + Σ θ^k/k! b_k with θ = s / unit, as the plain equation for a larger matrix, [[H, iB], [0, iJ / unit]].

Its states have the powers θ^k/k! as further rows, and J moves each power to the row of the next. A solve with it is one
solve with H and a few scalars, so the φ-functions need neither poles nor solves of their own, and nothing cancels. The
unit is about the length of the step, which keeps the powers within the range of float32.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..operators.blocks import in_dtype_of, multiplied
from ..runtime.meshes import varying_like
from ..runtime.tracing import Scalar, pytree
from .resolvent import Resolvent


@pytree
class Forced(Resolvent):
    """Of the larger matrix less `centre`, which H already lacks. Each term of the forcing is a block."""

    inner: Resolvent
    forcing: tuple[Array, ...]
    rate: Array  # 1 / unit
    centre: Array

    @classmethod
    def of(cls, inner: Resolvent, forcing: Sequence[Array], unit: Any) -> Self:
        return cls(inner, tuple(forcing), 1 / unit, jnp.zeros((), forcing[0].dtype))

    @property
    def is_side_by_side(self) -> bool:
        return self.inner.is_side_by_side

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, inner=self.inner.shifted(centre), centre=self.centre + in_dtype_of(centre, self.centre))

    def scaled(self, factor: Array) -> Self:
        forcing, centre = jax.tree.map(partial(multiplied, factor), (self.forcing, self.centre))
        return type(self)(self.inner.scaled(factor), forcing, factor * self.rate, centre)

    def with_powers(self, block: Array) -> Array:
        """The larger state at s = 0."""
        powers = jnp.zeros((len(self.forcing), block.shape[1]), block.dtype).at[0].set(1)
        return varying_like(jnp.concatenate([block, powers]), self)

    def solve(self, shift: Array, block: Array) -> Array:
        side, powers = self._reduced(shift, block)
        return jnp.concatenate([self.inner.solve(shift, side), powers])

    def solve_side_by_side(self, shifts: Array, blocks: Array) -> Array:
        sides, powers = jax.vmap(self._reduced)(shifts, blocks)
        return jnp.concatenate([self.inner.solve_side_by_side(shifts, sides), powers], axis=1)

    def _reduced(self, shift: Array, block: Array) -> tuple[Array, Array]:
        """The side that is left for H, and the solution in the rows of the powers."""
        side, given = self.inner.weighed(block[: -len(self.forcing)]), block[-len(self.forcing) :]
        inverse, powers = 1 / (shift + self.centre), [jnp.zeros_like(given[:1])]
        for k, term in enumerate(self.forcing):
            powers.append((1j * multiplied(self.rate, powers[-1]) - given[k : k + 1]) * inverse)
            side = side - 1j * powers[-1] * term
        return side, jnp.concatenate(powers[1:])
