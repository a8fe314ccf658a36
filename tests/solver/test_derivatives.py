import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import REFERENCE

import rexpi_jax as rx

Z = np.array([0, 0.3j, -0.9j, 0.05 + 0.2j])


def error(degree, omega):
    return rx.solve(degree, omega, max_degree=40).error


def everything(degree, omega, **options):
    """All that depends on ω as one real vector, with 0 for padding."""
    solution = rx.solve(degree, omega, **{"tol": 1e-12, "max_degree": 9, **options})
    points = jnp.concatenate([solution.nodes, solution.extrema])
    values = solution.approximant(Z)
    return jnp.concatenate([solution.error[None], jnp.where(jnp.isnan(points), 0, points), values.real, values.imag])


value = jax.jit(jax.vmap(everything))
forward = jax.jit(jax.vmap(jax.jacfwd(everything, 1)))
DEGREES, OMEGAS = jnp.array([0, 1, 4, 7, 8, 9]), jnp.array([1.0, 6.0, -9.0, 15.0, 27.9, 20.0])


@pytest.mark.slow
def test_first_and_second_derivatives_match_the_reference():
    n, omega, size = REFERENCE["n"], REFERENCE["omega"], REFERENCE["error"]
    second, first = jax.jit(jax.vmap(jax.jacfwd(lambda n, w: (jax.grad(error, 1)(n, w),) * 2, 1, has_aux=True)))(
        n, omega
    )
    assert (abs(first / REFERENCE["d_error"] - 1) <= 1e-5 + 1e-14 / size)[size >= 1e-12].all()
    np.testing.assert_allclose(second[size > 9e-7], REFERENCE["d2_error"][size > 9e-7], rtol=1e-3)
    assert (first[size < 1e-15] == 0).all()


@pytest.mark.slow
def test_every_field_agrees_with_finite_differences():
    nearby = (value(DEGREES, OMEGAS + 1e-5) - value(DEGREES, OMEGAS - 1e-5)) / 2e-5
    np.testing.assert_allclose(forward(DEGREES, OMEGAS), nearby, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_reverse_over_reverse_agrees_with_finite_differences():
    weights = np.random.default_rng(0).standard_normal(48)
    slope = jax.grad(lambda omega: (jax.vmap(everything)(DEGREES, omega) @ weights).sum())

    def curvature(omega):
        first, pull_back = jax.vjp(slope, omega)
        return first, pull_back(jnp.ones(6))[0]

    first, second = jax.jit(curvature)(OMEGAS)
    np.testing.assert_allclose(first, forward(DEGREES, OMEGAS) @ weights, rtol=1e-9)
    nearby = (forward(DEGREES, OMEGAS + 1e-4) - forward(DEGREES, OMEGAS - 1e-4)) @ weights / 2e-4
    np.testing.assert_allclose(second, nearby, rtol=1e-4, atol=1e-6)
    assert np.isfinite(jax.jit(curvature)(jnp.array([0, 0, 1e-9, 1.0, 99.0, -1.0]))).all()


@pytest.mark.slow
def test_below_rounding_and_in_the_trivial_case():
    omega = jnp.array([0.0, 1e-200, -0.2, 1.5, -2.0, 99.0])
    slopes = forward(jnp.full(6, 9), omega)
    assert (slopes[:, :40] == 0).all()
    expected = Z * np.exp(np.asarray(omega)[:, None] * Z)
    np.testing.assert_allclose((slopes[:, 40:44] + 1j * slopes[:, 44:])[:-1], expected[:-1], atol=1e-11)
    assert (slopes[-1] == 0).all()


@pytest.mark.slow
def test_a_failed_neighbour_leaks_no_nan():
    def errors(omega):
        return rx.solve([8, 8, 5, 8], omega, tol=np.array([1e-3, 1e-3, 1e-3, 1e-12]), max_steps=1).error

    omega = jnp.array([13.99, np.nan, -10.03, 20.0])
    expected = np.diag([1.12748809e-04, np.nan, -1.00528012e-02, np.nan])
    for jacobian in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jacobian(errors)(omega), expected, rtol=1e-3, equal_nan=True)
    assert np.isfinite(jax.grad(lambda shared: errors(shared + omega)[0])(0.0))


