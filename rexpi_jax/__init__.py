"""Unitary best rational approximation to exp(iωx) on [-1, 1], in JAX.

The names below, and those that `diffrax`, `kernels`, `plot` and `precise` list, are public. All else is internal.
"""

from . import kernels, plot, precise
from .choosing.estimates import estimate_degree, estimate_error, estimate_frequency
from .choosing.search import find_degree, find_frequency
from .choosing.steps import find_steps
from .choosing.tuning import tune
from .evolving.evolution import Evolution, evolution, evolve
from .evolving.result import Result, RunStatus
from .inputs.driven import Driven
from .inputs.sampled import Sampled
from .inputs.wrappers import Direct, Operator, Tridiagonal
from .methods.aaa import aaa
from .methods.assess import assess
from .methods.interpolant import interpolate
from .methods.pade import pade
from .propagation.propagator import Propagator, propagator
from .rational.approximant import Approximant
from .solver.history import history
from .solver.solution import Solution
from .solver.solve import solve
from .solver.status import Status
from .solver.strategies import Correction
from .sweeps import Sweep, sweep

__version__ = "0.1.0"

__all__ = [
    "Approximant",
    "Correction",
    "Direct",
    "Driven",
    "Evolution",
    "Operator",
    "Propagator",
    "Result",
    "RunStatus",
    "Sampled",
    "Solution",
    "Status",
    "Sweep",
    "Tridiagonal",
    "aaa",
    "assess",
    "estimate_degree",
    "estimate_error",
    "estimate_frequency",
    "evolution",
    "evolve",
    "find_degree",
    "find_frequency",
    "find_steps",
    "history",
    "interpolate",
    "kernels",
    "pade",
    "plot",
    "precise",
    "propagator",
    "solve",
    "sweep",
    "tune",
]
