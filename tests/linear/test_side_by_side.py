import jax
import numpy as np
import pytest

from rexpi_jax.linear.side_by_side import solve_side_by_side
from rexpi_jax.linear.tridiagonal import Bands

N = 30
RNG = np.random.default_rng(0)
BLOCK = RNG.standard_normal((N, 2)) + 1j * RNG.standard_normal((N, 2))


@pytest.mark.parametrize("first_pivot", [1.0, 1e-13, 0.0])
def test_solves_are_accurate_even_where_a_pivot_is_small(first_pivot):
    shifts = np.array([1j, 2 + 1j, -3 + 0.5j])
    lower, diagonal, upper = RNG.standard_normal((3, N)) + 0j
    lower[0], diagonal[0], upper[-1] = 0, shifts[1] + first_pivot, 0
    matrix = np.diag(lower[1:], -1) + np.diag(diagonal) + np.diag(upper[:-1], 1)
    expected = np.array([np.linalg.solve(matrix - shift * np.eye(N), BLOCK) for shift in shifts]).T
    solved = jax.jit(solve_side_by_side)(Bands(lower, diagonal, upper), shifts, np.dstack([BLOCK.T] * len(shifts)))
    np.testing.assert_allclose(solved, expected, atol=1e-11, rtol=0)
