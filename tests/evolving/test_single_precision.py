"""In float32, all rounding that is ours counts. What arrives in float32 is exact as given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from truth import UP, X, Z, distance

import rexpi_jax as rx

SINGLE = {"dtype": jnp.float32, "full_output": True}


def check(result, expected, v):
    error = distance(result.values, expected) / np.linalg.norm(v)
    assert 1e-4 < error <= result.error < 100 * error
    assert result.status == rx.RunStatus.ROUNDING
    assert "larger tol" in result.message


@pytest.mark.slow
def test_a_sum_of_terms():
    x, h = np.linspace(-12, 12, 1024, retstep=True, dtype=np.float32)
    diagonal, off, v = np.full(1024, 1 / h**2, np.float32), np.full(1023, -0.5 / h**2, np.float32), np.exp(-(x**2) / 2)
    energies, modes = linalg.eigh_tridiagonal(diagonal.astype(float) + 1e-4, off.astype(float))
    K, W = rx.Tridiagonal(diagonal, off), rx.Tridiagonal(1 + 0 * x, 0 * off)
    result = jax.jit(lambda g: rx.evolve(rx.Driven(K, (W, g)), v, 9.0, **SINGLE))(np.float32(1e-4))
    check(result, modes @ (np.exp(-9j * energies) * (v @ modes)), v)


@pytest.mark.slow
def test_amplitudes_that_cancel_the_constant_part():
    H0, v = 16 * Z + 0.003 * X, np.ones(2)
    first, second = (linalg.expm(-500j * (H0 + amplitude * Z / 2)) for amplitude in (-31.99, -31.98))
    H = rx.Driven(H0, (Z / 2, rx.Sampled([0, 500], [-31.99, -31.98], order=0)))
    check(rx.evolve(H, v, 1000.0, **SINGLE), second @ first @ v, v)


def test_a_mass_that_is_nearly_singular():
    mass, v = np.array([[1, 0.999], [0.999, 1]]), np.array([1.0, -1])
    check(rx.evolve(np.eye(2) / 1024, v, 30.0, mass=mass, **SINGLE), np.exp(-30j / 1.024) * v, v)
    assert rx.evolve(np.eye(2) / 1024, v, 0.1, mass=mass, **SINGLE).success


@pytest.mark.slow
def test_the_estimate_of_a_step_counts_the_cast():
    step, H = rx.propagator(1.0, (9999, 10_001), dtype=jnp.float32), np.diag([10_000.0004, 10_000])
    assert 3e-4 < distance(step(H, UP), np.exp(-1j * H[0, 0]) * UP) < 2 * step.error_estimate(H, UP) < 2e-3


@pytest.mark.slow
def test_traced_samples_ask_for_no_float64():
    def run(values):
        return rx.evolve(rx.Driven(0 * X, (X, rx.Sampled([0.0, 1.0], values))), UP, 1.0, dtype=jnp.float32)

    with jax.enable_x64(False):
        assert jax.jit(run)(np.array([0, 2]))[0] == pytest.approx(np.cos(1), abs=1e-4)
