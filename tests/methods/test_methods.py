import math
from functools import partial

import jax
import numpy as np
import pytest
from truth import OMEGAS, TABLE_3

import rexpi_jax as rx

X = np.linspace(-1, 1, 20001)


def grid_error(r):
    return abs(np.asarray(r(1j * X)) - np.exp(1j * np.asarray(r.omega)[..., None] * X)).max(axis=-1)


@pytest.mark.parametrize("test_nodes", TABLE_3)
@pytest.mark.slow
def test_table_3(test_nodes):
    r = rx.aaa(32, OMEGAS[32], test_nodes=test_nodes)
    np.testing.assert_allclose(rx.assess(r).error, TABLE_3[test_nodes], rtol=0.05)
    np.testing.assert_allclose(grid_error(r)[2:], rx.assess(r).error[2:], rtol=5e-3)
    np.testing.assert_allclose(abs(r(1j * X)), 1, atol=1e-15)


@pytest.mark.parametrize(("test_nodes", "excess"), [(4900, 0.05), ("adaptive", 0.08)])
@pytest.mark.slow
def test_lawson_comes_close_to_the_best(test_nodes, excess):
    best = rx.solve(32, OMEGAS[32]).error
    measured = rx.assess(rx.aaa(32, OMEGAS[32], test_nodes=test_nodes, lawson_steps=100))
    assert ((measured.error / best)[1:] < 1 + excess).all()
    assert ((measured.lower_bound <= best) & (measured.lower_bound > 0.5 * best))[1:].all()


@pytest.mark.parametrize("test_nodes", TABLE_3)
@pytest.mark.slow
def test_too_high_a_degree_gives_no_spurious_pole(test_nodes):
    # Rounding alone would place such a pole, at a few in a hundred of these.
    r = rx.aaa(
        32, np.r_[0, 1e-20, 1e-5, -10, 0.709, 0.729, 2.1, np.linspace(1, 45, 45)], test_nodes=test_nodes, lawson_steps=5
    )
    assert (r.degree < 32).all()
    assert (rx.assess(r).error < 1e-12).all()
    assert np.nanmin(abs(r.poles().real)) > 0.1


def test_aaa_on_given_nodes_under_jit():
    nodes = np.random.default_rng(0).permutation(np.cos(np.linspace(0, np.pi, 200)))
    r = jax.jit(lambda omega, nodes: rx.aaa(8, omega, test_nodes=nodes))(13.99, nodes)
    assert 9.42e-5 < grid_error(r) < 3e-3
    assert np.isin(r.support, nodes).all()


@pytest.mark.parametrize(
    ("test_nodes", "message"),
    [
        (4, "at least 5"),
        ([0, 1, 2, 3, 3], "distinct"),
        ([0, 1, 2, 3, np.nan], "finite"),
        ("dense", "adaptive"),
        (10**9, "memory"),
    ],
)
def test_bad_test_nodes_are_refused(test_nodes, message):
    with pytest.raises(ValueError, match=message):
        rx.aaa(2, 1.0, test_nodes=test_nodes)


@pytest.mark.parametrize("n", [1, 6])
def test_pade_is_the_textbook_quotient(n):
    p = np.polynomial.Polynomial([math.comb(n, k) / math.perm(2 * n, k) for k in range(n + 1)])
    z, omega = np.array([0, 0.3j, -0.5 + 1j, 9j]), np.array([3.0, -0.1])[:, None]
    np.testing.assert_allclose(rx.pade(n, omega[:, 0])(z), p(omega * z) / p(-omega * z), rtol=1e-13)


@pytest.mark.slow
def test_pade_of_high_degree_stays_accurate():
    r = rx.pade(100, 100.0)
    assert grid_error(r) < 1e-13
    np.testing.assert_allclose(r.product_form()(1j * X), np.exp(100j * X), atol=1e-12)
    assert np.isnan(rx.assess(r).delta)


