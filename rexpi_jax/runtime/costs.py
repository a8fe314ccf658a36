"""The few costs that the rules need, in seconds of one core of a CPU. `Machine.seconds` gives them for another device.

Methods are chosen by these numbers and never by the clock, so a call gives the same result every time. They need to be
right only within a factor of about two.
"""

from typing import Any

CALL = 2e-6  # a small operation, whatever its work
ENTRY = 1e-9  # an entry of a matrix in a product, or of a state in a sum
BAND_ROW = 2e-8  # a row of a tridiagonal solve
DENSE_ENTRY = 6e-8  # an entry of a dense matrix in `eigh`, beside the work that grows with the cube
CUBE = 1e-10  # that work, for a real matrix
FILL = 3e-8  # an entry of sparse factors, to compute it
HOST_CALL = 5e-5
COMPILATION = 5e-3  # a run that is shorter does not repay the compilation of shifted solves

LARGEST_FUSED_MATRIX = 32  # up to this size, a dense product is a plain sum that XLA fuses with its neighbours


def solver_work(degree: Any) -> Any:
    """The seconds to find one best approximant at the default `tol`."""
    return 1.5e-7 * (degree + 1.0) + 6e-9 * (degree + 1.0) ** 2
