"""Steps with solves on stiff driven problems: their true error, the choice between them, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse
from truth import UP, X, Z, by_runge_kutta, distance, oscillator, quickly, shown

import rexpi_jax as rx

SIZE = 72
METHODS = ("magnus", "exponential")


def random_problem(seed):
    """A smooth, rough, singular, graded or lossy grid. The state and the drive have faint fast parts near tol."""
    rng, (x, h), kind = np.random.default_rng(seed), np.linspace(-6, 6, SIZE, retstep=True), seed % 6
    tol, noise = 10 ** rng.uniform(-8, -3), rng.normal(size=(3, SIZE))
    potential = [x**2 / 2, -5.0 * (abs(x) < 1.5), -1 / np.hypot(x, 0.05), x**2 / 2 + 3 * noise[0], 0, x**2 / 2][kind]
    diagonal, off = 1 / h**2 + potential, np.full(SIZE - 1, -0.5 / h**2)
    if kind == 4:
        diagonal, off = np.sort(10 ** rng.uniform(-1, 2.3, SIZE)), 0.3 * noise[0, 1:]
    energies, modes = linalg.eigh_tridiagonal(diagonal, off)
    faint, gaps = tol * 10 ** rng.uniform(-0.5, 2, 2) * rng.integers(2, size=2), energies - energies[0]
    v = modes[:, 0] + rng.choice([0, 0.5]) * modes[:, rng.integers(1, 5)] + faint[0] * modes[:, rng.integers(4, SIZE)]
    diagonal = diagonal - 1j * (kind == 5) * 10 ** rng.uniform(-1, 1.5) * np.maximum(abs(x) - 3, 0) ** 2
    drive = [x / 2, np.sign(x - 0.3), 3 * np.exp(-8 * x**2), noise[1]][rng.integers(4)], noise[2, 1:] * (kind == 4)
    sizes = np.array([10 ** rng.uniform(-2, 0.3), faint[1]])
    rates = np.array([rng.choice([gaps[rng.integers(1, 4)], rng.uniform(0.2, 6)]), gaps[rng.integers(3, 12)]])
    return (diagonal, off), drive, sizes, rates, v / np.linalg.norm(v), rng.uniform(1, 8), tol


def overshoots(seed):
    """Return tol over the true error, for each method."""
    constant, drive, sizes, rates, v, end, tol = random_problem(seed)
    H0, H1 = (sparse.diags_array([off, main, off], offsets=[-1, 0, 1]).toarray() for main, off in (constant, drive))

    class Sum:
        def __init__(self, t):
            self.amplitude = sizes @ np.sin(rates * t)

        def __matmul__(self, y):
            return H0 @ y + self.amplitude * (H1 @ y)

    expected = by_runge_kutta(Sum, v, [end])
    H = rx.Driven(rx.Tridiagonal(*constant), (rx.Tridiagonal(*drive), lambda t: sizes @ jnp.sin(rates * t)))
    return [tol / distance(rx.evolve(H, v, end, tol=tol, method=method), expected) for method in METHODS]


@pytest.mark.slow
def test_the_true_error_stays_below_tol_but_not_far_below():
    ratios = np.array([*map(overshoots, range(48))])
    assert ratios.min() >= 1
    assert (np.median(ratios, axis=0) <= 100).all()


def faint_case(seed):
    """Two levels far apart. The upper one is reached resonantly, or adiabatically, or has a part near tol at first."""
    rng, kind = np.random.default_rng(seed), seed % 3
    gap, end, tol = 10 ** rng.uniform(1, 2), rng.uniform(1, 6), 10 ** rng.uniform(-7, -3)
    rate, near_tol = gap if kind == 0 else rng.uniform(0.2, 3), tol * 10 ** rng.uniform(-0.5, 1)
    size, coupling = [(near_tol, X), (gap * near_tol, X), (10 ** rng.uniform(-3, 0), Z)][kind]
    return np.diag([0, gap]), size * coupling, rate, np.array([1, near_tol * (kind == 2)]), end, tol


@pytest.mark.slow
def test_a_faint_part_at_a_high_energy_stays_within_tol():
    for H0, H1, rate, v, end, tol in map(faint_case, range(90)):
        expected = by_runge_kutta(lambda t: H0 + np.cos(rate * t) * H1, v, [end])  # noqa: B023
        H = rx.Driven(H0, (H1, lambda t: jnp.cos(rate * t)))  # noqa: B023
        assert max(distance(rx.evolve(H, v, end, tol=tol, method=method), expected) for method in METHODS) <= tol


def channels(points=48):
    """Six coupled oscillators. H0 has three diagonals, and the coupling widens the band."""
    H0, _ = oscillator(points, 3)
    levels = sparse.block_diag([20 * H0 + k * sparse.eye_array(points) for k in range(6)], "csr")
    coupling = sparse.kron(np.eye(6, k=1) + np.eye(6, k=-1), sparse.eye_array(points), "csr")
    return levels, coupling, np.r_[np.linalg.eigh(H0.toarray())[1][:, 0], np.zeros(5 * points)]


def test_auto_takes_exponential_steps_where_a_mild_drive_widens_the_band():
    (levels, coupling, v), ladder = channels(512), np.eye(6, k=1) + np.eye(6, k=-1)
    H = rx.Driven(levels, (coupling, lambda t: 0.3 * jnp.sin(t)))
    plan = rx.evolution(H, v, 2.0, tol=1e-6)
    assert shown(plan)["method"] == "exponential"
    of_levels = by_runge_kutta(lambda t: np.diag(np.arange(6.0)) + 0.3 * np.sin(t) * ladder, np.eye(6)[0], [2.0])[0]
    assert distance(plan(H, v), np.exp(-2j * v @ levels @ v) * np.kron(of_levels, v[:512])) <= 1e-6


@pytest.mark.slow
def test_auto_keeps_to_magnus_steps_for_a_stiff_drive_and_for_one_that_leaves_the_band():
    levels, coupling, v = channels(512)
    stiff = coupling @ (levels - (v @ levels @ v) * sparse.eye_array(v.size))
    for drive in (stiff + stiff.T, sparse.diags_array(np.cos(np.arange(v.size) / 50))):
        assert rx.evolution(rx.Driven(levels, (drive, jnp.sin)), v, 0.5, tol=1e-5).method == "magnus"


@pytest.mark.parametrize("periods", [1, 2, 4])
@pytest.mark.slow
def test_exponential_steps_see_a_sinusoid_that_vanishes_at_even_parts_of_the_run(periods):
    end = 2 * np.pi * periods
    state = rx.evolve(rx.Driven(Z / 2, (X, lambda t: 0.01 * jnp.sin(t))), UP, end, tol=1e-3, method="exponential")
    assert distance(state, by_runge_kutta(lambda t: Z / 2 + 0.01 * np.sin(t) * X, UP, [end])) <= 1e-3


@pytest.mark.slow
def test_exponential_steps_with_a_mass_a_loss_a_jump_and_many_outputs():
    rng, (H0, x), times = np.random.default_rng(0), oscillator(40, 5), np.linspace(0, 3, 201)[1:]
    H0, H1 = (
        H0 - 0.3j * sparse.diags_array(1.0 * (abs(x) > 3)),
        sparse.diags_array([0.2j, -0.2j], offsets=[-7, 7], shape=H0.shape),
    )
    mass, v = sparse.diags_array([0.1, 0.4, 0.1], offsets=[-1, 0, 1], shape=H0.shape), rng.normal(size=(40, 2))
    A, B = (np.linalg.solve(mass.toarray(), matrix.toarray()) for matrix in (H0, H1))
    H = rx.Driven(H0, (H1, lambda t: jnp.where(t < 1.234, jnp.cos(t), -0.5)))
    states = rx.evolve(H, v, times, mass=mass, tol=1e-6, method="exponential")
    expected = by_runge_kutta(lambda t: A + np.where(t < 1.234, np.cos(t), -0.5) * B, v[:, 1], times, breaks=[1.234])
    assert distance(states[..., 1], expected) <= 1e-6 * np.linalg.norm(v[:, 1])


@pytest.mark.slow
def test_an_operator_with_a_solve_is_solved_with_beside_a_drive():
    energies, x = np.arange(64.0) ** 2, np.cos(np.arange(64.0))
    H0 = rx.Operator(lambda y: energies * y, solve=lambda shift, b: b / (energies - shift))
    H, v = rx.Driven(H0, (sparse.diags_array(x), jnp.cos)), np.exp(-np.arange(64.0))
    plan = rx.evolution(H, v, [0.0, 2.0], tol=1e-7, method="exponential")
    assert distance(plan(H, v), [v, np.exp(-1j * (2 * energies + np.sin(2) * x)) * v]) <= 1e-7


@pytest.mark.slow
def test_derivatives_by_exponential_steps_at_no_drive_and_at_no_time():
    """H0 + (a + b t) X, whose terms commute. The derivatives are in H0, in the amplitude and in the time."""

    def state(p):
        H = rx.Driven(p[0] * X, (X, lambda t: p[1] + p[2] * t))
        return rx.evolve(H, UP, p[3], tol=1e-8, method="exponential")[1].imag

    def exact(p):
        return -jnp.sin((p[0] + p[1]) * p[3] + p[2] * p[3] ** 2 / 2)

    points = np.array([[0.7, 0.3, 0.2, 1.5], [0.7, 0, 0, 4], [0.7, 0.3, 0.2, 0]])
    found, expected = (quickly(jax.vmap(jax.grad(f)))(points) for f in (state, exact))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_exponential_steps_refuse_a_function_that_returns_H():
    with pytest.raises(TypeError, match="write Driven"):
        rx.evolve(lambda t: t * X, UP, 1.0, method="exponential")


@pytest.mark.slow
def test_a_magnus_step_reads_H_once_at_each_time():
    times = []

    def H(t):
        jax.debug.callback(lambda t: times.append(float(t)), t)
        return rx.Tridiagonal(np.arange(20.0) + jnp.sin(t) * np.cos(np.arange(20)), 1.0)

    def reads_and_steps(tol):
        times.clear()
        steps = int(rx.evolve(H, np.eye(20)[0], 3.0, tol=tol, method="magnus", full_output=True).steps)
        return np.array([len(times), steps])

    reads, steps = reads_and_steps(1e-11) - reads_and_steps(1e-9)
    assert 8 <= reads / steps <= 12  # nine, and some steps are rejected


@pytest.mark.slow
def test_a_few_hundred_outputs_take_fewer_steps_than_that():
    times = np.linspace(0, 2, 200)
    result = rx.evolve(rx.Driven(0 * X, (X, jnp.cos)), UP, times, tol=1e-6, method="magnus", full_output=True)
    assert result.steps < 80
    assert distance(result.values, np.array([np.cos(np.sin(times)), -1j * np.sin(np.sin(times))]).T) <= 1e-6
