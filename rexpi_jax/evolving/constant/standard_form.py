"""A constant H as the dense matrix that `eigh` and `expm` take, and what its rounding costs."""

from typing import Any, NamedTuple

from ...operators.abstract import AbstractOperator
from ...operators.pencil import Pencil
from ...propagation.phases import offset_rounding
from ...runtime.arrays import eps_of, xp
from ...runtime.tracing import AnyArray, detached


class StandardForm(NamedTuple):
    """H less its mean energy, in a basis in which the mass is 1."""

    matrix: Any
    bases: list[Any]  # with a mass, the matrices that lead to that basis and back
    centre: AnyArray
    skew: AnyArray  # the size of the part that is not Hermitian
    rounding: AnyArray  # of the phases, for each unit of time
    offset: AnyArray  # the part of that which comes from taking the centre away

    @classmethod
    def of(cls, H: AbstractOperator) -> "StandardForm":
        matrix, *bases = H.standard_form() if isinstance(H, Pencil) else [H.dense()]
        fixed = detached(matrix)
        centre, identity = fixed.diagonal().real.mean(), xp.diag(xp.ones_like(fixed[0]))
        # Take the largest row of the skew part, since a mean over all rows would hide a loss in one of them.
        skew = _largest_row(fixed - fixed.conj().T) / 2
        # The decay of a single entry turns no phase.
        turning = xp.where(identity == 1, (fixed.real - centre).astype(matrix.dtype), fixed)
        rounding = 2 * eps_of(matrix) * _largest_row(turning)
        offset = xp.asarray(offset_rounding(H, centre, 1.0, matrix.dtype), rounding.dtype)
        return cls(matrix - identity * centre.astype(matrix.dtype), bases, centre, skew, rounding + offset, offset)

    @property
    def radius(self) -> AnyArray:
        """About that of the spectrum, as far as rounding goes."""
        return self.rounding / (2 * eps_of(self.matrix))

    @property
    def hermitian_part(self) -> Any:
        """It keeps the whole derivative of the matrix, which need not be Hermitian."""
        return self.matrix - detached(self.matrix - self.matrix.conj().T) / 2


def _largest_row(matrix: Any) -> AnyArray:
    return (abs(matrix) ** 2).sum(axis=1).max() ** 0.5
