"""What every shifted solver offers: the resolvent (H - σ)⁻¹ of one H, and rational functions made of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linear.fractions import FEWEST_AT_ONCE, Fractions, cayley_fractions, group_count, group_size
from ..operators.kind import Kind
from ..operators.pencil import scaled
from ..operators.structure import Structure
from ..runtime.loops import fold
from ..runtime.machine import by_machine
from ..runtime.tracing import AnyArray, Scalar, static

T = TypeVar("T")

Factors: TypeAlias = Any
"""What a solver keeps on the device for one shift, as a pytree, or a stack of those. None if it keeps nothing."""
Summed: TypeAlias = tuple[Array, Array | None]
"""A state, and a weighted sum of the solves that led to it if that was asked for."""


class Reuse(Enum):
    """When a shift comes again."""

    NEVER = "never"
    SOON = "within the next few solves, or never"
    OFTEN = "at every step"


class SolveCost(NamedTuple):
    """Seconds on the machine to factor H - shift and to solve with the factors, and the bytes that these take."""

    factor: float
    solve: float
    memory: float = 0.0
    shared: float = 0.0  # further seconds of a solve, which the shifts that go side by side spend together

    def each(self, at_once: Any = FEWEST_AT_ONCE) -> Any:
        """For one solve among this many."""
        return self.solve + self.shared / at_once

    @property
    def once(self) -> float:
        """For a shift that does not come again."""
        return self.factor + self.each()


class Resolvent:
    """As a pytree. The rational functions follow from `solve`, and one that wraps another may replace them."""

    H: Kind

    def solve(self, shift: Array, block: Array, factors: Factors = None) -> Array:
        """(H - shift)⁻¹ block. A solve that fails gives NaN. `factors` is the shift's slice of what `factor` gave."""
        raise NotImplementedError

    def factor(self, shifts: Array, count: Array | None = None) -> Factors:
        """What `solve` can reuse for each of the first `count` shifts."""
        return None

    @property
    def is_side_by_side(self) -> bool:
        """Whether it solves for several shifts in little more time than for one."""
        return False

    def shifted(self, centre: Scalar) -> Self:
        """That of H - centre."""
        raise NotImplementedError

    def scaled(self, factor: Array) -> Self:
        """That of factor · H, for a real factor."""
        raise NotImplementedError

    def solve_side_by_side(self, shifts: Array, blocks: Array) -> Array:
        """For each shift on a block of its own."""
        return jax.vmap(self.solve)(shifts, blocks)

    def in_groups(self, count: int, function: Callable[[int], T]) -> T:
        """`function(most)`, where the machine should take at most this many of `count` shifts at once."""
        if not self.is_side_by_side:
            return function(FEWEST_AT_ONCE)
        return by_machine(lambda machine: int(group_size(count, machine.poles_at_once)), function)

    def solve_for_each(self, shifts: Array, block: Array, factors: Factors = None) -> Array:
        """A stack with the solution for each shift."""
        if self.is_side_by_side:
            return self.solve_side_by_side(shifts, jnp.broadcast_to(block, (shifts.size, *block.shape)))
        return lax.map(lambda pole: self.solve(pole[0], block, pole[1]), (shifts, factors))

    def apply_fractions(self, fractions: Fractions, block: Array, factors: Factors = None) -> tuple[Array, Array]:
        """(1 + Σ w H / (H - σ)) block, and the stack of σ (H - σ)⁻¹ block."""
        shifts, weights = map(jnp.asarray, fractions)
        solved = shifts[:, None, None] * self.solve_for_each(shifts, block, factors)
        return block + sum(weights[lane] * (block + solved[lane]) for lane in range(len(shifts))), solved

    def cayley(self, shifts: Array, count: Array | None, block: Array, factors: Factors = None) -> Array:
        """Π (H - conj σ) / (H - σ) over the first `count` shifts σ, times the block.

        With a `count`, one program serves every degree. With None, it takes all and is differentiable.
        """
        return self.cayley_and_sum(shifts, count, block, factors, None)[0]

    def cayley_and_sum(
        self, shifts: Array, count: Array | None, block: Array, factors: Factors, weights: dict[int, AnyArray] | None
    ) -> Summed:
        """`cayley`, and the block plus a weighted sum of the solves, as `with_solves_added` forms it. The weights are
        listed by the count of shifts that are taken at once."""

        def apply_factor(carry: Summed, pole: tuple[Array, Factors, Array | None]) -> Summed:
            (block, total), (shift, own_factors, weight) = carry, pole
            solved = self.solve(shift, block, own_factors)
            return block + (shift - shift.conj()) * solved, with_solves_added(total, weight, shift * solved[None])

        def apply_group(carry: Summed, group: tuple[Fractions, Array | None]) -> Summed:
            block, solved = self.apply_fractions(group[0], carry[0])
            return block, with_solves_added(carry[1], group[1], solved)

        def apply_groups(most: int) -> Summed:
            groups, at_zero = cayley_fractions(shifts, shifts.size if count is None else count, most)
            used = None if count is None else group_count(count, most)
            moved, total = fold(apply_group, start, (groups, weights and weights[most]), used)
            return jnp.asarray(at_zero) * moved, total

        start = block, None if weights is None else lax.stop_gradient(block)
        if self.is_side_by_side:
            return self.in_groups(shifts.size, apply_groups)
        return fold(apply_factor, start, (shifts, factors, weights and weights[1]), count)


def with_solves_added(total: Array | None, weights: Array | None, solved: Array) -> Array | None:
    """Add each weight times its σ (H - σ)⁻¹ x, if there is a sum. It has no derivative."""
    if total is None or weights is None:
        return None
    weights, solved = lax.stop_gradient((weights, solved))
    return total + (weights[:, None, None] * solved).sum(axis=0)


@dataclass(frozen=True, eq=False)
class ShiftedSolver(Resolvent):
    """A way to solve with a matrix. A subclass is a registered dataclass with `cost`, `laid_out` and `solve`."""

    name: ClassVar[str]
    adds_entries: ClassVar[bool] = True  # a sum of matrices is formed entry by entry, rather than product by product
    calls_back: ClassVar[bool] = False

    H: Kind
    reuse: Reuse = static(Reuse.OFTEN)

    @classmethod
    def cost(cls, structure: Structure, columns: int) -> SolveCost | None:
        """None if it cannot solve with matrices of this structure."""
        raise NotImplementedError

    @classmethod
    def laid_out(cls, terms: Sequence[Kind]) -> list[Kind] | None:
        """Stored so that it can solve with any sum of them. None if they lack the structure that was planned for."""
        raise NotImplementedError

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, H=self.H.shifted(centre))

    def scaled(self, factor: Array) -> Self:
        return replace(self, H=scaled(self.H, factor))


Solver: TypeAlias = type[ShiftedSolver]
