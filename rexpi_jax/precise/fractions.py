"""Partial fractions whose numbers have arbitrary precision."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .numbers import at_each_point, flint, precision
from .pickling import Picklable


@dataclass(frozen=True, repr=False, eq=False)
class PreciseFractions(Picklable):
    """r(z) = constant + Σ residue / (z - pole). It can be called at complex z.

    `rounding_error` bounds what the sum loses on i[-1, 1] when its numbers are rounded to `digits` digits.
    """

    constant: Any
    residues: tuple[Any, ...]
    poles: tuple[Any, ...]
    digits: int

    @classmethod
    def of(cls, poles: Sequence[Any], digits: int) -> "PreciseFractions":
        """Expand (-1)^n Π (z + conj s) / (z - s) over these poles s, which come in conjugate pairs."""
        with precision(digits):
            constant, widths = flint().acb((-1) ** len(poles)), [2 * pole.real for pole in poles]

            def residue(j: int) -> Any:
                others = (1 + widths[k] / (poles[j] - poles[k]) for k in range(len(poles)) if k != j)
                return math.prod(others, start=constant * widths[j]).mid()

            residues = conjugate_pairs([*map(residue, range((len(poles) + 1) // 2))], len(poles))
        return cls(constant, residues, tuple(poles), digits)

    def __call__(self, z: Any) -> Any:
        def value(z: Any) -> Any:
            return sum((a / (z - s) for a, s in zip(self.residues, self.poles, strict=True)), self.constant)

        return at_each_point(value, z, self.digits)

    @property
    def rounding_error(self) -> Any:
        return self.rounding_error_at(self.digits)

    def rounding_error_at(self, digits: int) -> Any:
        """Bound the change of the sum on i[-1, 1] when its numbers are rounded to this many digits."""
        arb, acb = flint().arb, flint().acb
        with precision(self.digits):
            total = arb(0)
            for residue, pole in zip(self.residues, self.poles, strict=True):
                distance = abs(pole - acb(0, max(-1, min(pole.imag, 1))))
                total += abs(residue) / distance * (1 + abs(pole) / distance)
            return (total * 5 / arb(10) ** digits).mid()

    def __repr__(self) -> str:
        return f"PreciseFractions({len(self.poles)} poles, digits={self.digits})"


def conjugate_pairs(lower: Sequence[Any], count: int) -> tuple[Any, ...]:
    """Complete the first half of `count` numbers with its conjugates in reverse. One in the middle is real."""
    paired = lower[: count // 2]
    middle = [flint().acb(lower[count // 2].real)] if count % 2 else []
    return (*paired, *middle, *(number.conjugate(exact=True) for number in reversed(paired)))
