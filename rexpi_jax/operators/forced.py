"""u′ = -iHu + Σ θ^k/k! b_k with θ = s / unit, as the plain equation for a larger matrix, [[H, iB], [0, iJ / unit]].

Its states have the powers θ^k/k! as further rows, and J moves each power to the row of the next. A solve with it is one
solve with H and a few scalars, so the φ-functions need neither poles nor solves of their own, and nothing cancels. The
unit is about the length of the step, which keeps the powers within the range of float32.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.meshes import varying_like
from ..runtime.tracing import Scalar
from .kind import DenseFactors, Kind, in_dtype_of, multiplied
from .side_by_side import SideBySide


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Forced(Kind):
    """The larger matrix less `centre`, which H already lacks. Each term of the forcing is a block."""

    H: Kind
    forcing: tuple[Array, ...]
    unit: Array
    centre: Array

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, H=self.H.shifted(centre), centre=self.centre + in_dtype_of(centre, self.centre))

    def with_powers(self, block: Array) -> Array:
        """The larger state at s = 0."""
        powers = jnp.zeros((len(self.forcing), block.shape[1]), block.dtype).at[0].set(1)
        return varying_like(jnp.concatenate([block, powers]), self)

    def solve_with(self, factors: DenseFactors | None, shift: Array, block: Array) -> Array:
        side, powers = self._reduced(shift, block)
        return jnp.concatenate([self.H.solve_with(factors, shift, side), powers])

    def _reduced(self, shift: Array, block: Array) -> tuple[Array, Array]:
        """The side that is left for H, and the solution in the rows of the powers."""
        side, given = block[: -len(self.forcing)], block[-len(self.forcing) :]
        inverse, powers = 1 / (shift + self.centre), [jnp.zeros_like(given[:1])]
        for k, term in enumerate(self.forcing):
            powers.append((1j * multiplied(1 / self.unit, powers[-1]) - given[k : k + 1]) * inverse)
            side = side - 1j * powers[-1] * term
        return side, jnp.concatenate(powers[1:])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _ForcedSideBySide(SideBySide, Forced):
    H: SideBySide

    def solve_each(self, shifts: Array, sides: Array) -> Array:
        reduced, powers = jax.vmap(self._reduced)(shifts, sides.T)
        return jnp.concatenate([self.H.solve_each(shifts, reduced.T), powers.T], axis=1)


def forced(H: Kind, forcing: Sequence[Array], unit: Array) -> Forced:
    terms, centre = tuple(forcing), jnp.zeros((), forcing[0].dtype)
    return _ForcedSideBySide(H, terms, unit, centre) if isinstance(H, SideBySide) else Forced(H, terms, unit, centre)
