import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import linalg, sparse
from truth import exact_evolution

import rexpi_jax as rx

N = 24
RNG = np.random.default_rng(0)
DIAGONAL, OFF = RNG.uniform(-1, 3, N), RNG.uniform(-1, 1, N - 1) * np.exp(1j * RNG.uniform(0, 6, N - 1))
BANDED = np.diag(DIAGONAL) + np.diag(OFF, 1) + np.diag(OFF.conj(), -1)
H = BANDED + 0.5 * (np.eye(N, k=5) + np.eye(N, k=-5))
V = RNG.standard_normal(N) + 1j * RNG.standard_normal(N)
V /= np.linalg.norm(V)
WINDOW = (-4.0, 6.0)


def solver_of(matrix):
    return lambda shift, b: jnp.linalg.solve(matrix - shift * jnp.eye(N), b)


KINDS = {
    "dense": (H, H),
    "tridiagonal": (rx.Tridiagonal(DIAGONAL, OFF), BANDED),
    "scipy": (sparse.csr_array(H), H),
    "scipy banded": (sparse.dia_matrix(BANDED), BANDED),
    "bcoo": (BCOO.fromdense(H, nse=150), H),
    "bcsr": (BCSR.fromdense(H), H),
    "direct": (rx.Direct(sparse.csr_array(H)), H),
    "matvec": (rx.Operator(matvec=lambda x: H @ x), H),
    "both": (rx.Operator(lambda x: H @ x, solver_of(H)), H),
}


@pytest.fixture(scope="module")
def step():
    return rx.propagator(2.0, WINDOW)


def distance(a, b):
    return np.linalg.norm(np.asarray(a) - b, axis=-1).max()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.mostly_slow
def test_a_step_of_any_length_matches_eigh(step, kind):
    operator, matrix = KINDS[kind]
    assert step.error <= 1e-10 < rx.estimate_error(step.degree - 1, 10.0)
    for t in (2.0, -0.7, 1e-6, 1e-12, 0.0):
        assert distance(step(operator, V, t), exact_evolution(matrix, V, [t])) <= step.error
    assert distance(step.factor(operator)(V), exact_evolution(matrix, V, [2.0])) <= step.error


@pytest.mark.parametrize("kind", ["dense", "tridiagonal", "matvec"])
def test_evolve_meets_tol_at_awkward_times(kind):
    operator, matrix = KINDS[kind]
    times = np.array([3.0, -1.5, 0.0, 3.0, 1e-9, 7.25, -0.1])
    assert distance(rx.evolve(operator, V, times), exact_evolution(matrix, V, times)) <= 1e-10


def test_a_long_run_keeps_tol_and_the_norm():
    times = np.linspace(0, 3000, 11)
    states = rx.evolve(H, V, times, tol=1e-9)
    assert distance(states, exact_evolution(H, V, times)) <= 1e-9
    np.testing.assert_allclose(np.linalg.norm(states, axis=1), 1, atol=2e-12, rtol=0)


def test_simple_input_just_works():
    ones = np.ones(N, int)
    assert rx.evolve(H, V, []).shape == (0, N)
    np.testing.assert_array_equal(rx.evolve(H, ones, 0), ones)
    np.testing.assert_array_equal(rx.evolve(np.zeros((N, N), int), 0 * ones, 2), 0)
    np.testing.assert_allclose(rx.evolve(np.zeros((N, N), int), ones, 2), 1, atol=1e-10)
    np.testing.assert_allclose(rx.evolve(10**6 * np.eye(N), ones, 2), np.exp(-2e6j), atol=1e-10)
    np.testing.assert_allclose(rx.evolve(rx.Tridiagonal([3], []), [1], 2), np.exp(-6j), atol=1e-10)


