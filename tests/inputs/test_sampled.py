import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate
from truth import UP, X, Z, by_runge_kutta, distance, quickly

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


@pytest.mark.usefixtures("on_cpu")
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
@pytest.mark.slow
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


def gate(end):
    return rx.Sampled([0, end], [1, 0], order=0)


CALLERS = {
    "times a carrier": lambda end: rx.Driven(0 * X, (X, lambda t: gate(end)(t) * jnp.cos(t))),
    "in a function": lambda end: lambda t: gate(end)(t) * jnp.cos(t) * X,
    "in jit": lambda end: rx.Driven(0 * X, (X, jax.jit(lambda t: gate(end)(t) * jnp.cos(t)))),
    "in checkpoint": lambda end: rx.Driven(0 * X, (X, jax.checkpoint(lambda t: gate(end)(t) * jnp.cos(t)))),
    "in vmap": lambda end: rx.Driven(
        0 * X, (X, lambda t: jax.vmap(lambda e: gate(e)(t))(end + np.array([0, 7]))[0] * jnp.cos(t))
    ),
    "delayed": lambda end: rx.Driven(0 * X, (X, lambda t: gate(0.3)(t - (end - 0.3)) * jnp.cos(t))),
    "stretched": lambda end: rx.Driven(0 * X, (X, lambda t: gate(1.0)(t / end) * jnp.cos(t))),
    "mirrored": lambda end: rx.Driven(0 * X, (X, lambda t: (1 - gate(5 - end)(5 - t)) * jnp.cos(t))),
    "on a late clock": lambda end: rx.Driven(0 * X, (X, lambda t: gate(end + 1e4)(t + 1e4) * jnp.cos(t))),
}


def slope_at(end):
    """Of cos(sin(end))."""
    return -np.sin(np.sin(end)) * np.cos(end)


@pytest.mark.parametrize("name", CALLERS)
@pytest.mark.slow
def test_it_gives_its_breaks_wherever_it_is_called(name):
    ends = np.array([1.0, 0.7, 1.2345])
    slopes = quickly(jax.vmap(jax.grad(lambda end: rx.evolve(CALLERS[name](end), UP, 2.0)[0].real)))(ends)
    np.testing.assert_allclose(slopes, slope_at(ends), atol=1e-8)


@pytest.mark.slow
def test_a_pulse_too_short_for_the_scan_is_found_in_an_envelope_by_a_call_and_by_a_plan():
    def H(start):
        envelope = rx.Sampled([0, start, start + 1e-7], [0, 1e7, 0], order=0)
        return rx.Driven(0 * X, (X, lambda t: envelope(t) * jnp.cos(t)))

    run = rx.evolution(H(0.4), UP, 2.0, tol=1e-7)
    for state in (rx.evolve(H(0.7), UP, 2.0, tol=1e-7), run(H(0.7), UP), jax.jit(lambda: run(H(0.7), UP))()):
        assert state[0] == pytest.approx(np.cos(np.cos(0.7)), abs=1e-6)


@pytest.mark.parametrize(
    "hidden", [lambda pulse, t: pulse(t % 5), lambda pulse, t: jax.lax.cond(t < 9, pulse, lambda t: t, t)]
)
@pytest.mark.slow
def test_where_its_jumps_cannot_be_located_a_derivative_in_its_times_is_refused(hidden):
    def survival(end, height, breaks=()):
        pulse = rx.Sampled([0, end], [height, 0], order=0)
        return rx.evolve(rx.Driven(0 * X, (X, lambda t: hidden(pulse, t) * jnp.cos(t))), UP, 2.0, breaks=breaks)[0].real

    assert np.isnan(quickly(jax.grad(survival))(1.0, 1.0))
    assert quickly(jax.grad(survival, 1))(1.0, 1.0) == pytest.approx(slope_at(1) * np.tan(1), abs=1e-8)
    assert quickly(jax.grad(lambda end: survival(end, 1.0, [end])))(1.0) == pytest.approx(slope_at(1), abs=1e-8)


@pytest.mark.slow
def test_a_delay_of_jumps_inside_a_custom_derivative_is_refused():
    pulse = jax.custom_jvp(gate(1.0).__call__)
    pulse.defjvp(lambda primals, tangents: jax.jvp(gate(1.0), primals, tangents))
    with pytest.raises(TypeError, match="its jumps cannot be located"):
        jax.grad(lambda delay: rx.evolve(rx.Driven(0 * X, (X, lambda t: pulse(t - delay))), UP, 2.0)[0].real)(0.1)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_spline_in_single_precision_takes_any_unit_of_time(unit):
    times = np.arange(5, dtype=np.float32)
    value = jax.jit(lambda knots, t: rx.Sampled(knots, times**3, 3)(t))(
        times * np.float32(unit), np.float32(2.5 * unit)
    )
    assert value == pytest.approx(2.5**3, rel=1e-5)


@pytest.mark.slow
def test_a_derivative_in_a_clock_that_cannot_be_followed_is_refused_whatever_other_breaks_there_are():
    def survival(delay, breaks):
        H = rx.Driven(0 * X, (X, lambda t: gate(1.0)(jnp.maximum(t - delay, 0))))
        return rx.evolve(H, UP, 2.0, breaks=breaks)[0].real

    assert np.isnan(jax.grad(jax.jit(survival))(0.1, np.array([1.5])))


@pytest.mark.parametrize("rate", [1e-8, 1e-17, 0])
@pytest.mark.slow
def test_a_slow_clock_does_not_blur_the_jumps_of_others(rate):
    table = rx.Sampled([0, 1], [1, 1])
    H = rx.Driven(0 * X, (X, lambda t: table(0.5 + rate * t) * jnp.where(t < 0.7, 1.0, 0.0)))
    assert rx.evolve(H, UP, 2.0)[0] == pytest.approx(np.cos(0.7), abs=1e-10)


@pytest.mark.slow
def test_the_knots_of_an_envelope_do_not_use_up_max_steps():
    knots = np.linspace(0, 2, 500)
    envelope = rx.Sampled(knots, np.sin(knots), order=3)
    state = rx.evolve(rx.Driven(0 * X, (X, lambda t: envelope(t) * jnp.cos(t))), UP, 2.0, max_steps=50)
    assert state[0] == pytest.approx(np.cos(np.sin(2) ** 2 / 2), abs=1e-9)


def test_a_finely_sampled_ramp_takes_no_step_for_each_sample():
    times, X = np.arange(1001) / 500, np.array([[0, 1], [1, 0]])
    pulse = rx.Sampled(times, np.interp(times, [0, 0.3, 1.5, 2], [0, 1, 1, 0]))
    result = rx.evolve(rx.Driven(0 * X, (X, pulse)), [1, 0], 2.0, full_output=True)
    np.testing.assert_allclose(result.values, [np.cos(1.6), -1j * np.sin(1.6)], atol=1e-10)  # its area is 1.6
    assert result.steps < 100
