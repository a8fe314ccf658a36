"""Banded grids are solved on the device, wherever they are used and whatever is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse
from truth import distance, exact_evolution, oscillator

import rexpi_jax as rx

N = 600
LINE, GRID = oscillator(N, 3)
HALF, SHORT_GRID = oscillator(N // 2, 5)
CORNERS = LINE[0, 1] * (sparse.eye_array(N, k=N - 1) + sparse.eye_array(N, k=1 - N))
GRIDS = {
    "five points": (oscillator(N, 5)[0], GRID),
    "ring": (sparse.csr_array(LINE + CORNERS), GRID),
    "spinor": (sparse.csr_array(sparse.kronsum(HALF, np.array([[0, -1j], [1j, 0]]))), np.tile(SHORT_GRID, 2)),
}


def packet(x):
    return np.exp(-((x - 1) ** 2) / 2) / 6.7


def exported(function, *arguments):
    """Exporting fails on a callback."""
    return jax.export.export(jax.jit(function))(*arguments).call


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.slow
def test_a_driven_grid_and_its_gradient_take_few_steps_and_can_be_exported(name):
    H0, x = GRIDS[name]

    def overlap(force):
        # With an amplitude that is held, the truth needs only two exponentials.
        H = rx.Driven(10 * H0, (sparse.diags_array(x), lambda t: jnp.where(t < 0.5, force, 0)))
        result = rx.evolve(
            H, packet(x), 1.0, tol=1e-7, method="magnus" if name == "spinor" else "auto", full_output=True
        )
        return (result.values @ packet(x)).real, result.steps

    (value, steps), slope = exported(jax.value_and_grad(overlap, has_aux=True), 0.7)(0.7)

    def truth(force):
        first = exact_evolution(10 * H0.toarray() + np.diag(force * x), packet(x), [0.5])[0]
        return (exact_evolution(10 * H0.toarray(), first, [0.5])[0] @ packet(x)).real

    assert steps < 100  # explicit ones would be thousands
    assert value == pytest.approx(truth(0.7), abs=1e-7)
    assert slope == pytest.approx((truth(0.7001) - truth(0.6999)) / 2e-4, abs=1e-6)


@pytest.mark.slow
def test_a_step_a_plan_and_traced_values_need_no_callback():
    H, x = GRIDS["ring"]
    entries, step, run = BCOO.from_scipy_sparse(H), rx.propagator(1.0, (0, 30)), rx.evolution(H, packet(x), 1.0)

    def states(scale):
        traced = BCOO((scale * entries.data, entries.indices), shape=H.shape)
        return step(traced, packet(x)), run(traced, packet(x)), rx.evolve(traced, packet(x), 1.0)

    found = exported(jax.vmap(states), np.array([1.0, 0.5]))(np.array([1.0, 0.5]))
    assert distance(found, exact_evolution(H.toarray(), packet(x), [1.0, 0.5])) <= 1e-9


@pytest.mark.slow
def test_a_plan_that_meets_a_wider_or_a_traced_pattern_still_solves():
    H, x = GRIDS["five points"]
    run = rx.evolution(
        rx.Driven(10 * H, (sparse.diags_array(x), jnp.zeros_like)), packet(x), 0.3, breaks=[0.1], tol=1e-8
    )
    assert "solver='banded'" in repr(run)
    state = jax.jit(lambda H: run(rx.Driven(H, (sparse.diags_array(x), jnp.zeros_like)), packet(x)))(
        BCOO.from_scipy_sparse(10 * H)
    )
    assert distance(state, exact_evolution(10 * H.toarray(), packet(x), [0.3])) <= 1e-8


@pytest.mark.slow
def test_a_wave_on_finite_elements_has_a_derivative_in_its_speed():
    size, h = 400, 24 / 401
    x = np.linspace(-12 + h, 12 - h, size)
    K = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)) / h
    M = sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(size, size)) * h / 6
    H, mass = BCOO.from_scipy_sparse(1j * sparse.block_array([[None, K], [-K, None]])), sparse.block_diag([K, M])

    def height(speed):
        return rx.evolve(speed * H, np.r_[packet(x), 0 * x], 3.0, mass=mass, tol=1e-8)[:size].real @ packet(x - 2)

    squares, modes = linalg.eigh(K.toarray(), M.toarray())
    weights, angles = (packet(x - 2) @ modes) * (packet(x) @ M @ modes), 3 * squares**0.5
    expected = weights @ np.cos(0.8 * angles), -weights @ (angles * np.sin(0.8 * angles))
    np.testing.assert_allclose(exported(jax.value_and_grad(height), 0.8)(0.8), expected, atol=1e-7)