def test_blocks_of_columns_and_the_sum_form():
    block, step = np.c_[V, 0 * V, V.real], rx.propagator(2.0, WINDOW, tol=1e-6, form="sum")
    for operator in (H, sparse.coo_array(H)):
        assert distance(step(operator, block).T, exact_evolution(H, block, [2.0])[0].T) <= step.error <= 1e-6
    with pytest.raises(ValueError, match="partial fractions cancel"):
        rx.propagator(2.0, WINDOW, tol=1e-12, form="sum")


@pytest.mark.parametrize(("omega", "degrees", "most"), [(1.0, (5, 7), 1), (12.8, (11, 13), 2), (740.0, (250, 256), 4)])
@pytest.mark.slow
def test_few_stages_reach_any_accuracy(omega, degrees, most):
    staged, energies = rx.propagator(omega, (-1, 1), tol=1e-11, form="staged"), np.linspace(-1, 1, 401)
    assert degrees[0] <= staged.degree <= degrees[1]
    assert staged.stages <= most
    errors = abs(staged(rx.Tridiagonal(energies, 0.0), np.ones(401)) - np.exp(-1j * omega * energies))
    assert errors.max() <= staged.error <= 1e-11


def test_stages_count_the_solves_in_a_row_in_every_form():
    product, summed, staged = (
        rx.propagator(12.8, (-1, 1), tol=tol, form=form)
        for form, tol in (("product", 1e-12), ("sum", 1e-6), ("staged", 1e-12))
    )
    assert (product.stages, summed.stages) == (product.degree, 1)
    assert 1 < staged.stages <= 4
    H, v = np.array([[0.3, 0.5], [0.5, -0.2]]), np.array([0.6, 0.8])
    np.testing.assert_allclose(staged.factor(H, -7.0)(v), exact_evolution(H, v, [-7.0])[0], atol=1e-12)


@pytest.mark.slow
def test_scan_and_vmap_with_nan_past_max_time(step):
    @jax.jit
    def run(step, times):
        factored = step.factor(H, 0.5)
        state, _ = jax.lax.scan(lambda v, _: (factored(v), None), V, length=4)
        return jax.vmap(lambda t: step(H, state, t))(times)

    states = run(step, jnp.array([-2.0, 1.0, 2.001]))
    assert distance(states[:2], exact_evolution(H, V, [0, 3])) <= 5 * step.error
    assert np.isnan(states[2]).all()


GRADIENT_KINDS = {
    "dense": lambda matrix: matrix,
    "tridiagonal": lambda matrix: rx.Tridiagonal(jnp.diag(matrix), jnp.diag(matrix, 1)),
    "bcoo": lambda matrix: BCOO.fromdense(matrix, nse=N * N),
    "direct": lambda matrix: rx.Direct(BCOO.fromdense(matrix, nse=N * N)),
    "matvec": lambda matrix: rx.Operator(matvec=lambda x: matrix @ x),
    "solve": lambda matrix: rx.Operator(solve=solver_of(matrix)),
}


