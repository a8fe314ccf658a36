"""Late clocks and rounded entries in float32, tiny times, and the remedies that the manual gives."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse
from truth import UP, X, Z, distance, exact_evolution, oscillator, quickly

import rexpi_jax as rx

H, GRID = oscillator(600, 3)
PACKET = np.exp(-((GRID - 3) ** 2) / 2) / np.linalg.norm(np.exp(-((GRID - 3) ** 2) / 2))


def pulse(start, count):
    """Held samples a tenth apart, and the state that X times those makes of `UP`."""
    values = 3 * np.sin(np.arange(count) ** 2.0)
    return rx.Sampled(start + np.arange(count) / 10, values, 0), linalg.expm(-0.1j * values.sum() * X) @ UP


@pytest.mark.parametrize(("start", "method"), [(1e3, "auto"), (1e7, "auto"), (1e4, "explicit")])
@pytest.mark.mostly_slow
def test_a_late_start_costs_samples_nothing_in_float32(start, method):
    amplitude, expected = pulse(start, 100)
    with jax.enable_x64(False):
        result = rx.evolve(
            rx.Driven(0 * X, (X, amplitude)),
            UP,
            start + 10,
            t0=start,
            method=method,
            dtype=np.float32,
            observe=lambda t, state: (t, state),
            full_output=True,
        )
    assert result.success
    assert result.values[0] == start + 10
    assert distance(result.values[1], expected) <= result.error


@pytest.mark.slow
def test_slices_far_from_the_start_keep_their_lengths_in_float32():
    amplitude, expected = pulse(0, 2000)
    with jax.enable_x64(False):
        H = rx.Driven(0 * Z, (X, amplitude))
        state = quickly(lambda kink: rx.evolve(H, UP, 200.0, breaks=[kink], dtype=np.float32))(0.25)
    assert distance(state, expected) <= 2e-5


@pytest.mark.parametrize(("start", "count"), [(0, 2000), (200, 100)])
@pytest.mark.slow
def test_the_rounded_times_of_jumps_count_in_the_estimate(start, count):
    amplitude, expected = pulse(start, count)
    H = rx.Driven(0 * X, (X, lambda t: amplitude(t)))
    result = rx.evolve(H, UP, start + count / 10, t0=start, dtype=np.float32, full_output=True)
    assert result.status == rx.RunStatus.ROUNDING
    assert distance(result.values, expected) <= result.error


@pytest.mark.parametrize("kind", ["dense", "sparse", "tridiagonal"])
@pytest.mark.mostly_slow
def test_our_rounding_of_the_entries_counts_in_the_estimate(kind):
    matrix = {
        "dense": np.diag([1000, 1000.1]) + X,
        "sparse": H,
        "tridiagonal": rx.Tridiagonal(H.diagonal(), H.diagonal(1)),
    }
    dense, v = (matrix[kind], UP) if kind == "dense" else (H.toarray(), PACKET)

    def run(v):
        return rx.evolve(matrix[kind], v, 10.0, dtype=np.float32, full_output=True)

    result = quickly(run)(v) if kind == "sparse" else run(v)
    assert result.status == rx.RunStatus.ROUNDING
    assert 1e-4 < distance(result.values, exact_evolution(dense, v, [10.0])) <= 1.01 * result.error


@pytest.mark.slow
def test_the_estimate_covers_outputs_within_rational_steps():
    energies, v, times = np.linspace(-1, 1, 600), np.full(600, 600**-0.5), np.linspace(0, 30, 1000) ** 1.001
    result = rx.evolve(rx.Tridiagonal(energies, 0.0), v, times, tol=1e-13, method="rational", full_output=True)
    assert distance(result.values, np.exp(-1j * np.outer(times, energies)) * v) <= result.error <= 1e-13


@pytest.mark.parametrize(
    ("t", "dtype", "method"),
    [(1e-310, np.float64, "rational"), (-1e-300, np.float64, "auto"), (1e-33, np.float32, "chebyshev")],
)
@pytest.mark.slow
def test_a_tiny_time_leaves_the_state(t, dtype, method):
    assert distance(rx.evolve(H, PACKET, t, dtype=dtype, method=method), PACKET) <= 20 * np.finfo(dtype).eps


@pytest.mark.parametrize("progress", [None, True])
def test_a_process_needs_no_stderr(progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    state = rx.evolve(rx.Driven(0 * X, (X, lambda t: 2 * t)), UP, 1.0, progress=progress)
    assert distance(state, [np.cos(1), -1j * np.sin(1)]) <= 1e-10


@pytest.mark.slow
def test_a_singular_end_that_moves_asks_for_rescaled_time():
    def direct(T):
        result = rx.evolve(rx.Driven(0 * X, (X, lambda t: jnp.sqrt(t * (T - t)))), UP, T, full_output=True)
        return result.values[0].real, result

    def rescaled(T):
        return rx.evolve(rx.Driven(0 * X, (X, lambda s: T * T * jnp.sqrt(s * (1 - s)))), UP, 1.0)[0].real

    slope, result = quickly(jax.grad(direct, has_aux=True))(1.0)
    assert np.isnan(slope)
    assert "rescale time" in result.message
    assert quickly(jax.grad(rescaled))(1.0) == pytest.approx(-np.pi / 4 * np.sin(np.pi / 8), abs=1e-8)


@pytest.mark.slow
def test_a_tail_whose_derivative_overflows_is_named():
    def run(width, sech):
        H = rx.Driven(0 * X, (X, lambda t: 0.4 * sech((t - 4) / width)))
        result = rx.evolve(H, UP, 9.0, full_output=True)
        return -result.values[1].imag, result

    slope = jax.jit(jax.grad(run, has_aux=True), static_argnums=1)
    assert "overflow in its tail" in slope(0.004, lambda x: 1 / jnp.cosh(x))[1].message
    found = slope(0.004, lambda x: 2 * jnp.exp(-jnp.logaddexp(x, -x)))[0]
    assert found == pytest.approx(0.4 * np.pi * np.cos(0.4 * np.pi * 0.004), abs=1e-6)


@pytest.mark.slow
def test_methods_agree_on_the_gradient_in_a_matrix_that_is_symmetric_by_construction():
    def loss(A, method):
        return rx.evolve((A + A.T) / 2, UP, 1.0, method=method)[1].imag

    change = linalg.expm_frechet(-1j * (X + Z / 2), -0.5j * X)[1][1, 0].imag
    for method in ("eigh", "chebyshev"):
        slopes = quickly(jax.grad(lambda A, method=method: loss(A, method)))(X + Z / 2)
        np.testing.assert_allclose([slopes[0, 1], slopes[1, 0]], change, atol=1e-9)


@pytest.mark.slow
def test_imaginary_time_finds_the_ground_state_once_its_energy_is_taken_out():
    energies, modes = np.linalg.eigh(H.toarray())
    state = rx.evolve(-1j * (H - 0.4998 * sparse.eye_array(600)), PACKET, 60.0)
    assert abs(modes[:, 0] @ state) == pytest.approx(np.linalg.norm(state), rel=1e-12)
    assert np.linalg.norm(state) == pytest.approx(
        abs(modes[:, 0] @ PACKET) * np.exp(60 * (0.4998 - energies[0])), abs=1e-9
    )


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: rx.Driven((X, jnp.sin)), r"Driven\(0 \* H1, \(H1, f\)\)"),
        (lambda: rx.Driven((X, 2.0), (Z, jnp.sin)), r"Driven\(0 \* H1, \(H1, f\)\)"),
        (lambda: rx.Sampled([0, 1, 2], [5, 6], 0), r"Sampled\(edges\[:-1\], values, order=0\)"),
        (lambda: rx.evolve(X, UP, -1j), "imaginary time"),
        (lambda: rx.evolve(np.stack([X, Z]), UP, 1.0), "jax.vmap"),
    ],
)
def test_a_natural_mistake_gets_the_line_to_write(call, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        call()


@pytest.mark.slow
def test_a_run_that_is_shorter_than_the_rounding_of_its_start():
    def run(H):
        return rx.evolve(H, UP, 1e6 + 0.02, t0=1e6, method="explicit", dtype=np.float32, full_output=True)

    assert distance(run(50 * X).values, [np.cos(1), -1j * np.sin(1)]) <= 1e-4
    assert run(rx.Driven(0 * X, (50 * X, jnp.cos))).status == rx.RunStatus.ROUNDING


@pytest.mark.slow
def test_the_rounding_of_a_driven_term_counts_and_traced_samples_need_no_float64():
    def run(pulse):
        return rx.evolve(
            rx.Driven(X, (np.diag([1e4 + 0.1234, 1e4]), pulse)), UP, 10.0, dtype=np.float32, full_output=True
        )

    with jax.enable_x64(False):
        assert quickly(run)(rx.Sampled([0, 1], [1, 1], 0)).status == rx.RunStatus.ROUNDING