@pytest.mark.slow
def test_a_gradient_passes_through_the_callers_scan():
    def total(omega):
        return jax.lax.scan(
            lambda carry, sign: (carry + rx.solve(3, sign * omega).error, None), 0.0, jnp.array([1, -1])
        )[0]

    np.testing.assert_allclose(jax.grad(total)(8.507), 2 * 3.00912726e-01, rtol=1e-6)


@pytest.mark.usefixtures("on_cpu")
def test_a_gradient_of_the_error_outside_jit_compiles_no_other_slope(compilations):
    place = np.flatnonzero((REFERENCE["n"] == 8) & (REFERENCE["error"] > 1e-6))[0]
    omega, slope = REFERENCE["omega"][place], REFERENCE["d_error"][place]
    found = [jax.grad(lambda omega: rx.solve(8, omega).error)(sign * omega) for sign in (1, -1)]
    np.testing.assert_allclose(found, [slope, -slope], rtol=1e-5)
    assert not any("_with_slopes" in name for name in compilations)


@pytest.mark.slow
def test_forward_mode_outside_jit_takes_plain_numbers_and_gives_nan_for_bad_ones():
    np.testing.assert_allclose(jax.jvp(lambda w: rx.solve(8, w).error, (13.99,), (1.0,))[1], 1.12748809e-4, rtol=1e-6)
    assert np.isnan(jax.grad(lambda w: rx.solve(8, w, dtype=jnp.float32).error)(1e39))


@pytest.mark.slow
@pytest.mark.parametrize("degree", [7, [6, 7, 7]])
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_derivatives_outside_jit_match_differences(degree, jacobian):
    def fields(omega):
        solution = rx.solve(degree, omega, tol=1e-12)
        return jnp.hstack([solution.error, solution.nodes[..., :13].ravel(), solution.approximant(Z).real.ravel()])

    np.testing.assert_allclose(jacobian(fields)(-15.0), (fields(-15 + 1e-4) - fields(-15 - 1e-4)) / 2e-4, atol=1e-7)


@pytest.mark.slow
def test_a_linearisation_from_outside_jit_runs_inside_and_keeps_nothing_alive():
    _, push = jax.linearize(lambda omega: rx.solve(8, omega), 13.99)
    np.testing.assert_allclose(jax.jit(lambda change: push(change).error)(2.0), 2 * 1.12748809e-4, rtol=1e-6)
    gradient, counts = jax.grad(lambda omega: rx.solve(8, omega).error), []
    for omega in np.linspace(13, 14, 10):
        gradient(omega)
        gc.collect()
        counts.append(len(jax.live_arrays()))
    assert counts[-1] <= counts[5]


@pytest.mark.slow
def test_a_batch_of_gradients_outside_jit_is_that_inside():
    def loss(omega):
        solution = rx.solve(8, omega)
        return solution.error + solution.nodes[0]

    omegas, slopes = jnp.array([13.99, -20.0, 40.0]), jax.vmap(jax.grad(loss))
    np.testing.assert_allclose(slopes(omegas), jax.jit(slopes)(omegas), rtol=1e-7)
    pushed = jax.linearize(lambda omega: rx.solve(8, omega).error, 13.99)[1]
    assert jax.grad(pushed)(1.0) == pytest.approx(1.12748809e-4, rel=1e-6)
    of_two_degrees = jax.vmap(jax.grad(lambda omega: rx.solve(np.array([8, 8]), omega).error.sum()))
    assert of_two_degrees(omegas)[0] == pytest.approx(2 * 1.12748809e-4, rel=1e-6)
    pull_back = jax.vmap(lambda omega: jax.vjp(lambda omega: rx.solve(8, omega).error, omega)[1])(omegas)
    assert jax.vmap(lambda pull: pull(1.0)[0])(pull_back)[0] == pytest.approx(1.12748809e-4, rel=1e-6)