@pytest.mark.parametrize("kind", GRADIENT_KINDS)
@pytest.mark.mostly_slow
def test_gradients_where_eigenvalues_repeat(step, kind):
    base = np.kron(np.eye(N // 2), [[1, 0.5j], [-0.5j, 2]])
    direction, probe = BANDED * (base != 0), V[::-1].conj()

    def overlap(strength, mix, t):
        return (probe @ step(GRADIENT_KINDS[kind](base + strength * direction), V + mix * V.real, t)).real

    gradient = jax.jit(jax.grad(overlap, (0, 1, 2)))
    for t in (1.3, 0.0):
        unitary, frechet = linalg.expm_frechet(-1j * t * base, -1j * t * direction)
        expected = probe @ np.array([frechet @ V, unitary @ V.real, -1j * base @ unitary @ V]).T
        np.testing.assert_allclose(gradient(0.0, 0.0, t), expected.real, atol=1e-8 if t else 1e-6)


@pytest.mark.slow
def test_evolve_can_be_traced_in_h():
    def survival(strength):
        return rx.evolve(strength * jnp.array([[0, 1], [1, 0]]), [1, 0], [0.4, 1.0], spectrum=(-2, 2))[:, 0].real.sum()

    assert jax.jit(jax.grad(survival))(1.5) == pytest.approx(-0.4 * np.sin(0.6) - np.sin(1.5), abs=1e-8)


def test_dissipation_never_amplifies(step):
    lossy = H - 0.05j * np.outer(V.real, V.real)
    for operator in (lossy, sparse.csr_array(lossy)):
        assert distance(step(operator, V), linalg.expm(-2j * lossy) @ V) < 1e-9
    unchecked = rx.Propagator.from_approximant(rx.solve(step.degree, 10.0).approximant, WINDOW)
    assert np.linalg.norm(unchecked(1e3 * H - 50j * np.eye(N), V)) <= 1
    with pytest.raises(ValueError, match="amplify"):
        step(lossy, V, -1.0)


@pytest.mark.parametrize("energy", [8.0, 20.0, -1e3, 1e9])
@pytest.mark.mostly_slow
def test_the_estimate_sees_a_state_outside_the_window(step, energy):
    energies = np.r_[energy, np.linspace(*WINDOW, N - 1)]
    operator = rx.Tridiagonal(energies, np.zeros(N - 1, complex))
    v = np.r_[1e-4, V[1:]]  # a part that is too faint for the step itself to refuse
    state = step(operator, v)
    assert np.linalg.norm(state) == pytest.approx(np.linalg.norm(v), abs=1e-14)
    assert step.error_estimate(operator, v) > 0.3 * distance(state, np.exp(-2j * energies) * v) > 1e-11
    assert step.error_estimate(KINDS["tridiagonal"][0], V) < 1.5 * step.error


def test_evolve_widens_a_window_that_misses_the_state():
    assert distance(rx.evolve(H, V, 2.0, spectrum=WINDOW, method="rational"), exact_evolution(H, V, [2.0])) <= 1e-10
    assert distance(rx.evolve(3 * H, V, 2.0, spectrum=WINDOW), exact_evolution(3 * H, V, [2.0])) <= 1e-10
    widened = rx.evolve(3 * H, V, 2.0, spectrum=WINDOW, method="rational")
    assert distance(widened, exact_evolution(3 * H, V, [2.0])) <= 1e-10


@pytest.mark.slow
def test_a_narrow_window_serves_a_stiff_oscillator():
    x, h = np.linspace(-12, 12, 1024, retstep=True)
    diagonal, off, v = 1 / h**2 + x**2 / 2, np.full(1023, -0.5 / h**2), np.exp(-((x - 3) ** 2) / 2)
    energies, modes = linalg.eigh_tridiagonal(diagonal, off)
    expected = modes @ (np.exp(-2j * energies) * (v @ modes))
    assert distance(
        rx.evolve(rx.Tridiagonal(diagonal, off[0]), v, 2.0, spectrum=(0, 60)), expected
    ) < 1e-10 * np.linalg.norm(v)


def test_a_failed_solve_is_never_silent(step):
    for operator in (
        rx.Operator(lambda x: H @ x, solver_of(1.001 * H)),
        rx.Operator(matvec=lambda x: 1e30 * jnp.triu(H, 1) @ x + jnp.nan * x),
    ):
        with pytest.raises(RuntimeError, match="did not converge"):
            step(operator, V)
    assert np.isnan(jax.jit(step.__call__)(operator, V)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda step: step(H[:5], V), "square"),
        (lambda step: step(H * np.nan, V), "finite"),
        (lambda step: step(np.triu(H), V), "Hermitian"),
        (lambda step: step(H + 0.1j * np.eye(N), V), "Hermitian"),
        (lambda step: step(sparse.csr_array(np.triu(H)), V), "Hermitian"),
        (lambda step: step(rx.Tridiagonal(DIAGONAL + 1j, OFF), V), "Hermitian"),
        (lambda step: step(rx.Tridiagonal(DIAGONAL, DIAGONAL), V), "N - 1"),
        (lambda step: step(rx.Operator(), V), "needs a function"),
        (lambda step: step(rx.Operator(matvec=lambda x: x[1:]), V), "shape"),
        (lambda step: step(H, V[1:]), "23 rows"),
        (lambda step: step(H, V, -2.1), "max_time"),
        (lambda step: rx.propagator(1.0, (3, 1)), "reversed"),
        (lambda step: rx.propagator(0.0, (1, 3)), "above 0"),
        (lambda step: rx.propagator(1.0, (1, 3), tol=1e-16), "out of reach"),
        (lambda step: rx.propagator(1e6, (1, 3)), "shorter steps"),
        (lambda step: rx.evolve(H, V, 1e6, tol=1e-12), "out of reach"),
        (lambda step: rx.evolve(H, V, [1, np.inf]), "finite"),
        (lambda step: rx.evolve(H - 0.1j * np.eye(N), V, -1), "amplify"),
        (lambda step: rx.evolve(rx.Operator(matvec=lambda x: np.triu(H) @ x), V, 1), "Hermitian"),
        (lambda step: rx.evolve(rx.Operator(solve=solver_of(H)), V, 1), "spectrum"),
    ],
)
def test_bad_input_is_refused_with_its_cause(step, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(step)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_iterative_solves_do_not_depend_on_the_size_of_the_state(step, size):
    state = np.asarray(step.factor(KINDS["scipy"][0])(size * V)) / size
    assert distance(state, exact_evolution(H, V, [2.0])) <= step.error
    with pytest.raises(RuntimeError, match="did not converge"):
        step(rx.Operator(lambda x: H @ x, solver_of(1.001 * H)), size * V)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_estimates_do_not_depend_on_the_size_of_the_state(step, size):
    assert step.error_estimate(3 * H, size * V) / size == pytest.approx(float(step.error_estimate(3 * H, V)), rel=1e-9)
    widened = np.asarray(rx.evolve(3 * H, size * V, 2.0, spectrum=WINDOW, method="rational")) / size
    assert distance(widened, exact_evolution(3 * H, V, [2.0])) <= 1e-10


@pytest.mark.slow
def test_a_small_loss_beside_a_large_energy_is_kept():
    step, energies = rx.propagator(50.0, (4999, 5001)), np.array([5000, 5000 - 0.02j], np.complex64)
    for lossy in (np.diag(energies), rx.Tridiagonal(energies, 0.0), sparse.diags_array(energies)):
        assert abs(step(lossy, [0.0, 1.0])[1]) == pytest.approx(np.exp(-1), abs=1e-7)
    with pytest.raises(ValueError, match="Hermitian"):
        step(np.diag(energies.conj()), [0.0, 1.0])
    with pytest.raises(ValueError, match="amplify"):
        step(np.diag(energies), [0.0, 1.0], -1.0)


def test_differences_of_times_may_round_past_max_time():
    step, X = rx.propagator(0.1, (-3, 3)), np.array([[0.0, 1], [1, 0]])
    lengths = np.diff(np.arange(0, 10.05, 0.1))
    state, _ = jax.lax.scan(lambda v, t: (step(X, v, t), None), jnp.array([1, 0j]), lengths)
    assert distance(state, [np.cos(10), -1j * np.sin(10)]) < 100 * step.error
    longest = np.diff(np.arange(10**6 + 1) * 0.1).max()
    assert longest > 0.1 + 1e-12
    assert distance(step(X, [1, 0], longest), [np.cos(longest), -1j * np.sin(longest)]) < step.error


@pytest.mark.slow
def test_iterative_solves_take_a_large_offset():
    operator = rx.Operator(matvec=lambda x: 1e4 * x + x[::-1])
    expected = np.exp(-2e4j) * np.array([np.cos(2), -1j * np.sin(2)])
    assert distance(rx.propagator(2.0, (9999, 10001))(operator, [1, 0]), expected) < 1e-10
    for method in ("auto", "rational", "chebyshev"):
        assert distance(rx.evolve(operator, [1, 0], 2.0, method=method), expected) < 1e-10
