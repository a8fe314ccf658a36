import jax
import mpmath
import numpy as np
import pytest
from truth import OMEGAS, exponential, needs_long_double

import rexpi_jax as rx

X = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 3001))
LEVELS = np.array([1.9999, 1, 1e-3, 1e-6, 1e-12, 2e-14, 1e-16, 1e-200])


def exact_value_and_slope(r, z):
    """From the stored numbers, at 120 digits. The offset keeps z off the support points."""
    terms = list(zip(np.asarray(r.support).tolist(), np.asarray(r.coefficients).tolist(), strict=True))

    def value(z):
        return sum(b.conjugate() / (-1j * z - y) for y, b in terms) / sum(b / (-1j * z - y) for y, b in terms)

    with mpmath.workdps(120):
        z, h = mpmath.mpc(z) + mpmath.mpf("1e-50"), mpmath.mpf("1e-30")
        return complex(value(z)), complex((value(z + h) - value(z - h)) / (2 * h))


def test_values_and_slopes_everywhere_in_the_plane():
    r = rx.solve(32, 84.16).approximant
    y = float(r.support[20])
    z = np.array(
        [0, 1j * y, 1j * np.nextafter(y, 1), 1j * y + 1e-13, 1j * (y + 1e-7), 0.03 + 0.4j, -2 + 1j, 1e5j, 1e12]
    )
    values, slopes = jax.jvp(r, (z,), (np.ones_like(z),))
    expected = np.array([exact_value_and_slope(r, point) for point in z])
    np.testing.assert_allclose(values, expected[:, 0], rtol=1e-12)
    np.testing.assert_allclose(slopes, expected[:, 1], rtol=1e-11)
    np.testing.assert_allclose(r(np.array([1e300j, np.inf])), 1, atol=1e-12)


def test_a_batch_is_unitary_on_the_whole_axis():
    x = np.concatenate([X, np.geomspace(1, 1e9, 19999)]).reshape(100, 230)
    values = rx.solve(32, OMEGAS[32]).approximant(1j * x)
    assert values.shape == (7, 100, 230)
    np.testing.assert_allclose(abs(values), 1, atol=5e-16, rtol=0)


@pytest.mark.slow
def test_interpolate_at_any_nodes():
    nodes = np.random.default_rng(0).uniform(-1, 2, 11)
    omega = np.array([0, 1e-9, -4.0, 9.0])
    r = rx.interpolate(nodes, omega)
    np.testing.assert_allclose(r(1j * nodes), np.exp(1j * omega[:, None] * nodes), atol=1e-12)
    np.testing.assert_allclose(abs(r(1j * X)), 1, atol=1e-15)
    np.testing.assert_allclose(r.product_form()(1j * X)[2:], r(1j * X)[2:], atol=1e-11)
    assert rx.interpolate([0.5], 2.0)(3j) == pytest.approx(np.exp(1j))


@pytest.mark.parametrize(
    ("nodes", "message"), [([0, 1], "odd number"), ([0, 1, 0], "distinct"), ([0, 1, np.inf], "finite")]
)
def test_interpolate_refuses_bad_nodes(nodes, message):
    with pytest.raises(ValueError, match=message):
        rx.interpolate(nodes, 1.0)


@needs_long_double
@pytest.mark.parametrize("degrees", [(1, 2, 3, 4, 7, 20, 31, 32), (255, 256)])
@pytest.mark.slow
def test_poles_reproduce_the_approximant_at_every_level(degrees):
    n = np.repeat(degrees, LEVELS.size)
    solution = rx.solve(n, rx.estimate_frequency(n, np.resize(LEVELS, n.size)))
    product, fractions = solution.approximant.product_form(), solution.approximant.partial_fractions()
    values = np.asarray(product(1j * X))
    errors = abs(values - exponential(np.asarray(solution.omega)[:, None], X)).max(axis=1)
    assert (errors <= 1.2 * np.asarray(solution.error) + 2e-13).all()
    for degree, poles in zip(n, np.asarray(product.poles), strict=True):
        assert np.isnan(poles[degree:]).all()
        assert (poles[:degree].real > 0).all()
        np.testing.assert_array_equal(poles[:degree], poles[:degree][::-1].conj())
    ratio = (abs(np.asarray(fractions(1j * X) - values)).max(axis=1) / fractions.rounding_error)[
        (n > 2) & (solution.omega > 1e-3)
    ]
    assert ((ratio > 0.1) & (ratio < 10)).all()


