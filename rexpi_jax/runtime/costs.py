"""The cost model: what each piece of work takes on one core of a CPU, in seconds.

Methods are chosen by these numbers and never by the clock, so that a call gives the same result every time. Only their
ratios matter. `tools/measure_costs.py` measures them again. `Machine.seconds` gives the time on another device, from
this work and the kernels and waits that a method counts.
"""

from typing import Any, NamedTuple


class Cost(NamedTuple):
    """A fixed part, and a part for each unit of work."""

    fixed: float
    per_unit: float

    def of(self, units: float) -> float:
        return self.fixed + self.per_unit * units


# The solver, for one problem at the default `tol`.
SOLVER_PER_NODE = 1.5e-7
SOLVER_PER_PAIR_OF_NODES = 6e-9

# Products with one column. The unit is an entry of the matrix, or a row of a tridiagonal one.
REAL_DENSE_PRODUCT = Cost(3e-6, 3e-10)
COMPLEX_DENSE_PRODUCT = Cost(3e-6, 1e-9)
TRIDIAGONAL_PRODUCT = Cost(1e-6, 3e-9)
SPARSE_PRODUCT = Cost(2e-6, 1.2e-9)
SPARSE_PRODUCT_PER_ROW = 1.5e-9
SCATTERED_PER_GATHERED_ENTRY = 3
DIAGONAL_PER_GATHERED_ENTRY = 0.5  # or for a flip of spins
LARGEST_FUSED_MATRIX = 32  # up to this size, a dense product is a plain sum that XLA fuses with its neighbours

# What each further column adds, as a part of the first one's cost.
DENSE_FURTHER_COLUMN = 0.15
SPARSE_FURTHER_COLUMN = 0.7

# A user's function, whose cost is guessed from the numbers that it reads and the operations that it makes.
FUNCTION = Cost(3e-6, 1e-9)
MATVEC_OPERATION_PER_ROW = 2e-9
SOLVE_OPERATION_PER_ROW = 4e-9
SOLVE_CHECK_PER_ROW = 4e-8

# Factorisations and solves on the device.
DENSE_LU = Cost(5e-6, 1.5e-8)  # for each entry
DENSE_LU_PER_CUBE = 5.5e-11
DENSE_SOLVE = Cost(5e-6, 1.5e-9)
TRIDIAGONAL_SOLVE = Cost(1e-6, 2e-8)  # for each entry of the state, and each of three shifts that go side by side
BAND_SET_UP = 1e-6
BAND_PER_ROW = 6e-8
BAND_PER_ENTRY = 1e-8  # of one half of the band, for the matrix and for each column
BAND_PER_UPDATE = 4e-9
REDUCTION_OVER_ELIMINATION = 2.5  # the work of a cyclic reduction, over that of a pass along the rows

# The products of an iterative solve grow with the range of the phases in a step. Where that is unknown, the solve is
# taken to be dear, since only a stiff H gets solves.
FEWEST_ITERATIVE_PRODUCTS, ITERATIVE_PRODUCTS_PER_RADIAN, USUAL_ITERATIVE_PRODUCTS = 60, 6, 2000
PHASE_RANGE_OF_MASS = 25  # no mass is stiff

# Factorisations and solves on the host.
HOST_CALL = 5e-5
PENCIL_ASSEMBLY_PER_ROW = 5e-8
BANDED_LU = Cost(3e-5, 6e-8)  # for each row
BANDED_LU_PER_ENTRY = 2.5e-8  # of one half of the band
BANDED_LU_PER_UPDATE = 6e-10
BANDED_SOLVE = Cost(2e-5, 4e-8)
BANDED_SOLVE_PER_ENTRY = 3e-9
SUPERLU = Cost(3e-4, 1.5e-6)  # for each row
SUPERLU_PER_FILL = 3e-8
SUPERLU_PER_SEPARATOR_CUBE = 2e-9
SUPERLU_SOLVE = Cost(3e-5, 1.3e-9)  # for each entry of the factors

# Diagonalising a real matrix, and using its modes.
EIGH = Cost(2e-4, 6e-8)  # for each entry
EIGH_PER_CUBE = 1e-10
MODES_PER_ENTRY_AND_OUTPUT = 6e-11
PHASE = 4e-8
COMPLEX_OVER_REAL_EIGH = 3
PENCIL_OVER_PLAIN_EIGH = 1.6

# A product of two complex matrices, for each cube of their size.
COMPLEX_MATRIX_PRODUCT = Cost(1e-5, 2.5e-10)

SLICE = Cost(5e-7, 5e-10)  # of held samples, for each cube of its size and each product

# Adaptive steps. The unit is an entry of the state.
STEP_CONTROL = 2e-6
EXPLICIT_STAGE = Cost(2e-7, 6e-9)  # beside its products
MAGNUS_SOLVE = Cost(1e-6, 8e-9)  # beside the solve itself

# A Chebyshev series.
TERM_PER_OUTPUT_ENTRY = 7e-10
CHEBYSHEV_COEFFICIENT = 4e-8

# An output within a rational step, for each member of the step's basis.
TERM_PER_INTERPOLATED_ENTRY = 4e-10

# The width of the spectrum over the spread of a traced state, for the choice between explicit and Magnus steps. They
# take too long to compile for a program to hold both.
GUESSED_STIFFNESS, MOST_GUESSED_STIFFNESS = 300, 3000

# A program compiles in some tenths of a second, and is taken to serve some hundred calls.
COMPILATION_PER_CALL = 1.5e-3


def solver_work(degree: Any) -> Any:
    return SOLVER_PER_NODE * (degree + 1.0) + SOLVER_PER_PAIR_OF_NODES * (degree + 1.0) ** 2


def with_columns(columns: int, further_column: float) -> float:
    """The cost of a block over that of one column."""
    return 1 + further_column * (columns - 1)


def iterative_products(phase_range: float) -> float:
    return min(FEWEST_ITERATIVE_PRODUCTS + ITERATIVE_PRODUCTS_PER_RADIAN * phase_range, USUAL_ITERATIVE_PRODUCTS)
