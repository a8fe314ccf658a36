"""Jumps that are written as comparisons are found however short, and their times have derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from truth import UP, X, Y, Z, quickly

import rexpi_jax as rx


def flipped(H, end=3.0, **options):
    return abs(rx.evolve(H, UP, end, **options)[1]) ** 2


SHORT_PULSES = {
    "square": lambda t: jnp.where(abs(t) < 1e-4, np.pi / 2e-4, 0),
    "by its square": lambda t: jnp.where(t**2 < 1e-8, np.pi / 2e-4, 0),
    "in a branch": lambda t: jax.lax.cond(t > -1, lambda: jnp.where(abs(t) < 1e-4, np.pi / 2e-4, 0), lambda: 0.0),
    "from a table": lambda t: jnp.array([0, np.pi / 2e-4, 0])[jnp.searchsorted(np.array([-1e-4, 1e-4]), t)],
    "Gaussian": lambda t: np.pi**0.5 / 1e-4 * jnp.exp(-((t / 1e-4) ** 2)),
}


@pytest.mark.parametrize("name", SHORT_PULSES)
@pytest.mark.mostly_slow
def test_a_lone_pulse_is_found_wherever_it_lies(name):
    for centre in np.random.default_rng(0).uniform(0, 1000, 10):
        H = rx.Driven(1e-3 * Z, (X / 2, lambda t: SHORT_PULSES[name](t - centre)))  # noqa: B023
        assert flipped(H, 1000.0, tol=1e-6) == pytest.approx(1, abs=1e-6)


def gate(t, length):
    """A pulse of this length, as the mean of many ways to write one."""
    ways = [
        jnp.where(t < length, 1.0, 0),
        (abs(t - 2) < length / 2) * 1.0,
        (length >= 2 * abs(2 - t)) * 1.0,
        ((t > 0.5) & (t <= 0.5 + length)) * 1.0,
        (jnp.maximum(t, 0.1) < length) * 1.0,
        jnp.heaviside(length - t, 0.5),
        (1 + jnp.sign(length - t)) / 2,
        jax.lax.cond(t / length <= 1, lambda: 1.0, lambda: 0.0),
        jnp.piecewise(t, [t < length], [1.0, 0.0]),
        ((t + 1e3 < 1e3 + length * np.array([0.5, 1.5])) * 0.5).sum(),
    ]
    return sum(ways) / len(ways)


@pytest.mark.slow
def test_the_length_of_a_pulse_has_derivatives():
    def chance(length):
        return flipped(rx.Driven(0 * X, (X / 2, lambda t: gate(t, length))))

    lengths = np.array([1.0, 0.7])
    slopes, curvatures = quickly(jax.vmap(lambda x: jax.jvp(jax.grad(chance), (x,), (1.0,))))(lengths)
    np.testing.assert_allclose([slopes, curvatures], [np.sin(lengths) / 2, np.cos(lengths) / 2], atol=1e-8)


def held(end, values):
    return rx.Sampled(jnp.stack([0.0, end]), values, order=0)


BACK_TO_BACK = {
    "amplitudes": lambda p: rx.Driven(0 * X, (X / 2, lambda t: 1.0 * (t < p[0])), (Y / 2, lambda t: 0.7 * (t >= p[1]))),
    "a function": lambda p: lambda t: X / 2 * (t < p)[0] + 0.35 * Y * ~(t < p)[1],
    "held samples": lambda p: rx.Driven(0 * X, (X / 2, held(p[0], [1, 0])), (Y / 2, held(p[1], [0, 0.7]))),
}


@pytest.mark.parametrize("name", BACK_TO_BACK)
@pytest.mark.slow
def test_jumps_at_one_time_each_have_their_derivative(name):
    def exact(p):
        return abs((linalg.expm(-0.35j * (3 - p[1]) * Y) @ linalg.expm(-0.5j * p[0] * X))[1, 0]) ** 2

    expected = [(exact(1 + change) - exact(1 - change)) / 2e-6 for change in 1e-6 * np.eye(2)]
    slopes = quickly(jax.grad(lambda p: flipped(BACK_TO_BACK[name](p), breaks=p)))(np.ones(2))
    np.testing.assert_allclose(slopes, expected, atol=1e-8)


@pytest.mark.slow
def test_a_derivative_that_moves_any_other_jump_fails_until_it_is_listed():
    def chance(end, breaks=()):
        return flipped(rx.Driven(0 * X, (X / 2, lambda t: 1.0 * (jnp.sin(t - end) < 0))), breaks=breaks)

    with pytest.raises(TypeError, match="cannot be located"):
        jax.grad(chance)(1.0)
    listed = quickly(jax.grad(lambda end, other: chance(end, [end, other])))
    assert listed(1.0, 2.0) == pytest.approx(np.sin(1) / 2, abs=1e-9)
    assert np.isnan(listed(1.0, 1.0))  # either might be the jump's


@pytest.mark.slow
def test_a_break_does_not_take_the_derivative_of_another_jump_at_its_time():
    def chance(p, other):
        return flipped(rx.Driven(0 * X, (X / 2, lambda t: other(t, p)), (Y / 2, lambda t: 0.7 * (jnp.floor(t) > 0))))

    def exact(p):  # for p ≥ 1
        parts = [(3 - p) * 0.7 * Y, (p - 1) * (X + 0.7 * Y), X]
        return abs(np.linalg.multi_dot([linalg.expm(-0.5j * part) for part in parts])[1, 0]) ** 2

    slope = quickly(jax.grad(lambda p: chance(p, lambda t, p: 1.0 * (t < p))))(1.0)
    assert slope == pytest.approx((exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6, abs=1e-8)
    at_a_peak = quickly(jax.grad(lambda p: chance(p, lambda t, p: (t**2 < p**2) * jnp.exp(-((t - 2 * p + 1.5) ** 2)))))
    assert np.isnan(at_a_peak(1.5))


@pytest.mark.slow
def test_a_second_derivative_that_moves_a_kink_is_right_at_a_break_and_fails_elsewhere():
    def chance(p):
        def amplitude(t):
            ramp = jnp.interp(t, jnp.array([0, p, 3]), jnp.array([0, p, 0.5]))
            return ramp + 1.0 * (p > 2.5) * jnp.maximum(jnp.sin(p * t / 2), 0)

        return flipped(rx.Driven(0 * X, (X / 2, amplitude)))

    curvature = quickly(jax.jacfwd(jax.jacfwd(chance)))
    assert curvature(2.0) == pytest.approx(1.25**2 * np.cos(3.25) / 2, abs=1e-8)  # the area is 1.25 p + 0.75
    assert np.isnan(curvature(2.6))


@pytest.mark.slow
def test_a_kink_or_a_jump_that_stays_needs_no_listing():
    def chance(a):
        def amplitude(t):
            half_wave = jnp.where(jnp.sin(2 * a * t) > 0, jnp.sin(2 * a * t), 0)
            return half_wave + jnp.interp(t, a * np.arange(3), np.array([0, 1, 0])) + a * (jnp.cos(t) > 0)

        return flipped(rx.Driven(0 * X, (X / 2, amplitude)))

    assert quickly(jax.grad(chance))(1.0) == pytest.approx(np.sin(2 + np.pi / 2) * np.pi / 4, abs=1e-8)


@pytest.mark.slow
def test_a_second_derivative_follows_terms_that_vanish_with_their_first():
    def chance(b):
        def amplitude(t):
            return b + (b * jnp.cos(200 * t)) ** 2 + 300 * b**2 * jnp.exp(-(((t - 0.4) / 1e-3) ** 2))

        in_both = b * Y, lambda t: b * jnp.cos(900 * t) ** 2
        return flipped(rx.Driven(Z / 2 + 0.3 * (X + Y), (X, amplitude), in_both), 1.0, tol=1e-11)

    difference = (chance(1e-3) - 2 * chance(0.0) + chance(-1e-3)) / 1e-6
    assert quickly(jax.hessian(chance))(0.0) == pytest.approx(float(difference), abs=2e-5)
