"""A step from `propagator` notices a state outside its window."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse
from truth import UP, X, distance, oscillator, quickly

import rexpi_jax as rx

MATRIX, GRID = oscillator(1024, 3)
PACKET = np.exp(-((GRID - 3) ** 2) / 2)


@pytest.mark.parametrize(
    ("form", "H"),
    [("product", MATRIX), ("staged", MATRIX), ("product", rx.Direct(oscillator(1024, 5)[0]))],
    ids=["product", "staged", "on the host"],
)
@pytest.mark.mostly_slow
def test_a_kick_beyond_the_window_is_an_error(form, H):
    step = rx.propagator(0.5, (0, 60), form=form)
    assert distance(step(H, PACKET), rx.evolve(H, PACKET, 0.5)) < 1e-9
    with pytest.raises(ValueError, match="outside the propagator's spectrum"):
        step(H, PACKET * np.exp(10j * GRID))


def test_so_is_a_strong_loss():
    with pytest.raises(ValueError, match="outside the propagator's spectrum"):
        rx.propagator(1, (-2, 2)).factor(X - 1j * np.diag([100, 0]))(UP)


@pytest.mark.parametrize(("omega", "tol"), [(1, 1e-10), (15, 1e-4), (200, 1e-12)])
@pytest.mark.slow
def test_each_column_is_right_or_nan_and_none_inside_is_lost(omega, tol):
    step, energies = rx.propagator(omega, (-1, 1), tol=tol), np.r_[np.linspace(-1, 1, 101), np.geomspace(1, 1e4, 99)]
    states = quickly(lambda v: step(rx.Tridiagonal(energies, 0.0), v))(np.eye(200)).diagonal()
    errors = abs(states - np.exp(-1j * omega * energies))
    assert errors[:101].max() <= tol
    assert np.nanmax(errors) <= 1e-3
    assert np.isnan(errors[-1])


@pytest.mark.slow
def test_a_member_outside_spoils_no_gradient_once_it_is_masked_out():
    step = rx.propagator(1.0, (-1, 1))

    def total(a, mask):
        states = jax.vmap(lambda scale: step(scale * a * X, UP))(np.array([1, 50]))
        return jnp.where(mask, states[:, 0].real, 0).sum()

    slope = quickly(jax.grad(total))
    assert slope(0.5, np.array([True, False])) == pytest.approx(-np.sin(0.5), abs=1e-9)
    assert np.isnan(slope(0.5, np.array([True, True])))


@pytest.mark.slow
def test_any_square_h_with_numerovs_scheme_and_backwards():
    x, h = np.linspace(-8, 8, 200, retstep=True)
    second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(200, 200))
    mass, v = sparse.eye_array(200) + second / 12, np.exp(-((x - 1) ** 2) / 2)
    H = -second / (2 * h**2) + mass @ sparse.diags_array(x**2 / 2 + 0.1j * np.tanh(x))
    with pytest.raises(ValueError, match="hermitian=False"):
        rx.propagator(0.5, (0, 60))(H, v, mass=mass)
    expected = linalg.expm(0.5j * np.linalg.solve(mass.toarray(), H.toarray())) @ v
    assert distance(rx.propagator(0.5, (0, 60), hermitian=False)(H, v, -0.5, mass=mass), expected) < 1e-9


@pytest.mark.slow
def test_the_second_derivative_in_a_tiny_time():
    step, times = rx.propagator(1.0, (-1, 1)), np.array([0, 1e-8, 1e-7, 1e-4])
    own = rx.Operator(solve=lambda shift, b: (X + shift * np.eye(2)) @ b / (1 - shift**2))
    stored, solved = (
        quickly(jax.vmap(jax.hessian(lambda t, H=H: abs(step(H, UP, t)[0]) ** 2)))(times) for H in (X, own)
    )
    np.testing.assert_allclose(stored, -2 * np.cos(2 * times), atol=1e-8)
    assert np.isnan(solved[:3]).all()
    assert solved[3] == pytest.approx(-2, abs=1e-5)
