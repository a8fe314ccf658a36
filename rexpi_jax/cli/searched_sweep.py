"""A sweep that finds the frequency or the degree for each target error."""


import jax
import numpy as np

from .. import checks
from ..choosing.estimates import estimate_degree, estimate_frequency
from ..choosing.search import require_reachable
from ..sweeps import SweepRun


class SearchedSweep(SweepRun):
    """Of "degree" and "omega", one is `unknown` and the other `given`. An estimate stands in until a row is done."""

    def __init__(self, unknown: str, given: np.ndarray, errors: np.ndarray, tol: float, derivative: bool) -> None:
        self.unknown, degrees, omegas = unknown, given, given
        if unknown == "omega":
            omegas = np.asarray(estimate_frequency(degrees, errors))
        else:
            degrees = np.asarray(estimate_degree(omegas, errors)) + 1  # the estimate can be too low by one
            remedy = "Allow a larger error, or take shorter steps."
            checks.require(degrees <= checks.MAX_DEGREE, "omega", omegas, "within reach of the highest degree", remedy)
        require_reachable(degrees, errors, np.dtype(float))
        super().__init__(degrees, omegas, tol, derivative, jax.local_devices(), np.float64)
        self._targets = np.broadcast_to(errors, np.broadcast_shapes(degrees.shape, omegas.shape)).ravel()

    def _problems(self) -> tuple[np.ndarray, ...]:
        degree, omega, tol = super()._problems()
        return (degree, self._targets, tol) if self.unknown == "omega" else (self._targets, omega, tol)
