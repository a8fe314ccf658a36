"""The steps suit the derivative that was asked for. The truth is perturbation theory in the modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse
from truth import distance, oscillator, quickly

import rexpi_jax as rx

TOL = 1e-9
MATRIX, GRID = oscillator(600, 3)
DIAGONAL, OFF = MATRIX.diagonal(), MATRIX.diagonal(1)
PACKET = np.exp(-((GRID - 1) ** 2) / 2) / 6.6


def state_and_change(H, W, v, t):
    """exp(-itH) v, and its derivative along W."""
    energies, modes = np.linalg.eigh(H)
    means, gaps = np.add.outer(energies, energies) / 2, np.subtract.outer(energies, energies)
    divided = -1j * t * np.exp(-1j * t * means) * np.sinc(t * gaps / (2 * np.pi))
    return modes @ (np.exp(-1j * t * energies) * (v @ modes)), modes @ ((divided * (modes.T @ W @ modes)) @ (v @ modes))


def derivatives(H, W, v, t, weights):
    """The first and the second in b at 0, of Σ weight |state|² under H + b W."""

    def slope(b):
        state, change = state_and_change(H + b * W, W, v, t)
        return 2 * weights @ (state.conj() * change).real

    return slope(0), (8 * (slope(0.01) - slope(-0.01)) - (slope(0.02) - slope(-0.02))) / 0.12


def of_kind(kind, change):
    """The oscillator with this change of its potential, and further options."""
    match kind:
        case "tridiagonal":
            return rx.Tridiagonal(DIAGONAL + change, OFF), {}
        case "mass":
            return rx.Tridiagonal(2 * (DIAGONAL + change), 2 * OFF), {"mass": rx.Tridiagonal(np.full(600, 2.0), 0)}
        case "operator":
            kinetic = lambda y: jnp.pad(OFF * y[1:], (0, 1)) + jnp.pad(OFF * y[:-1], (1, 0))  # noqa: E731
            return rx.Operator(lambda y: kinetic(y) + (DIAGONAL + change) * y), {}
        case "magnus":
            return rx.Tridiagonal(DIAGONAL + change, OFF), {"method": "magnus"}
        case "driven":  # which turns the phase alone
            return rx.Driven(rx.Tridiagonal(DIAGONAL + change, OFF), (sparse.eye_array(600), jnp.sin)), {
                "method": "magnus"
            }


CASES = [
    ("tridiagonal", "observe", jax.grad),
    ("tridiagonal", "observe", jax.jacfwd),
    ("tridiagonal", "plan", jax.grad),
    ("tridiagonal", "spectrum", jax.jacfwd),
    ("tridiagonal", "states", jax.hessian),
    ("tridiagonal", "plan", lambda f: jax.grad(jax.grad(f))),
    ("weighted", "times", jax.grad),
    ("mass", "observe", jax.grad),
    ("operator", "states", jax.grad),
    ("magnus", "observe", jax.grad),
    ("driven", "states", jax.jacfwd),
    ("magnus", "states", jax.hessian),
]


@pytest.mark.parametrize("seed", range(len(CASES)))
@pytest.mark.slow
def test_a_derivative_is_right_for_any_change_from_smooth_to_rough(seed):
    (kind, how, transformation), rng = CASES[seed], np.random.default_rng(seed)
    is_second = transformation not in (jax.grad, jax.jacfwd)

    def measured(b, pattern, weights, t):
        def observe(_, state):
            return weights @ abs(state) ** 2

        if kind == "weighted":
            H, options = rx.Driven(MATRIX, (rx.Tridiagonal(pattern, 0), b)), {}
        else:
            H, options = of_kind(kind, b * pattern)
        if how == "plan":
            return observe(t, plan(H, PACKET))
        options |= {"observe": {"observe": observe}, "spectrum": {"spectrum": (0, 20)}}.get(how, {})
        result = rx.evolve(H, PACKET, t if how == "times" else 0.5, tol=TOL, **options)
        return result if how == "observe" else observe(t, result)

    plan = rx.evolution(MATRIX, PACKET, 0.5, tol=TOL, method="rational") if how == "plan" else None
    derivative = quickly(transformation(measured))
    waves = [np.cos(k * GRID + rng.uniform(0, 6)) for k in (rng.uniform(0, 2), rng.uniform(12, 25))]
    for pattern in waves if kind == "driven" else [*waves, rng.choice([-1.0, 1], 600)]:
        weights = pattern * np.roll(pattern, 1) if is_second else pattern
        expected = derivatives(MATRIX.toarray(), np.diag(pattern), PACKET, 0.5, weights)[is_second]
        assert abs(expected) > 1e3 * TOL
        assert derivative(0.0, pattern, weights, 0.5) == pytest.approx(expected, abs=30 * TOL)


@pytest.mark.slow
def test_a_gradient_by_magnus_steps_that_have_no_room_for_it_is_nan():
    def entry(v):
        H, options = of_kind("magnus", 0)
        return rx.evolve(H, v, 0.5, tol=1e-6, max_steps=4, **options)[300].real

    value, gradient = quickly(jax.value_and_grad(entry))(PACKET)
    assert value == pytest.approx(state_and_change(MATRIX.toarray(), 0 * MATRIX, PACKET, 0.5)[0][300].real, abs=1e-6)
    assert np.isnan(gradient).all()


@pytest.mark.slow
def test_second_derivatives_where_eigenvalues_repeat_or_nearly_do():
    ring, well = linalg.circulant(np.eye(40)[1] + np.eye(40)[-1]), np.diag(np.cos(2 * np.pi * np.arange(40) / 40))
    tilt = np.diag(np.arange(40.0))
    second = quickly(jax.hessian(lambda a, H: rx.evolve(H + a * well, np.eye(40)[0], 1.0, method="eigh")[0].real))
    assert second(0.0, ring) == pytest.approx(-0.228628, abs=1e-6)
    for H in (ring, ring + 1e-9 * tilt, ring + 1e-5 * tilt, ring + tilt):
        block = np.kron(np.eye(3), H) + np.kron(np.eye(3, k=1), well)
        assert second(0.0, H) == pytest.approx(2 * linalg.expm(-1j * block)[0, 80].real, abs=1e-9)


@pytest.mark.slow
def test_a_short_run_in_a_batch_keeps_its_own_steps():
    v, w = PACKET, np.exp(-((GRID - 2) ** 2) / 2 + 1j * GRID) / 6.6
    times, (energies, modes) = np.array([0, 0.1, 200]), linalg.eigh_tridiagonal(DIAGONAL, OFF)

    def overlap(t):
        return jnp.vdot(w, rx.evolve(MATRIX, v, t, tol=1e-3, dtype=jnp.float32, method="rational")).real

    expected = np.exp(-1j * np.outer(times, energies)) @ (-1j * energies * (w.conj() @ modes) * (v @ modes))
    np.testing.assert_allclose(quickly(jax.vmap(jax.grad(overlap)))(times)[:2], expected.real[:2], atol=5e-3)


@pytest.mark.slow
def test_the_gradient_in_each_pixel_of_a_slit():
    line, x = oscillator(28, 3)
    H, (across, along) = sparse.kronsum(line, line), (part.ravel() for part in np.meshgrid(x, x))
    wall, v = 20.0 * ((abs(along) < 0.5) & (abs(across) > 1)), np.exp(-((along + 3) ** 2 + across**2) / 4 + 1j * along)

    def transmission(potential):
        return (along > 1) @ abs(rx.evolve(rx.Driven(H, (rx.Tridiagonal(potential, 0), 1.0)), v, 2.0)) ** 2

    gradient = quickly(jax.grad(transmission))(wall)
    for pixel in (378, 406):
        state, change = state_and_change(H.toarray() + np.diag(wall), np.diag(np.arange(784) == pixel), v, 2.0)
        assert distance([gradient[pixel]], [2 * (state.conj() * change).real[along > 1].sum()]) <= 1e-9
