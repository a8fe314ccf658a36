"""Units do not matter. Time, the state and each parameter are scaled by powers of ten, and so is the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import UP, X

import rexpi_jax as rx


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_zero_amplitude_beside_a_width_in_si_units(unit):
    def survival(p, unit):
        b, w = p
        H = rx.Driven(0 * X, (X, lambda t: jnp.exp(-((t / w) ** 2)) / unit), (X, lambda t: b * jnp.cos(100 * t / unit)))
        return rx.evolve(H, UP, 10 * unit)[0].real

    area = 1.5 * np.pi**0.5 * 0.99999757153  # erf(10 / 3)
    slopes = jax.jit(jax.grad(survival))(np.array([0, 3 * unit]), unit)
    assert slopes[0] / unit == pytest.approx(-np.sin(area) * np.sin(1000) / 100, abs=1e-9)


def test_a_parameter_whose_effects_cancel_is_not_magnified():
    def survival(a, w):
        H = rx.Driven(0 * X, (X, lambda t: a * (jnp.sin(w * t) ** 2 + jnp.cos(w * t) * jnp.cos(w * t) / 3 * 3)))
        return rx.evolve(H, UP, 2.0)[0].real

    np.testing.assert_allclose(jax.jit(jax.grad(survival, (0, 1)))(0.7, 3.0), [-2 * np.sin(1.4), 0], atol=1e-9)
