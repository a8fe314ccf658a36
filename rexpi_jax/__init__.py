"""Unitary best rational approximation to exp(iωx) on [-1, 1], in JAX."""

from .methods.interpolant import interpolate
from .rational.approximant import Approximant
from .solver.solution import Solution
from .solver.solve import solve
from .solver.status import Status

__version__ = "0.1.0"

__all__ = ["Approximant", "Solution", "Status", "interpolate", "solve"]