def test_assess_agrees_with_the_solvers_certificate():
    solution = rx.solve(
        [32, 32, 5, 0, 31, 32, 32], [84.16, -95.48, 10.03, 1.0, 32 * np.pi - 0.01, 103.0, 1.0], tol=1e-8
    )
    measured = rx.assess(solution.approximant)
    np.testing.assert_allclose(measured.error, solution.error, rtol=1e-8, atol=3e-14)
    np.testing.assert_allclose(measured.lower_bound, solution.lower_bound, rtol=1e-8)
    assert np.isnan(measured.delta).tolist() == [False] * 6 + [True]


def test_assess_gives_no_bound_without_alternation_and_sees_a_narrow_spike():
    pade = rx.pade(2, 2.0)
    np.testing.assert_allclose(rx.assess(pade), [grid_error(pade), 0, np.nan], equal_nan=True)
    # A tiny weight of the wrong sign puts a pole within 1e-9 of the axis.
    r = rx.interpolate([-0.5, 0, 0.5], 0.1)
    support, coefficients = np.r_[r.support, 0.77777], np.r_[r.coefficients, 1e-9j]
    spiked = jax.tree.map(jax.numpy.asarray, rx.Approximant(2, 0.1, support, coefficients, 1.0))
    assert grid_error(spiked) < 0.1
    assert rx.assess(spiked).error == 2


@pytest.mark.slow
def test_history_follows_the_papers_combined_strategy():
    run = partial(rx.history, 256, [761.89, 797.18], steps=60, start="blend")
    error, delta, correction = jax.device_get(run(strategy="combined"))
    assert correction[0, 0] == rx.Correction.BRASIL
    assert rx.Correction.BRASIL not in correction[1]
    assert (delta[correction == rx.Correction.MAEHLY] < 0.1).all()
    assert (delta[correction == rx.Correction.MAEHLY_BILINEAR] >= 0.1).all()
    np.testing.assert_allclose(error[:, -1], [1e-8, 0.1], rtol=5e-3)
    assert (delta[:, -1] < 1e-5).all()


@pytest.mark.slow
def test_the_assessed_error_has_its_derivatives():
    def error(omega):
        return rx.assess(rx.interpolate(np.linspace(-1.1, 1.1, 5), omega)).error  # whose peaks lie inside

    slope, curvature = jax.jit(lambda omega: jax.jvp(jax.grad(error), (omega,), (1.0,)))(3.0)
    assert slope == pytest.approx(float(error(3.0001) - error(2.9999)) / 2e-4, rel=1e-6)
    assert curvature == pytest.approx(float(error(3.001) - 2 * error(3.0) + error(2.999)) / 1e-6, rel=1e-5)
    assert jax.jit(jax.grad(lambda omega: rx.assess(rx.pade(8, omega)).error))(10.0) == pytest.approx(
        6.0855e-3, rel=1e-4
    )


@pytest.mark.slow
def test_so_have_a_steps_error_and_the_rounding_of_a_sum_but_not_a_history():
    def numbers(omega):
        r = rx.solve(8, omega).approximant
        return (
            r.partial_fractions().rounding_error,
            rx.Propagator.from_approximant(r, (0, 1)).error,
            rx.history(8, omega).error[0],
        )

    *slopes, of_history = jax.jit(jax.jacfwd(numbers))(14.0)
    np.testing.assert_allclose(slopes, np.subtract(numbers(14.001), numbers(13.999))[:2] / 0.002, rtol=1e-3)
    assert np.isnan(of_history)


def test_where_no_interpolant_exists_there_is_none():
    nodes = np.linspace(-1, 1, 5)
    with pytest.raises(ValueError, match="No rational function of degree 2"):
        rx.interpolate(nodes, 2 * np.pi)
    assert np.isnan(jax.jit(rx.interpolate)(nodes, 2 * np.pi)(0.5j))


@pytest.mark.slow
def test_an_interpolant_at_mirrored_nodes_is_symmetric_even_with_several_real_poles():
    r = rx.interpolate(np.linspace(-1, 1, 7), np.array([3.0, 10.0]))
    assert r.symmetric
    assert not rx.interpolate([-1, 0.1, 1], 1.0).symmetric
    np.testing.assert_allclose(r(0.3 + 0.2j) * r(-0.3 - 0.2j), 1, atol=1e-13)
    np.testing.assert_allclose(r.product_form()(0.5j), r(0.5j), atol=1e-12)
