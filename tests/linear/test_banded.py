"""The banded solver against dense solves, where elimination without pivoting works and where it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse
from truth import quickly

from rexpi_jax.inputs.convert import as_operator
from rexpi_jax.linear.ordering import ordering
from rexpi_jax.operators.band import Band
from rexpi_jax.shifted.banded_lu import BandedLU

N = 40
RNG = np.random.default_rng(0)
BLOCK = RNG.standard_normal((N, 2)) + 1j * RNG.standard_normal((N, 2))
SHUFFLED = RNG.permutation(N)
PATTERN = (abs(np.subtract.outer(np.arange(N), np.arange(N))) <= 2)[SHUFFLED][:, SHUFFLED]
INDICES = np.argwhere(PATTERN)
ON_DEVICE = jnp.asarray(INDICES)  # under jit, BCOO would make NumPy's indices traced
ANY = (RNG.standard_normal((N, N)) + 1j * RNG.standard_normal((N, N))) * PATTERN
GRADES = np.logspace(-3, 3, N)[SHUFFLED]
SHIFTS = np.array([0, 2 + 1j, -3 + 0.5j])
MATRICES = {
    "Hermitian": ANY + ANY.conj().T,
    "gain that meets the shift": ANY + ANY.conj().T + 1j * np.eye(N),
    "a matched layer": (ANY + ANY.T).real / (1 + 3j * np.linspace(0, 1, N)[SHUFFLED, None] ** 2),
    "zeros on the diagonal": ANY - np.diag(ANY.diagonal()),
    "tiny pivots": ANY - np.diag(ANY.diagonal()) + 1e-13 * np.eye(N),
    "twelve powers of ten": GRADES[:, None] * (ANY - np.diag(ANY.diagonal())) * GRADES,
    "huge entries": 1e200 * ANY,
}


def solver_for(matrix):
    H = as_operator(BCOO((matrix[*INDICES.T], ON_DEVICE), shape=(N, N)), None, np.dtype(float))
    return BandedLU(*BandedLU.laid_out([H]))


@quickly
def solved_both_ways(solves):
    def solve(block):
        return solves.solve_side_by_side(jnp.asarray(SHIFTS), jnp.stack([block] * 3))

    return solve(jnp.asarray(BLOCK)), jax.linear_transpose(solve, BLOCK)(jnp.stack([BLOCK] * 3))[0]


@pytest.mark.parametrize("name", MATRICES)
def test_a_solve_and_its_transpose_are_accurate(name):
    inverses = np.array([np.linalg.inv(MATRICES[name] - shift * np.eye(N)) for shift in SHIFTS])
    found, transposed = solved_both_ways(solver_for(MATRICES[name]))
    for got, expected in (*zip(found, inverses @ BLOCK, strict=True), (transposed, inverses.sum(axis=0).T @ BLOCK)):
        np.testing.assert_allclose(got, expected, atol=1e-10 * abs(expected).max(), rtol=0)


def test_a_singular_matrix_gives_nan_in_its_own_lane():
    matrix = MATRICES["Hermitian"].copy()
    matrix[5], matrix[:, 5] = 0, 0
    found = solved_both_ways(solver_for(matrix))[0]
    assert np.isnan(found[0]).any()
    np.testing.assert_allclose(found[1], np.linalg.solve(matrix - SHIFTS[1] * np.eye(N), BLOCK), atol=1e-12)


@pytest.mark.slow
def test_members_with_other_matrices_or_other_sides_go_side_by_side():
    matrices, blocks = np.array(list(MATRICES.values())[:4]), np.array([BLOCK, BLOCK[::-1], BLOCK**2])

    def solve(matrix, block):
        return solver_for(matrix).solve(jnp.asarray(2 + 1j), block)

    expected = np.linalg.solve(matrices[:, None] - (2 + 1j) * np.eye(N), blocks[None])
    sides_inside = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))
    matrices_inside = jax.vmap(jax.vmap(solve, (0, None)), (None, 0), 1)
    for batched in (sides_inside, matrices_inside):
        np.testing.assert_allclose(quickly(batched)(matrices, blocks), expected, atol=1e-11)


@pytest.mark.parametrize("first_pivot", [1.0, 1e-13, 0.0])
def test_three_diagonals_are_solved_even_where_a_pivot_is_small(first_pivot):
    lower, diagonal, upper = np.random.default_rng(0).standard_normal((3, N)) + 0j
    diagonal[0] = SHIFTS[1] + first_pivot
    H = Band.of_three(lower[1:], diagonal, upper[:-1])
    expected = np.linalg.solve(H.dense() - SHIFTS[:, None, None] * np.eye(N), BLOCK[None])
    np.testing.assert_allclose(solved_both_ways(BandedLU(H))[0], expected, atol=1e-11, rtol=0)


def line(size):
    return sparse.eye_array(size, k=1) + sparse.eye_array(size, k=-1)


@pytest.mark.parametrize(
    ("matrix", "width"),
    [
        (line(50) + sparse.eye_array(50, k=49) + sparse.eye_array(50, k=-49), 2),
        (sparse.kronsum(line(50), line(4)), 4),
        (sparse.kronsum(line(3), line(50)), 3),
        (sparse.kronsum(line(50), np.ones((5, 5))), 5),
    ],
    ids=["ring", "channels", "strip", "all channels coupled"],
)
def test_reordering_finds_the_narrow_band(matrix, width):
    assert ordering(matrix.shape[0], *matrix.nonzero()).width == width
