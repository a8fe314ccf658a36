"""What decides how some matrices, and any sum of them, can be solved. It holds no arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..linear.ordering import ordering
from ..runtime import costs
from ..runtime.machine import Machine
from ..runtime.tracing import is_traced
from .band import Band
from .dense import Dense
from .kind import Kind, Matrix
from .matrix_free import MatrixFree
from .sparse import Sparse
from .sums import as_sparse, has_pattern, pattern_of, require_products


class Structure(NamedTuple):
    machine: Machine  # that will solve
    size: int
    product_seconds: float  # of one core, with one column, or infinite if there is no product
    is_stored: bool = True
    may_be_dense: bool = False
    must_be_dense: bool = False
    is_tridiagonal: bool = False  # as it is given
    width: int | None = None  # the diagonals on each side after reordering, if the pattern is known
    keeps_pattern: bool = True  # it will still be known when the matrices are laid out
    entries: int = 0  # off the diagonal
    wants_direct: bool = False
    own_solve_seconds: float | None = None  # with one column
    has_mass: bool = False
    phase_range: float = math.inf  # the spectrum's width times the length of a step, if that is known

    @classmethod
    def of(cls, machine: Machine, terms: Sequence[Kind], mass: Kind | None = None, keeps_dense: bool = False) -> Self:
        """With `keeps_dense`, the zeros of a dense matrix may become other numbers later."""
        terms = [*terms] if mass is None else [*terms, mass]
        first, is_stored = terms[0], all(isinstance(term, Matrix) for term in terms)
        own = first.solve_seconds if len(terms) == 1 and isinstance(first, MatrixFree) else None
        if own is None:
            require_products(terms)
        seconds = sum(term.product_cost(1) for term in terms) if first.has_product else math.inf
        has_mass = mass is not None
        found = cls(machine, first.size, seconds, is_stored, is_stored, own_solve_seconds=own, has_mass=has_mass)
        if not is_stored:
            return found
        if not all(map(has_pattern, terms)) or (keeps_dense and any(isinstance(term, Dense) for term in terms)):
            return found._replace(must_be_dense=True)
        if all(isinstance(term, Band) and term.is_tridiagonal for term in terms):
            return found._replace(is_tridiagonal=True, width=1, entries=2 * first.size)
        rows, columns = pattern_of(terms)
        found = found._replace(
            product_seconds=sum(min(term.product_cost(1), as_sparse(term).product_cost(1)) for term in terms),
            entries=rows.size,
            wants_direct=any(isinstance(term, Sparse) and term.wants_direct for term in terms),
        )
        if is_traced(rows, columns):
            return found
        if (np.abs(rows - columns) <= 1).all():
            return found._replace(is_tridiagonal=True, width=1)
        return found._replace(width=ordering(first.size, rows, columns).width)

    @classmethod
    def of_constant(cls, machine: Machine, H: Kind, mass: Kind | None) -> Self:
        """Without a mass, nothing needs to be added to H, so it stays dense or sparse as it was given."""
        if mass is not None:
            return cls.of(machine, [H], mass)
        found = cls.of(machine, [H], keeps_dense=True)
        return found._replace(may_be_dense=found.must_be_dense)

    @classmethod
    def of_mass(cls, machine: Machine, mass: Kind) -> Self:
        return cls.of(machine, [mass])._replace(phase_range=costs.PHASE_RANGE_OF_MASS)
