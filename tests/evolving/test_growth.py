"""Errors that grow beside the state: in imaginary time, and for an H that is not normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse
from truth import UP, X, Y, Z, by_runge_kutta, distance, quickly

import rexpi_jax as rx
from rexpi_jax import RunStatus


def box(size):
    """-½∂² on the inner points of [0, 1], its grid, and exp(-τH) v by its modes."""
    h, numbers = 1 / (size + 1), np.arange(1, size + 1)
    modes, energies = (
        np.sqrt(2 * h) * np.sin(np.pi * h * np.outer(numbers, numbers)),
        2 * (np.sin(np.pi * numbers * h / 2) / h) ** 2,
    )
    H = sparse.diags_array([-0.5 / h**2, 1 / h**2, -0.5 / h**2], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    return H, h * numbers, lambda v, times: (np.exp(-np.outer(times, energies)) * (v @ modes)) @ modes


def relative(states, expected):
    return (np.linalg.norm(states - expected, axis=-1) / np.linalg.norm(expected, axis=-1)).max()


@pytest.mark.parametrize(
    ("size", "times", "method"),
    [
        (200, [10.0], "auto"),
        (20, [0.1, 10.0], "auto"),
        (200, np.linspace(0, 10, 400), "magnus"),
        (20, [10.0], "explicit"),
    ],
)
@pytest.mark.mostly_slow
def test_imaginary_time_is_within_tol_of_each_state(size, times, method):
    H, x, exact = box(size)
    states = rx.evolve(-1j * H, x * (1 - x), times, method=method)
    assert relative(states, exact(x * (1 - x), times)) <= 1e-10


@pytest.mark.parametrize("size", [20, 520])
@pytest.mark.slow
def test_so_it_is_with_a_traced_h(size):
    H, x, exact = box(size)
    v, matrix = np.sin(np.pi * x) + np.sin(2 * np.pi * x), BCOO.from_scipy_sparse(-1j * H)
    state = jax.jit(lambda a: rx.evolve(a * matrix, v, 10.0, tol=1e-7))(1 + 0j)
    assert relative(state, exact(v, [10.0])) <= 1e-7


@pytest.mark.parametrize("method", ["auto", "magnus"])
@pytest.mark.slow
def test_the_gradient_of_a_ground_states_energy(method):
    H, x, _ = box(20)

    def energy(force):
        state = rx.evolve(rx.Driven(-1j * H, (np.diag(-1j * x), force)), x * (1 - x), 8.0, method=method).real
        return state @ (H.toarray() @ state + force * x * state) / (state @ state)

    ground = np.linalg.eigh(H.toarray() + 3 * np.diag(x))[1][:, 0]
    assert quickly(jax.grad(energy))(3.0) == pytest.approx(x @ ground**2, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "magnus"])
@pytest.mark.mostly_slow
def test_an_excited_state_fails_once_its_rounding_outlasts_it(method):
    H, x, exact = box(20)
    v = np.sin(2 * np.pi * x)
    assert relative(rx.evolve(-1j * H, v, 0.2, method=method), exact(v, [0.2])) <= 1e-10
    assert rx.evolve(-1j * H, v, 3.0, method=method, full_output=True).status == RunStatus.ROUNDING


def test_a_sector_that_zeros_keep_apart_has_a_ground_state_of_its_own():
    state = rx.evolve(-1j * linalg.block_diag(0.0, 5 * np.eye(2) + X), [0, 1, 0], 30.0)
    np.testing.assert_allclose(state * np.exp(120), [0, 0.5, -0.5], atol=1e-10)


@pytest.mark.slow
def test_imaginary_time_with_a_drive_is_right_or_fails_where_a_trace_hides_it():
    A, v = 30 * np.eye(2) + Z, np.array([0.6, 0.8])
    expected = np.exp(-90) * by_runge_kutta(lambda t: -1j * (Z + np.minimum(t // 1, 2) * X), v, [3.0], [1, 2])
    pulse = rx.Sampled([0, 1, 2], [0, 1, 2], order=0)
    assert relative(rx.evolve(rx.Driven(-1j * A, (-1j * X, pulse)), v, 3.0), expected) <= 1e-10

    def hidden(a, **options):
        return rx.evolve(lambda t: -1j * a * (A + pulse(t) * X), v, 3.0, full_output=True, **options)

    assert quickly(hidden)(1.0).status == RunStatus.ROUNDING
    assert relative(quickly(lambda a: hidden(a, hermitian=False))(1.0).values, expected) <= 1e-10


NILPOTENT = np.array([[2, 1, 0], [-2, 0, 2], [0, -1, -2]])


@pytest.mark.parametrize("method", ["auto", "magnus", "explicit"])
@pytest.mark.mostly_slow
def test_a_defective_h_is_right_or_says_no(method):
    def run(t):
        H = 1j * (NILPOTENT - np.eye(3) / 1024)
        return rx.evolve(H, [1, 0, 0], t, hermitian=False, method=method, full_output=True)

    for t in (10.0, 100.0, 1e3, 1e4):
        result, exponent = run(t), t * NILPOTENT
        expected = np.exp(-t / 1024) * (np.eye(3) + exponent + exponent @ exponent / 2)[:, 0]
        assert result.success or t > 10
        assert np.isnan(result.values).all() or relative(result.values, expected) <= max(4 * result.error, 1e-10)
    assert result.status == RunStatus.ROUNDING


@pytest.mark.slow
def test_and_then_it_has_no_gradient():
    def first(a):
        return rx.evolve(1j * a * (NILPOTENT - np.eye(3) / 1024), [1, 0, 0], 1e4, hermitian=False)[0].real

    assert np.isnan(quickly(jax.grad(first))(1.0))


@pytest.mark.parametrize("method", ["explicit", "magnus"])
@pytest.mark.slow
def test_a_faint_part_that_grows_is_followed(method):
    for energy in (30, 300):
        H = rx.Driven(np.diag([1, energy + 3j]), (Z, lambda t: 0.1 * jnp.cos(t)))
        expected = [1, 1e-12] * np.exp(-1j * (10 * np.array([1, energy + 3j]) + 0.1 * np.sin(10) * Z.diagonal()))
        result = rx.evolve(H, [1, 1e-12], 10.0, hermitian=False, method=method, tol=1e-6, full_output=True)
        assert relative(result.values, expected) <= 1e-6 if result.success else np.isnan(result.values).all()
        assert distance(rx.evolve(H, UP, 10.0, hermitian=False, method=method), expected * UP) <= 1e-10


@pytest.mark.parametrize("method", ["auto", "magnus", "explicit"])
@pytest.mark.slow
def test_random_matrices_far_from_normal_never_miss_tol_with_a_good_status(method):
    """Each is similar to a diagonal one through whole numbers, so it is exact in floating point."""
    rng, successes = np.random.default_rng(0), 0
    for reach in np.repeat([1, 4, 16, 64], 6):
        lower, upper = (np.eye(3) + np.tril(rng.integers(-reach, reach + 1, (3, 3)), -1) for _ in range(2))
        modes, inverse = lower @ upper.T, np.round(np.linalg.inv(upper.T)) @ np.round(np.linalg.inv(lower))
        energies, times = rng.integers(-8, 9, 3) / 4 + 1j * rng.integers(-2, 3, 3) / 4, np.linspace(0, 6, 7)
        expected = (np.exp(-1j * np.outer(times, energies)) * inverse[:, 0]) @ modes.T
        options = {"hermitian": False, "method": method, "tol": 1e-8, "max_steps": 20_000, "full_output": True}
        result = rx.evolve((modes * energies) @ inverse, [1, 0, 0], times, **options)
        if result.success:
            successes += 1
            assert distance(result.values, expected) <= 1e-8 * np.linalg.norm(expected, axis=1).max()
    assert successes >= 12


@pytest.mark.slow
def test_so_it_is_on_one_site_of_a_long_chain():
    diagonal, v = np.r_[np.zeros(99), 3000 + 3j], np.r_[np.ones(99) / 10, 1e-8]
    H = rx.Driven(rx.Tridiagonal(diagonal, np.r_[np.ones(98), 0]), (sparse.eye_array(100), jnp.cos))
    assert abs(rx.evolve(H, v, 3.0, hermitian=False, tol=1e-6)[-1]) == pytest.approx(1e-8 * np.exp(9), abs=1e-6)


@pytest.mark.slow
def test_a_state_that_underflows_and_comes_back_in_imaginary_time_is_an_error():
    with pytest.raises(ValueError, match="out of reach"):
        rx.evolve(rx.Driven(0 * X, (1j * np.eye(2), lambda t: -400 * jnp.sin(t))), UP, 2 * np.pi, hermitian=False)


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.slow
def test_a_loss_beside_a_short_pulse_is_no_imaginary_time(as_function):
    loss = np.diag([-1j, -2j])

    def final(height):
        def pulse(t):
            return jnp.where(t < 0.01, height, 0)

        H = (lambda t: loss + pulse(t) * Y) if as_function else rx.Driven(loss, (Y, pulse))
        return rx.evolve(H, UP, 30.0, full_output=True)

    compiled = jax.jit(final)
    for height in (100.0,) if as_function else (100.0, 0.0):
        expected = linalg.expm(-29.99j * loss) @ linalg.expm(-0.01j * (loss + height * Y)) @ UP
        assert compiled(height).success
        assert distance(compiled(height).values, expected) <= 1e-10


def test_grown_rounding_does_not_hide_by_chance():
    J = np.array([[2, 1, 0], [-2, 0, 2], [0, -1, -2.0]])
    for t in (83.54515050167224, *np.linspace(20, 200, 100)):
        expected = (np.eye(3) + t * J + t**2 / 2 * J @ J)[:, 0] * np.exp(-t / 1024)
        result = rx.evolve(1j * (J - np.eye(3) / 1024), [1, 0, 0], t, hermitian=False, full_output=True)
        assert result.success or t > 20
        assert relative(result.values, expected) <= result.error
