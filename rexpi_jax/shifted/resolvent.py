"""What every shifted solver offers: the resolvent (H - σ)⁻¹ of one H, and partial fractions made of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linear.fractions import Fractions, group_size
from ..operators.kind import Kind
from ..operators.pencil import scaled
from ..runtime.machine import by_machine
from ..runtime.tracing import Scalar, static

T = TypeVar("T")
Factors: TypeAlias = Any
"""What a solver keeps on the device for one shift, as a pytree, or a stack of those. None if it keeps nothing."""


class Reuse(Enum):
    """When a shift comes again."""

    NEVER = "never"
    SOON = "within the next few solves, or never"
    OFTEN = "at every step"


class Resolvent:
    """The solves with one H, as a pytree."""

    H: Kind

    def solve(self, shift: Array, block: Array, factors: Factors = None) -> Array:
        """Return (H - shift)⁻¹ block, or NaN if that fails. `factors` is the shift's slice of what `factor` gave."""
        raise NotImplementedError

    def factor(self, shifts: Array) -> Factors:
        """Return what `solve` can reuse for each shift."""
        return None

    @property
    def is_side_by_side(self) -> bool:
        """Whether it solves for several shifts in little more time than for one."""
        return False

    def shifted(self, centre: Scalar) -> Self:
        """Return the resolvent of H - centre."""
        raise NotImplementedError

    def scaled(self, factor: Array) -> Self:
        """Return the resolvent of factor · H, for a real factor."""
        raise NotImplementedError

    def solve_side_by_side(self, shifts: Array, blocks: Array, factors: Factors = None) -> Array:
        """Solve for each shift with a block of its own."""
        return jax.vmap(self.solve)(shifts, blocks, factors)

    def in_groups(self, count: int, function: Callable[[int], T]) -> T:
        """Call `function(size)` with the number of `count` shifts that the machine should take at once."""
        return by_machine(
            lambda machine: group_size(count, machine.poles_at_once if self.is_side_by_side else 1), function
        )

    def apply_fractions(
        self, fractions: Fractions, block: Array, factors: Factors = None, at_once: bool = False
    ) -> tuple[Array, Array]:
        """Return (1 + Σ w H / (H - σ)) block, and the stack of σ (H - σ)⁻¹ block."""
        shifts, weights = map(jnp.asarray, fractions)
        if at_once or self.is_side_by_side:
            solved = self.solve_side_by_side(shifts, jnp.broadcast_to(block, (shifts.size, *block.shape)), factors)
        else:
            solved = lax.map(lambda pole: self.solve(pole[0], block, pole[1]), (shifts, factors))
        solved *= shifts[:, None, None]
        return block + sum(weights[lane] * (block + solved[lane]) for lane in range(len(shifts))), solved


@dataclass(frozen=True, eq=False)
class ShiftedSolver(Resolvent):
    """A way to solve with a matrix. A subclass is a registered dataclass with `laid_out` and `solve`."""

    name: ClassVar[str]
    adds_entries: ClassVar[bool] = True  # a sum of matrices is formed entry by entry, rather than product by product

    H: Kind
    reuse: Reuse = static(Reuse.OFTEN)

    @classmethod
    def laid_out(cls, terms: Sequence[Kind]) -> list[Kind] | None:
        """Store the terms so that it can solve with any sum of them. Return None if they lack its structure."""
        raise NotImplementedError

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, H=self.H.shifted(centre))

    def scaled(self, factor: Array) -> Self:
        return replace(self, H=scaled(self.H, factor))


Solver: TypeAlias = type[ShiftedSolver]
