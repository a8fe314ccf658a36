"""What the methods with solves share: two half steps are kept, and one whole step gives their error.

The halves keep the norm at any energy. The whole step is made to damp energies that it cannot follow, so the difference
shows any part of the state that lies there. Were it unitary too, the two phases could agree by chance. Such a part is
wrong only once, so a filter takes it out of the error that adds up.
"""

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.entries import size_of
from ...linear.fractions import Fractions, fractions_of, pade_shifts
from ...operators.abstract import AbstractOperator
from ...operators.blocks import in_dtype_of
from ...operators.pencil import Pencil
from ...runtime.arrays import eps_of, quotient
from ...runtime.tracing import Scalar
from ...shifted.own import OwnSolve
from ...shifted.resolvent import Solver
from .step import Errors, Interval, StepMethod, Trial

AT_REDUCED_ORDER = 1 / 4  # the error of the halves over their difference from the whole
_STEPS_IN_A_PIECE = 4  # longer steps may not resolve H(t), even where their error is small
# The filter passes errors at energies E up to about hE = 6. Beyond 12, each difference shows all that has gathered.
FILTER_WIDTH = 1.25
# But it must pass what H(t) can drive resonantly, which is up to about 48 radians over a piece.
_FILTERS_IN_A_PIECE = 8


def low_pass(width: float) -> Fractions:
    return fractions_of(width * pade_shifts(3, 3), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Halving(StepMethod):
    default_capacity = 2**14
    solves = True

    shortest: Scalar  # an `Operator`'s own solve takes a step of this length for one of none
    solver: Solver = field(kw_only=True, metadata={"static": True})

    def kept_error(self, interval: Interval) -> Array | float:
        """Return the error of the halves over their difference from the whole at the full order, with a margin."""
        raise NotImplementedError

    def errors(self, interval: Interval, filtered: Array, difference: Array) -> Errors:
        is_short = _STEPS_IN_A_PIECE * abs(interval.length) <= interval.latest - interval.earliest
        return Errors(filtered * jnp.where(is_short, self.kept_error(interval), AT_REDUCED_ORDER), difference)

    def solved_length(self, interval: Interval) -> Array:
        return interval.length + (jnp.where(interval.length == 0, self.shortest, 0) if self.solver is OwnSolve else 0)

    def filtered_part(self, interval: Interval) -> Array:
        """Return the part of the step's length by which the filter scales H."""
        pieces = quotient(interval.latest - interval.earliest, abs(interval.length))
        return jnp.where(interval.is_constant, 1, jnp.clip(pieces, 1, _FILTERS_IN_A_PIECE) / _FILTERS_IN_A_PIECE)

    def unless_empty(self, interval: Interval, block: Array, moved: Array) -> Array:
        """Return the block that has moved for the `solved_length`. If no time passed, keep only its derivative."""
        if self.solver is not OwnSolve:
            return moved
        return moved - lax.stop_gradient(jnp.where(interval.length == 0, moved - block, 0))

    def trial(
        self, middle: AbstractOperator, interval: Interval, state: Array, results: Array | tuple[Array, Array, Array]
    ) -> Trial:
        """The results are the kept state, the one to compare, and their filtered difference."""
        (kept, compared, filtered), (middle, state) = results, lax.stop_gradient((middle, state))
        energy = size = 0 * state[0, 0]
        if middle.has_product:
            # A solve rounds by the size of H's entries where the state lies.
            rough = in_dtype_of(1 - 2 * (np.arange(len(state)) % 3 % 2), state)[:, None] * state
            product, weigh = middle.without_mass.product, jnp.asarray if middle.mass is None else middle.mass.product
            energy = quotient(*((state.conj() * of(state)).sum() for of in (product, weigh)))
            size = quotient(*(size_of(of(rough)).sum() for of in (product, weigh)))  # 1-norms cannot overflow
            energy -= in_dtype_of(middle.centre, state) if isinstance(middle, Pencil) else 0
        rounding = eps_of(state) * (24 + size.real * abs(interval.length) / 4)
        return Trial(interval.phase * kept, jnp.stack([filtered, kept - compared]), energy, rounding)
