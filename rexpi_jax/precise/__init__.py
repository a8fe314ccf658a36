"""The solver in arbitrary precision, on python-flint. It needs the extra `precise`.

Of the other folders, it may import `choosing`, `kernels`, `rational`, `runtime` and `solver`.
"""

from .approximant import PreciseApproximant
from .search import find_degree, find_frequency
from .solution import PreciseSolution
from .solver import solve

__all__ = ["PreciseApproximant", "PreciseSolution", "find_degree", "find_frequency", "solve"]
