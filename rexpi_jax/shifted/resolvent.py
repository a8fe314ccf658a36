"""What every shifted solver offers: the resolvent (H - σ)⁻¹ of one H, and partial fractions made of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linear.fractions import Fractions, group_size
from ..operators.abstract import AbstractOperator
from ..operators.pencil import scaled
from ..runtime.machine import by_machine
from ..runtime.tracing import Scalar, T, static


class Reuse(Enum):
    """When a shift comes again."""

    NEVER = "never"
    SOON = "within the next few solves, or never"
    OFTEN = "at every step"


class Resolvent:
    """The solves with one H, as a pytree."""

    H: AbstractOperator

    def solve(self, shift: Array, block: Array) -> Array:
        """Return (H - shift)⁻¹ block, or NaN if that fails."""
        raise NotImplementedError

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

    def weighed(self, block: Array) -> Array:
        """Return the block as the side of a solve, from which a forcing can be subtracted."""
        return block

    def solve_side_by_side(self, shifts: Array, blocks: Array) -> Array:
        """Solve for each shift with a block of its own."""
        return jax.vmap(self.solve)(shifts, blocks)

    def in_groups(self, count: int, function: Callable[[int], T]) -> T:
        """Call `function(size)` with the number of `count` shifts that the machine should take at once."""
        return by_machine(
            lambda machine: group_size(count, machine.poles_at_once if self.is_side_by_side else 1), function
        )

    def apply_fractions(self, fractions: Fractions, block: Array, at_once: bool = False) -> tuple[Array, Array]:
        """Return (1 + Σ w H / (H - σ)) block, and the stack of σ (H - σ)⁻¹ block."""
        shifts, weights = map(jnp.asarray, fractions)
        if at_once or self.is_side_by_side:
            solved = self.solve_side_by_side(shifts, jnp.broadcast_to(block, (shifts.size, *block.shape)))
        else:
            solved = lax.map(lambda shift: self.solve(shift, block), shifts)
        solved *= shifts[:, None, None]
        return block + sum(weights[lane] * (block + solved[lane]) for lane in range(len(shifts))), solved


@dataclass(frozen=True, eq=False)
class ShiftedSolver(Resolvent):
    """A way to solve with a matrix. A subclass is a registered dataclass with `laid_out` and `solve`."""

    name: ClassVar[str]
    adds_entries: ClassVar[bool] = True  # a sum of matrices is formed entry by entry, rather than product by product

    H: AbstractOperator
    reuse: Reuse = static(Reuse.OFTEN)
    factors: Any = None  # from `factor`, for all the shifts that will come

    def factor(self, shifts: Array) -> Any:
        """Return what it can keep on the device for these shifts, as a pytree."""

    @classmethod
    def laid_out(cls, terms: Sequence[AbstractOperator]) -> list[AbstractOperator] | None:
        """Store the terms so that it can solve with any sum of them. Return None if they lack its structure."""
        raise NotImplementedError

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, H=self.H.shifted(centre))

    def scaled(self, factor: Array) -> Self:
        return replace(self, H=scaled(self.H, factor))


Solver: TypeAlias = type[ShiftedSolver]