@pytest.mark.parametrize("stages", [1, 4, 20])
@pytest.mark.mostly_slow
def test_staged_fractions_multiply_to_the_approximant(stages):
    degrees, z = np.array([0, 1, 7, 31, 32, 32]), 1j * np.linspace(-1, 1, 501)
    omegas = np.asarray(rx.estimate_frequency(degrees, 1e-12)) * [1, 1, 1, 1, -1, 0]
    r = rx.solve(degrees, omegas).approximant
    fractions = r.staged_fractions(stages)
    values, rounding = np.array([stage(z) for stage in fractions]), sum(stage.rounding_error for stage in fractions)
    assert len(fractions) == stages
    assert sum(np.isfinite(stage.poles).sum(axis=1) for stage in fractions).tolist() == [0, 1, 7, 31, 32, 0]
    assert (abs(values.prod(axis=0) - r(z)).max(axis=1) <= 3 * rounding + 1e-14).all()
    assert rounding.max() < {1: 1e-6, 4: 1e-12, 20: 3e-14}[stages]
    np.testing.assert_allclose(abs(values), 1, atol=3 * rounding.max())


@pytest.mark.slow
def test_poles_of_special_problems():
    with pytest.warns(RuntimeWarning, match="TRIVIAL"):
        r = rx.solve([0, 5, 5, 5, 5], [1.0, 0.0, 99.0, 10.0, -10.0]).approximant
    poles = r.poles()
    assert np.isinf(poles[1:3]).all()
    np.testing.assert_allclose(poles[4], r.zeros()[3], rtol=1e-12)
    np.testing.assert_allclose(r[3](r.zeros()[3]), 0, atol=1e-12)
    for form in (r.product_form(), r.partial_fractions()):
        np.testing.assert_allclose(form(0.1 + 1j * X), r(0.1 + 1j * X), atol=1e-12)
    assert rx.pade(0, 1.0).partial_fractions()(2j) == 1


@pytest.mark.slow
def test_poles_can_be_differentiated():
    poles, slopes = jax.jvp(lambda omega: rx.pade(2, omega).poles(), (2.0,), (1.0,))
    np.testing.assert_allclose(poles, (3 + np.array([-1j, 1j]) * 3**0.5) / 2)
    np.testing.assert_allclose(slopes, -poles / 2)
    nodes = np.linspace(-1, 1, 5)
    poles_at = jax.jit(lambda omega: rx.interpolate(nodes, omega).poles())
    nearby = (poles_at(3.00001) - poles_at(2.99999)) / 2e-5
    np.testing.assert_allclose(jax.jacfwd(poles_at)(3.0), nearby, rtol=1e-7)


@pytest.mark.slow
def test_derivatives_in_z_at_the_zeros_and_far_away():
    def slope(function):
        return lambda z: jax.jvp(function, (z,), (1 + 0 * z,))[1]

    r = rx.solve(8, 14.0).approximant
    form, zeros = r.product_form(), r.zeros()
    np.testing.assert_allclose(jax.vmap(jax.grad(form, holomorphic=True))(zeros), slope(r)(zeros), rtol=1e-6)
    np.testing.assert_allclose(slope(slope(form))(zeros), slope(slope(r))(zeros), rtol=1e-6)
    for function in (r, form, r.partial_fractions()):  # r is 1 + 2 Σ poles / z there
        np.testing.assert_allclose(1e180 * slope(function)(1e90 + 0j), -2 * form.poles.sum(), rtol=1e-6)
