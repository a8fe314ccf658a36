"""Choose the solver for some matrices by their structure, and lay them out for it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..operators.abstract import AbstractOperator, are_stored
from ..operators.band import Band
from ..operators.dense import Dense
from ..operators.pencil import with_mass
from ..operators.sparse import Sparse
from ..operators.sums import as_sparse, has_pattern, ordering_of, require_products
from ..runtime import costs
from ..runtime.host import can_call_host
from ..runtime.machine import Machine
from .banded_lu import WIDEST, BandedLU
from .dense_lu import DenseLU
from .host_lu import HostLU
from .iterative import Iterative
from .own import OwnSolve
from .resolvent import Reuse, ShiftedSolver, Solver
from .with_mass import resolvent_of

_WIDEST_BESIDE_HOST = 4  # a wider band is solved sooner with factors that the host keeps
_LARGEST_MADE_DENSE = 200
_SOLVES_PER_FACTORING = 30  # iterative ones. Factors that cost more are nearly dense, as those of spins are.
_ITERATIVE_PRODUCTS = 2000  # a guess, since only a stiff H gets solves


class Solves(NamedTuple):
    """A solver, and what it costs for one shift."""

    solver: Solver
    seconds: float  # of a solve with one column
    factoring: float = 0.0  # seconds, if it keeps factors
    memory: float = 0.0  # the bytes of those


def solves_for(
    terms: Sequence[AbstractOperator],
    mass: AbstractOperator | None,
    machine: Machine,
    reuse: Reuse,
    may_call_back: bool,
    keeps_dense: bool = False,
    is_function: bool = False,
) -> Solves:
    """Choose how to solve with any sum of the terms and the mass.

    With `keeps_dense`, a dense matrix keeps its zeros. With `is_function`, the term is one sample of an H(t). A step
    adds several, and their indices are traced, so only three diagonals in their given order count as a band.
    """
    terms, size = [*terms] if mass is None else [*terms, mass], (mass or terms[0]).size
    if OwnSolve.laid_out(terms) and not is_function:
        return Solves(OwnSolve, 5 * _band_seconds(machine, size, 1))
    require_products(terms)
    iterative = Solves(Iterative, _ITERATIVE_PRODUCTS * sum(term.product_seconds(machine, 1) for term in terms))
    if not are_stored(terms):
        return iterative
    if all(isinstance(term, Band) for term in terms):
        return Solves(BandedLU, _band_seconds(machine, size, 1))
    is_dense = any(isinstance(term, Dense) for term in terms)
    if not all(map(has_pattern, terms)) or (keeps_dense and is_dense):
        return _dense(machine, size)

    order = ordering_of(terms)
    width = math.isqrt(size) + 2 if order is None else max(order.width, 1)  # a traced pattern counts as a plane's
    on_host = _on_host(machine, size, width, sum(as_sparse(term).rows.size for term in terms))
    may_call_back &= can_call_host()
    if any(isinstance(term, Sparse) and term.wants_direct for term in terms) and (width > 1 or not machine.walks_rows):
        return on_host
    if order and width <= max(min(WIDEST, size // 4), 1) and (not is_function or (width == 1 and order.is_natural)):
        host_keeps_factors = may_call_back and machine.is_host and reuse is not Reuse.NEVER
        is_on_host = host_keeps_factors and width > _WIDEST_BESIDE_HOST
        return on_host if is_on_host else Solves(BandedLU, _band_seconds(machine, size, width))
    if is_dense or (size <= _LARGEST_MADE_DENSE and (len(terms) > 1 or reuse is Reuse.NEVER)):
        return _dense(machine, size)
    return on_host if may_call_back and on_host.factoring < _SOLVES_PER_FACTORING * iterative.seconds else iterative


def _band_seconds(machine: Machine, size: int, width: int) -> float:
    """Estimate the seconds of one banded solve, counting a GPU's kernels for each level of cyclic reduction."""
    work = costs.BAND_ROW * size * (1 if width == 1 else 3 + width + width**2 / 5)
    return machine.seconds(costs.CALL + work, kernels=math.log2(size) * min(width, 6) / 2, waits=1)


def _dense(machine: Machine, size: int) -> Solves:
    solving = machine.seconds(2 * costs.CALL + 1.5 * costs.ENTRY * size**2, kernels=6 + size / 16, waits=1)
    work = 2 * costs.CALL + costs.DENSE_ENTRY / 4 * size**2 + costs.CUBE / 2 * size**3
    return Solves(DenseLU, solving, machine.seconds(0, dense=work, kernels=size, waits=1), 16 * size**2)


def _on_host(machine: Machine, size: int, width: int, entries: int) -> Solves:
    """Estimate SuperLU's time and memory, with the lesser fill-in of a band and of nested dissection."""
    fill = min(2 * size * width, 1.5 * entries * math.log2(width) + 6 * width**2) + size
    solving = (
        costs.HOST_CALL + costs.ENTRY * (fill + entries) + 2 * costs.BAND_ROW * size + machine.seconds(0, waits=10)
    )
    return Solves(HostLU, solving, costs.FILL * fill + 20 * costs.CUBE * width**3, 20 * fill)


def laid_out(solver: Solver, terms: list[AbstractOperator], mass: AbstractOperator | None) -> tuple[Any, Any]:
    """Return the terms and the mass in the layout of a solver that was chosen for them."""
    parts: Any = solver.laid_out([*terms, mass] if mass else terms)
    return parts[: len(terms)], mass and parts[-1]


def prepared(H: AbstractOperator, mass: AbstractOperator | None, solver: Solver, dtype: np.dtype) -> ShiftedSolver:
    """Return the resolvent of a constant H with its mass."""
    (H,), mass = laid_out(solver, [H], mass)
    return resolvent_of(with_mass(H, mass, dtype, solver), solver)


def prepared_mass(machine: Machine, mass: AbstractOperator | None, may_call_back: bool) -> tuple[Any, Any]:
    """Lay out a mass for its own solves, which a product with M⁻¹H takes. Also return their solver."""
    solver = mass and solves_for([], mass, machine, Reuse.OFTEN, may_call_back).solver
    return solver and laid_out(solver, [], mass)[1], solver
