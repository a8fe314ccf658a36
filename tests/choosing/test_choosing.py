import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from truth import LEVELS, OMEGAS, REFERENCE

import rexpi_jax as rx

METHODS = ["elliptic", "experimental", "asymptotic", "combined"]


@pytest.mark.slow
def test_the_elliptic_law_is_within_its_claim():
    n = np.array([0, 1, 2, 3, 4, 5, 9, 32])[:, None]
    omega = rx.estimate_frequency(n, np.r_[np.geomspace(1e-11, 1, 120), 2 - np.geomspace(0.9, 1e-4, 8)])
    assert (abs(rx.estimate_error(n, omega) / rx.solve(n, omega).error - 1) < np.where(n < 4, 0.025, 0.01)).all()
    ratio = rx.estimate_error(REFERENCE["n"], REFERENCE["omega"]) / REFERENCE["error"]
    assert (abs(ratio - 1) < np.where(REFERENCE["n"] < 4, 0.025, 0.01)).all()


def test_the_papers_estimates():
    for n in (32, 256):
        np.testing.assert_allclose(rx.estimate_frequency(n, LEVELS, method="experimental"), OMEGAS[n], rtol=3e-3)
    t = math.log(1e-20)
    extrapolated = (
        41
        * np.pi
        * np.exp(
            -(1.2653161350741573 - 0.34960298585304206 * t) * 40 ** (-0.876285182160704 + 2.8332004893961966e-4 * t)
        )
    )
    assert rx.estimate_frequency(40, 1e-20, method="experimental") == pytest.approx(extrapolated, rel=1e-12)
    leading = 2 * math.factorial(5) ** 2 * 1.5**11 / (math.factorial(10) * math.factorial(11))
    assert rx.estimate_error(5, 3.0, method="asymptotic") == pytest.approx(leading, rel=1e-12)
    for error, method in ((0.9e-8, "asymptotic"), (1.1e-8, "experimental")):
        expected = float(rx.estimate_frequency(16, error, method=method))
        assert rx.estimate_frequency(16, error, method="combined") == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.mostly_slow
def test_the_three_estimates_invert_each_other(method):
    n, error = np.broadcast_arrays(np.array([1, 9, 100, 8192])[:, None], np.array([1e-30, 1e-9, 1e-2]))
    omega, slope = jax.jvp(partial(rx.estimate_frequency, n, method=method), (error,), (error,))
    back, change = jax.jvp(partial(rx.estimate_error, n, method=method), (omega,), (slope,))
    np.testing.assert_allclose([back, change], [error, error], rtol=1e-6)
    np.testing.assert_array_equal(rx.estimate_degree(omega * (1 - 1e-9), error, method=method), n)
    edges = jax.vmap(jax.value_and_grad(partial(rx.estimate_error, 8192, method=method)))(jnp.array([0, 1e-300, 3e4]))
    np.testing.assert_array_equal(edges, [[0, 0, 2], [0, 0, 0]])


@pytest.mark.slow
def test_find_frequency_attains_the_error():
    n, target = np.array([0, 1, 9, 32])[:, None], np.array([1e-13, 1e-9, 0.1, 1.99])
    solution = rx.find_frequency(n, target)
    assert solution.success.all()
    assert (abs(solution.error - target) <= 1e-6 * target + 1e-14).all()
    assert (solution.error <= target).all()
    np.testing.assert_array_equal(rx.find_degree(solution.omega[:, 1:], target[1:]).degree, n + np.zeros(3))


@pytest.mark.slow
def test_find_frequency_has_the_inverse_derivatives():
    n, omega, error, first, second = REFERENCE[3]
    frequency = jax.value_and_grad(lambda target: rx.find_frequency(n, target).omega)
    (found, slope), (_, curvature) = jax.jit(lambda e: jax.jvp(frequency, (e,), (1.0,)))(error)
    np.testing.assert_allclose([found, slope, curvature], [omega, 1 / first, -second / first**3], rtol=1e-5)


@pytest.mark.slow
def test_find_degree_is_decided_by_certificates():
    rows = REFERENCE[[0, 3, 5, 6, 9, 10, 12]]
    target = rows["error"] * np.array([[1 + 1e-5], [1 - 1e-5]])
    np.testing.assert_array_equal(rx.find_degree(-rows["omega"], target).degree, rows["n"] + np.array([[0], [1]]))
    traced = jax.jit(partial(rx.find_degree, max_degree=5))(jnp.array([0.0, 10.03, 50.0]), 0.01)
    assert traced.degree[:2].tolist() == [0, 5]
    assert traced.status[2] == rx.Status.INVALID


@pytest.mark.slow
def test_find_steps_is_minimal():
    rng = np.random.default_rng(0)
    n, count = rng.integers(1, 33, 64), np.round(10 ** rng.uniform(0, 3, 64))
    # A target between the errors of two neighbouring counts, or for a single step just above its error.
    omega = rx.estimate_frequency(n, 10 ** rng.uniform(-9, -4, 64))
    phase = count * omega * rng.choice([-1, 1], 64)
    error = (1 + 1e-4) * count * rx.solve(n, omega, tol=1e-9).error
    steps, solution = rx.find_steps(n, phase, error)
    np.testing.assert_array_equal(steps, count)
    np.testing.assert_array_equal(solution.omega, phase / count)
    assert (solution.success & (steps * solution.error <= error)).all()
    np.testing.assert_array_equal(rx.find_steps(n, phase, error * (1 - 2e-4))[0], count + 1)


