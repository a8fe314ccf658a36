"""A sweep that finds the frequency or the degree for each target error."""

import jax
import numpy as np

from .. import checks
from ..choosing.estimates import estimate_degree, estimate_frequency
from ..choosing.rules import LOWER_THE_DEGREE
from ..choosing.search import SOLVES_PER_SEARCH, require_reachable
from ..sweeps import SweepRun


class SearchedSweep(SweepRun):
    """Of "degree" and "omega", one is `unknown` and the other `given`. An estimate stands in until a row is done."""

    solves_per_row = SOLVES_PER_SEARCH

    def __init__(self, unknown: str, given: np.ndarray, errors: np.ndarray, tol: float, derivative: bool) -> None:
        self.unknown = unknown
        if unknown == "omega":
            degrees, omegas = given, np.asarray(estimate_frequency(given, errors))
        else:
            degrees, omegas = np.asarray(estimate_degree(given, errors)) + 1, given  # it can be too low by one
            demand = f"low enough for degree {checks.MAX_DEGREE} to attain that error"
            checks.require(degrees <= checks.MAX_DEGREE, "omega", omegas, demand, LOWER_THE_DEGREE)
        require_reachable(degrees, errors, np.dtype(float))
        super().__init__(degrees, omegas, tol, derivative, jax.local_devices(), np.float64)
        self.given.append(np.broadcast_to(errors, np.broadcast_shapes(degrees.shape, omegas.shape)).ravel())
