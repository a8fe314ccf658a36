"""The solver in arbitrary precision, on python-flint. It needs the extra `precise`.

Of the other folders, it may import `choosing`, `kernels`, `runtime` and `solver`.
"""

from .solution import PreciseSolution
from .solver import solve

__all__ = ["PreciseSolution", "solve"]
