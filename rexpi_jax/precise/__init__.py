"""The solver in arbitrary precision, on python-flint. It needs the extra `precise`."""

from .solver import PreciseSolution, solve

__all__ = ["PreciseSolution", "solve"]