@pytest.mark.slow
def test_find_steps_near_the_rounding_floor():
    n = np.arange(64)
    steps, solution = jax.jit(partial(rx.find_steps, max_degree=63))(n, 1e5, 1e-8)
    assert np.isinf(steps[:5]).all()
    assert (solution.status[:5] == rx.Status.INVALID).all()
    assert (solution.success & (steps * solution.error <= 1e-8))[5:].all()
    for degree in (5, 12, 40):
        m = int(steps[degree])
        assert abs(m * float(rx.precise.solve(degree, 1e5 / m).error) - 1e-8) < m * 1e-14 + 1e-8 * 2 * degree / m


def test_find_steps_for_a_reference_error():
    n, omega, error, *_ = REFERENCE[3]
    for factor, count in ((1 + 1e-5, 3), (1 - 1e-5, 4)):
        assert rx.find_steps(n, 3 * omega, 3 * error * factor)[0] == count


@pytest.mark.slow
def test_the_solution_of_find_steps_has_its_derivative_in_the_phase():
    n, omega, error, first, _ = REFERENCE[3]
    slopes = jax.jvp(lambda phase: rx.find_steps(n, phase, 3.1 * error), (3 * omega,), (1.0,))[1]
    np.testing.assert_allclose([slopes[0], slopes[1].omega, slopes[1].error], [0, 1 / 3, first / 3], rtol=1e-6)


@pytest.mark.slow
def test_find_steps_at_the_edges():
    problems = {
        (4, 0, 1e-9): 1,
        (4, 1e-3, 1e-9): 1,  # whose error lies far below rounding
        (4, 1, 1e-16): np.inf,
        (4, 1e300, 1): np.inf,
        (0, 0.1, 0.1): 1,
        (0, 0.2, 0.1): np.inf,
        (3, 4 * np.pi - 0.1, 1.9999): 1,
        (3, 4 * np.pi + 0.1, 1.9999): 2,
        (5, 1, 0.1): np.nan,
        (2.5, 1, 0.1): np.nan,
        (2, np.nan, 0.1): np.nan,
        (2, 1, 2): np.nan,
    }
    steps, solution = jax.jit(partial(rx.find_steps, max_degree=4))(*np.transpose([*problems]))
    np.testing.assert_array_equal(steps, [*problems.values()])
    np.testing.assert_array_equal(solution.success, np.isfinite(steps))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rx.find_frequency(8, 2.0), "between 0 and 2"),
        (lambda: rx.estimate_degree(8, 0), "between 0 and 2"),
        (lambda: rx.find_frequency(8, 1e-16), "at least 5e-14.*precise"),
        (lambda: rx.find_degree(8, 1e-16), "at least 5e-14.*precise"),
        (lambda: rx.find_steps(8, np.inf, 1e-3), "phase must be finite"),
        (lambda: rx.find_steps(np.full(10**6, 60_000), 1e9, 1e-3), "days"),
        (lambda: rx.find_degree(1e6, 1e-3), "degree 65536"),
        (lambda: rx.estimate_error(8, 1, method="guess"), "'elliptic'"),
    ],
)
def test_impossible_requests_say_what_can_be_had(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("optimizer", "steps"), [(None, 200), (optax.lbfgs(), 25)])
@pytest.mark.slow
def test_tune_finds_a_known_minimum_from_each_start(optimizer, steps):
    # At degree 0 the error is 2 sin(|ω|/2), so this loss is least where cos(ω/2) = 1/2.
    def loss(solution):
        return jnp.abs(solution.omega) / 2 - solution.error

    solution, losses = rx.tune(loss, 0, [1.0, -2.9], optimizer=optimizer, steps=steps)
    assert losses.shape == (2, steps)
    np.testing.assert_allclose(solution.omega, [2 * np.pi / 3, -2 * np.pi / 3], atol=1e-3)


@pytest.mark.slow
def test_tune_stays_in_the_valid_range():
    solution, _ = rx.tune(lambda solution: -solution.omega, 3, [5.0, 99.0], optimizer=optax.sgd(3.0), steps=5)
    np.testing.assert_allclose(solution.omega, 4 * np.pi - 0.01)
    assert solution.success.all()


@pytest.mark.slow
def test_tuning_again_compiles_nothing_and_sees_the_numbers_that_the_loss_reads_now(compilations):
    target = np.array(1e-4)

    def loss(solution):
        return jnp.log(solution.error / target) ** 2

    rx.tune(loss, 8, 12.0)
    compilations.clear()
    target[...] = 1e-6
    assert float(rx.tune(loss, 8, 12.0)[0].error) == pytest.approx(1e-6, rel=0.05)
    assert not compilations


@pytest.mark.parametrize("method", ["elliptic", "experimental", "asymptotic"])
@pytest.mark.mostly_slow
def test_the_estimated_degree_is_the_least_whose_frequency_is_enough(method):
    rng = np.random.default_rng(0)
    omega, error = 10 ** rng.uniform(-6, 5, 500), 10 ** rng.uniform(-14, -0.5, 500)
    n = np.asarray(rx.estimate_degree(omega, error, method=method))
    below, at = (np.asarray(rx.estimate_frequency(np.maximum(n - k, 0), error, method=method)) for k in (1, 0))
    assert ((at >= omega) & ((n == 0) | (below < omega) | (omega >= n * np.pi))).all()


@pytest.mark.slow
def test_a_traced_error_of_two_is_invalid_and_an_optimiser_may_be_traced():
    assert jax.jit(lambda error: rx.find_degree(1.0, error, max_degree=4).status)(2.0) == rx.Status.INVALID

    def tuned(rate):
        return rx.tune(lambda solution: solution.omega, 2, 2.0, steps=3, optimizer=optax.sgd(rate))[0].omega

    np.testing.assert_allclose(jax.vmap(tuned)(jnp.array([0.1, 0.2])), [1.8, 1.6])
