"""A large mean energy costs no accuracy, or else the estimate says so."""

import jax
import mpmath
import numpy as np
import pytest

import rexpi_jax as rx
from rexpi_jax.propagation.phases import phase_factor

X, UP, OFFSET = np.array([[0.0, 1], [1, 0]]), np.array([1.0, 0]), 123456789
H = OFFSET * np.eye(2) + X


def exact_phase(energy, t, t0=0.0):
    with mpmath.workdps(50):
        return complex(mpmath.expj(-mpmath.mpf(float(energy)) * (mpmath.mpf(float(t)) - float(t0))))


def exact_state(t, t0=0.0):
    return exact_phase(OFFSET, t, t0) * np.array([np.cos(t - t0), -1j * np.sin(t - t0)])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_phase_is_exact_for_any_angle(dtype):
    rng = np.random.default_rng(0)
    energy, t, t0 = (rng.standard_normal((3, 200)) * 10 ** rng.uniform(-3, 8, (3, 200))).astype(dtype)
    for phases in (phase_factor(energy, t, t0), jax.jit(lambda energy: phase_factor(energy, t, t0))(energy)):
        np.testing.assert_allclose(phases, [*map(exact_phase, energy, t, t0)], atol=8 * np.finfo(dtype).eps, rtol=0)


def test_a_step_keeps_the_phase():
    step = rx.propagator(1.1, (OFFSET - 1, OFFSET + 1), tol=1e-12)
    np.testing.assert_allclose(step(H, UP), exact_state(1.1), atol=1e-12, rtol=0)


@pytest.mark.parametrize("method", ["rational", "chebyshev", "eigh"])
@pytest.mark.slow
def test_a_plan_keeps_the_phase(method):
    run = rx.evolution(H, UP, 1.1, t0=0.03, method=method, tol=1e-12)
    for state in (run(H, UP), jax.jit(run)(H, UP)):
        np.testing.assert_allclose(state, exact_state(1.1, 0.03), atol=1e-12, rtol=0)


def test_an_offset_that_cannot_be_taken_out_exactly_is_reported():
    with pytest.warns(RuntimeWarning, match="large offset"):
        rx.evolve(H, UP, 1.1, mass=3 * np.eye(2))
