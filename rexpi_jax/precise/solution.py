"""What a solve in arbitrary precision returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..solver.solution import warn_of_failures
from ..solver.status import Status
from .approximant import PreciseApproximant
from .pickling import Picklable

if TYPE_CHECKING:
    from flint import arb


@dataclass(frozen=True, repr=False, eq=False)
class PreciseSolution(Picklable):
    """The fields of `Solution` for one problem, with `flint.arb` numbers. `float()` converts them.

    It can be pickled, as can its approximant and their partial fractions.

    Examples:
        >>> len(rx.precise.solve(8, 1).approximant.poles())
        8
    """

    degree: int
    omega: "arb"
    approximant: PreciseApproximant
    error: "arb"
    lower_bound: "arb"
    delta: "arb"
    steps: int
    nodes: tuple["arb", ...]
    extrema: tuple["arb", ...]
    status: Status

    @property
    def success(self) -> bool:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        return (
            f"PreciseSolution(degree={self.degree}, omega={float(self.omega):.10g}, "
            f"error={self.error.str(15, radius=False)}, delta={float(self.delta):.1e}, "
            f"steps={self.steps}, status={self.status.name})"
        )


def warn_of_failure(solution: PreciseSolution) -> None:
    omega = np.clip(float(solution.omega), -1e300, 1e300)
    warn_of_failures(np.array(solution.degree), np.array(omega), np.array(solution.status))
