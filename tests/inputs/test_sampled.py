import jax
import numpy as np
import pytest
from scipy import interpolate
from truth import UP, X, Z, by_runge_kutta, distance

import rexpi_jax as rx

RNG = np.random.default_rng(0)


def by_scipy(times, values, order):
    inside = (
        interpolate.CubicSpline(times, values) if order == 3 else interpolate.make_interp_spline(times, values, order)
    )
    return lambda t: np.where(t >= times[-1], values[-1], inside(np.clip(t, times[0], times[-1])))


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.parametrize("count", [2, 3, 9])
def test_it_interpolates_and_holds_its_ends(order, count):
    times, values = np.cumsum(RNG.uniform(0.2, 1, count)), RNG.standard_normal(count) * np.exp(1j * np.arange(count))
    t = np.resize(np.r_[times, RNG.uniform(-1, times[-1] + 1, 40)], 50)
    pulse, expected = rx.Sampled(times, values, order), by_scipy(times, values, order)(t)
    values *= 0  # it keeps a copy
    np.testing.assert_allclose([pulse(t), jax.jit(lambda pulse: pulse(t))(pulse)], [expected] * 2, atol=1e-13)


def test_similar_lengths_share_a_program(compilations):
    for count in range(10, 21):
        times, values = np.linspace(0.5, 3, count), RNG.standard_normal(count)
        state = rx.evolve(rx.Driven(Z, (X, rx.Sampled(times, values))), UP, 4.0)
        expected = by_runge_kutta(lambda t: Z + np.interp(t, times, values) * X, UP, [4.0], times)  # noqa: B023
        assert distance(state, expected) <= 1e-10
        if count == 10:
            compilations.clear()
    assert not compilations


@pytest.mark.parametrize("order", [0, 3])
def test_derivatives_in_its_times_and_values(order):
    at, direction = np.array([[0.5, 1.0, 1.7, 2.0, 2.6], [0.0, 1.0, 1.0, -0.5, 0.3]]), RNG.standard_normal((2, 5))

    def exact(times, values):
        amplitude = by_scipy(times, values, order)
        return by_runge_kutta(lambda t: Z + amplitude(t) * X, UP, [3.0], times)[0]

    def ours(samples):
        return rx.evolve(rx.Driven(Z, (X, rx.Sampled(*samples, order))), UP, 3.0)

    change = jax.jit(lambda: jax.jvp(ours, (at,), (direction,))[1])()
    assert distance(change, (exact(*at + 1e-6 * direction) - exact(*at - 1e-6 * direction)) / 2e-6) < 1e-7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1]), "one value for each"),
        (([0, 1, 1], [1, 2, 3]), r"strictly ascending, but times\[2\] is 1"),
        (([0, 1], [1, np.nan]), "finite"),
        (([0, 1], [1, 2], 2), "order must be"),
    ],
)
def test_bad_samples_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        rx.Sampled(*arguments)
