"""Choose the solver for a structure, by its cost."""

from collections.abc import Sequence

import numpy as np

from ..operators.kind import Kind
from ..operators.pencil import with_mass
from ..operators.structure import Structure
from ..runtime import costs
from ..runtime.devices import machine_for
from ..runtime.host import can_call_host
from ..runtime.machine import Machine
from .banded_lu import BandedLU
from .dense_lu import DenseLU
from .host_lu import HostLU
from .iterative import Iterative
from .own import OwnSolve
from .resolvent import Resolvent, Reuse, SolveCost, Solver
from .tridiagonal_lu import TridiagonalLU
from .with_mass import resolvent_of

_ALWAYS_BEST = (OwnSolve, TridiagonalLU)
_COMPARED = (BandedLU, DenseLU, HostLU, Iterative)
_USES = {Reuse.NEVER: 1, Reuse.SOON: 2, Reuse.OFTEN: 50}  # of one factorisation
# A callback must be this many times faster. In a caller's program it must be more, since it bars exporting that.
_CLEAR_WIN, _CLEAR_WIN_IN_PROGRAM = 2, 4


def cheapest_solver(structure: Structure, reuse: Reuse, may_call_back: bool, is_in_program: bool = False) -> Solver:
    pivots_anyway = structure.is_tridiagonal and structure.machine.walks_rows
    if structure.wants_direct and not pivots_anyway and HostLU.cost(structure, 1) is not None:
        return HostLU
    for solver in _ALWAYS_BEST:
        if solver.cost(structure, 1) is not None:
            return solver

    def seconds(solver: Solver) -> float:
        if (cost := solver.cost(structure, 1)) is None or (
            solver.calls_back and not (may_call_back and can_call_host())
        ):
            return np.inf
        margin = _CLEAR_WIN_IN_PROGRAM if is_in_program else _CLEAR_WIN
        return margin * (cost.factor / _USES[reuse] + cost.each()) if solver.calls_back else cost.once

    return min(_COMPARED, key=seconds)


def solve_cost(solver: Solver, structure: Structure, columns: int) -> SolveCost:
    """With a mass, each solve forms its matrix anew, and only the host keeps factors."""
    cost = solver.cost(structure, columns)
    assert cost is not None
    if not structure.has_mass:
        return cost
    if solver.calls_back:
        return cost._replace(solve=cost.solve + costs.HOST_CALL + costs.PENCIL_ASSEMBLY_PER_ROW * structure.size)
    return SolveCost(0, cost.factor + cost.solve, shared=cost.shared)


def laid_out(
    terms: Sequence[Kind], mass: Kind | None, solver: Solver, may_call_back: bool
) -> tuple[list[Kind], Kind | None, Solver]:
    """By this solver, or by another if a plan meets terms of another structure than it saw."""
    parts = [*terms] if mass is None else [*terms, mass]
    if (found := solver.laid_out(parts) if parts else []) is not None:
        return found[: len(terms)], None if mass is None else found[-1], solver
    structure = Structure.of(machine_for(parts), parts)
    return laid_out(terms, mass, cheapest_solver(structure, Reuse.OFTEN, may_call_back), may_call_back)


def prepared(H: Kind, mass: Kind | None, solver: Solver, may_call_back: bool, dtype: np.dtype) -> Resolvent:
    """For a constant H and its mass as they were read."""
    (H,), mass, solver = laid_out([H], mass, solver, may_call_back)
    return resolvent_of(with_mass(H, mass, dtype, solver), solver)


def prepared_mass(machine: Machine, mass: Kind | None, may_call_back: bool) -> tuple[Kind | None, Solver | None]:
    """For its own solves, which a product with M⁻¹H takes."""
    if mass is None:
        return None, None
    solver = cheapest_solver(Structure.of_mass(machine, mass), Reuse.OFTEN, may_call_back)
    return laid_out([], mass, solver, may_call_back)[1:]
