"""A GPU's banded solve, run on the CPU: by itself against dense solves, and in all that takes it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, linalg, sparse
from truth import distance, exact_evolution, oscillator, quickly

import rexpi_jax as rx
from rexpi_jax.linear import banded, cyclic_reduction
from rexpi_jax.linear.fractions import Grouping, cayley_fractions, group_size
from rexpi_jax.propagation import table
from rexpi_jax.propagation.design import least_tolerance

pytestmark = pytest.mark.usefixtures("gpu_forms")

KINDS = ("indefinite", "lossy", "middle of the band", "zeros on the diagonal", "any")


def drawn(rng, kind, size, width):
    """H - σ. But for the last kind, σ is off the real axis and on the side that a step takes."""
    offsets = abs(np.subtract.outer(np.arange(size), np.arange(size)))
    entries = (rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size))) * (offsets <= width)
    H, shift = entries + entries.conj().T, rng.standard_normal() + 1j * 10 ** rng.uniform(-2, 1)
    if kind == "lossy":
        H -= 1j * np.diag(10 ** rng.uniform(-3, 3, size))
    elif kind == "middle of the band":
        H, shift = 1.0 * (offsets == rng.integers(1, width + 1)), 1j * 10 ** rng.uniform(-2.5, -1)
    elif kind == "zeros on the diagonal":
        H, shift = H * (offsets > 0), 1j * shift.imag
    elif kind == "any":
        H, shift = entries * (rng.random((size, size)) < 0.8), 0
    return H - shift * np.eye(size)


def solve_banded(rows, block):
    return banded.solve_banded(rows, np.zeros(1, rows.dtype), block[None])[0]


def rows_of(matrix, width):
    padded = np.pad(matrix, ((0, 0), (width, width)))
    return np.array([row[i : i + 2 * width + 1] for i, row in enumerate(padded)])


@pytest.mark.parametrize(
    ("size", "width", "columns", "dtype"),
    [
        (37, 2, 1, np.complex128),
        (1, 1, 1, np.complex128),
        (101, 1, 3, np.complex128),
        (50, 3, 2, np.complex128),
        (45, 4, 1, np.complex128),
        (75, 6, 1, np.complex128),
        (99, 1, 1, np.complex64),
        (61, 2, 2, np.complex64),
    ],
)
@pytest.mark.mostly_slow
def test_a_solve_is_right_or_nan(size, width, columns, dtype, monkeypatch):
    monkeypatch.setattr(cyclic_reduction, "_FILLS_THE_CARD", 2**11)  # so that these take halvings too
    rng, kinds = np.random.default_rng(size), np.resize(KINDS, 100)
    matrices = np.array([drawn(rng, kind, size, width) * 10 ** rng.uniform(-30, 30) for kind in kinds]).astype(dtype)
    sides = (rng.standard_normal((100, size, columns)) + 1j).astype(dtype)
    grades = 2.0 ** rng.integers(-10, 10, (100, size, 1))  # of the rows
    system = grades * np.array([rows_of(matrix, width) for matrix in matrices]), grades * sides
    found = np.asarray(jax.jit(jax.vmap(solve_banded))(*(part.astype(dtype) for part in system)))

    has_failed = np.isnan(found).any(axis=(1, 2))
    assert not has_failed[kinds != "any"].any()
    is_regular = np.linalg.cond(matrices.astype(complex)) < np.finfo(dtype).eps ** -0.5  # many with zeros are not
    assert (has_failed & is_regular).sum() <= 10
    for matrix, side, x in zip(*(part[~has_failed].astype(complex) for part in (matrices, sides, found)), strict=True):
        error = abs(x - np.linalg.solve(matrix, side)).max() / abs(x).max()
        assert error <= 100 * np.finfo(dtype).eps * np.linalg.cond(matrix, np.inf)


@pytest.mark.parametrize("width", [2, 1, 3])
@pytest.mark.mostly_slow
def test_a_pivot_of_zero_is_mended_and_a_singular_matrix_is_nan(width):
    matrices = np.array([np.eye(12, k=width) + np.eye(12, k=-width), np.diag(np.r_[0, np.ones(11)])], complex)
    side = np.arange(1, 13, dtype=complex)[:, None]
    found = quickly(jax.vmap(solve_banded, (0, None)))(np.array([rows_of(m, width) for m in matrices]), side)
    np.testing.assert_allclose(found[0], np.linalg.solve(matrices[0], side), atol=1e-12)
    assert np.isnan(found[1]).all()


def test_the_fractions_of_a_group_cancel_by_no_more_than_the_least_tolerance():
    for degree in table.STORED_DEGREES:
        shifts = 1j * table.entry(degree, table.LEVELS[-1]).poles
        assert (
            abs(cayley_fractions(shifts, Grouping.dealt(degree, group_size(degree, 8))).weights).sum()
            < 1.01 * least_tolerance(degree, float) / 2**-52
        )
    assert [group_size(degree, 8) for degree in (2, 8, 9, 32, 64, 128)] == [3, 3, 4, 6, 8, 8]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_a_step_keeps_its_bound_at_the_tightest_tolerance(dtype):
    energies = np.linspace(-1, 1, 4001).astype(dtype)
    for time in (3.0, 27.0, 160.0):
        step = rx.propagator(time, (-1, 1), tol=1.3 * np.finfo(dtype).eps * (260 + 1.5 * time), dtype=dtype)
        found = step(rx.Tridiagonal(energies, 0.0), np.ones(energies.size))
        assert abs(found - np.exp(-1j * time * energies.astype(float))).max() <= step.error


@pytest.mark.slow
def test_a_state_in_the_middle_of_a_wide_band_is_refined_or_gets_a_status():
    size, offsets = 201, np.array([-1.0, 0.5])
    v = np.sin(np.pi / 2 * np.arange(1, size + 1)) / 101**0.5  # an eigenvector, with the energy of the offset

    @quickly
    @jax.vmap
    def run(offset, hopping):
        H = rx.Tridiagonal(jnp.full(size, offset), hopping)
        return rx.evolve(H, v, 1.0, spectrum=(-2, 2), tol=1e-4, full_output=True)

    exact = np.exp(-1j * offsets)[:, None] * v
    result = run(offsets, np.full(2, 1e5))
    assert result.success.all()
    assert distance(result.values, exact) < 1e-4
    result = run(offsets, np.array([1e5, 1e10]))
    assert result.status.tolist() == [rx.RunStatus.SUCCESS, rx.RunStatus.SOLVE_FAILED]
    assert np.isnan(result.values[1]).all()
    H = rx.Direct(sparse.diags_array([1e10, 0.5, 1e10], offsets=[-1, 0, 1], shape=(size, size)))
    assert distance(rx.propagator(1.0, (-2, 2), tol=1e-4)(H, v), exact[1]) < 1e-4


def ring(size):
    return sparse.csr_array(sum(np.roll(np.eye(size), shift, 0) for shift in (1, -1)) * -40 + 80 * np.eye(size))


def channels(size):
    coupling = sparse.kron(np.eye(3, k=1) + np.eye(3, k=-1), sparse.eye_array(size // 3))
    return sparse.csr_array(sparse.block_diag([oscillator(size // 3, 3)[0]] * 3) + coupling)


@pytest.mark.parametrize(
    "make", [lambda size: oscillator(size, 5)[0], ring, channels], ids=["line", "ring", "channels"]
)
@pytest.mark.slow
def test_a_step_with_its_derivatives_and_in_an_exported_program(make):
    H, block = make(90), np.exp(-(np.linspace(-4, 4, 90)[:, None] ** 2) + [0, 1j]) * [1, 2]
    step = rx.propagator(0.1, np.linalg.eigvalsh(H.toarray())[[0, -1]], tol=1e-11)
    exact = exact_evolution(H.toarray(), block, [0.07])[0]

    def moved(t):
        return step(H, block, t)

    def all_ways(t):
        return *jax.jvp(moved, (t,), (1.0,)), jax.grad(lambda t: moved(t).real.sum())(t)

    states, forwards, backwards = quickly(jax.export.export(jax.jit(all_ways))(0.0).call)(0.07)
    np.testing.assert_allclose(states, exact, atol=1e-10, rtol=0)
    np.testing.assert_allclose(forwards, -1j * (H @ exact), atol=1e-7, rtol=0)
    np.testing.assert_allclose(backwards, (H @ exact).imag.sum(), atol=1e-7)


@pytest.mark.slow
def test_a_mass_and_a_forcing():
    (H, x), M = oscillator(60, 5), sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(60, 60))
    v, source = np.exp(-(x**2) / 2), np.exp(-((x - 1) ** 2))
    larger = np.pad(np.c_[-1j * np.linalg.solve(M.toarray(), H.toarray()), source], ((0, 1), (0, 0)))
    factored = rx.propagator(0.3, (0, 150)).factor(H, mass=M)
    assert distance(factored(v, forcing=[source]), (linalg.expm(0.3 * larger) @ np.r_[v, 1])[:-1]) < 1e-9


@pytest.mark.slow
def test_a_real_wave():
    S = sparse.diags_array([-20.0, 3, -3, 20], offsets=[-1, -2, 2, 1], shape=(80, 80), format="csr")
    v = np.exp(-(np.linspace(-6, 6, 80) ** 2))
    state = np.asarray(rx.evolve(1j * S, v, 1.0, method="rational"))
    assert distance(state, linalg.expm(S.toarray()) @ v) < 1e-9


@pytest.mark.slow
def test_rational_steps_in_float32():
    H, x = oscillator(90, 5)
    v, times = np.exp(-((x - 2) ** 2) / 2) / 2.6, [0.3, 2.0]
    found = quickly(lambda v: rx.evolve(H, v, times, method="rational", dtype=jnp.float32))(v)
    assert distance(found, exact_evolution(H.toarray(), v, times)) < 1e-4


@pytest.mark.filterwarnings("ignore:Complex dtype support in Diffrax", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_the_solver_for_diffrax():
    import diffrax

    from rexpi_jax.diffrax import Exponential, HamiltonianTerm

    H, x = oscillator(90, 5)
    v = np.exp(-((x - 2) ** 2) / 2) + 0j
    terms = diffrax.MultiTerm(HamiltonianTerm(H), diffrax.ODETerm(lambda t, y, _: -1j * x * y))
    found = diffrax.diffeqsolve(terms, Exponential(), 0, 1, 0.005, jnp.asarray(v)).ys
    assert distance(found, exact_evolution(H.toarray() + np.diag(x), v, [1.0])) < 1e-6


def test_a_batch_of_splines():
    rng = np.random.default_rng(0)
    knots, values, t = np.cumsum(10 ** rng.uniform(-2, 0, 23)), rng.standard_normal((5, 23)), np.linspace(1, 3, 50)
    found = quickly(jax.vmap(lambda values: rx.Sampled(knots, values, order=3)(t)))(values)
    np.testing.assert_allclose(found, interpolate.CubicSpline(knots, values, axis=1)(t), atol=1e-10)
