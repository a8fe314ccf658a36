"""Batches of small systems: each member's own pulses, memory, and meshes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from truth import UP, X, Z, distance, needs_four_devices, quickly

import rexpi_jax as rx


def turned(area):
    return np.stack([np.cos(area), -1j * np.sin(area)], axis=-1)


def gaussian(height, width, delay, end=20.0, **options):
    H = rx.Driven(0 * Z, (X, lambda t: 0.1 + height * jnp.exp(-(((t - delay) / width) ** 2))))
    return rx.evolve(H, UP, end, tol=1e-8, **options)


def area(height, width, delay, end=20.0):
    return 0.1 * end + height * width * np.pi**0.5 / 2 * (
        special.erf((end - delay) / width) + special.erf(delay / width)
    )


@pytest.mark.slow
def test_each_member_finds_its_own_pulse_on_a_background():
    rng, count = np.random.default_rng(0), 300  # more than one chunk
    width, end = 10 ** rng.uniform(-3.3, 0.5, count), rng.uniform(10, 20, count)
    given = 10 ** rng.uniform(-7, 0, count) / width, width, rng.uniform(0, 1, count) * end, end
    assert distance(jax.jit(jax.vmap(gaussian))(*given), turned(area(*given))) <= 1e-8


@pytest.mark.slow
def test_nested_batches_and_their_gradients():
    heights, delays = np.linspace(0, 30, 20), np.linspace(1, 19, 20)
    slope = jax.value_and_grad(lambda height, delay: gaussian(height, 0.02, delay, max_steps=1000)[0].real)
    values, slopes = jax.jit(jax.vmap(jax.vmap(slope, (0, None)), (None, 0)))(heights, delays)
    areas = area(heights[None], 0.02, delays[:, None])
    np.testing.assert_allclose([values, slopes], [np.cos(areas), -np.sin(areas) * 0.02 * np.pi**0.5], atol=1e-8)


@pytest.mark.slow
def test_an_amplitude_that_the_batch_shares_is_scanned_once_and_a_sampled_one_never():
    def widest_use(amplitude, name):
        def run(strength):
            return rx.evolve(rx.Driven(0 * Z, (strength * X, amplitude)), UP, 20.0)

        text = str(jax.make_jaxpr(jax.vmap(run))(np.linspace(0, 1, 7)))
        shapes = re.findall(rf"\[([\d,]+)\] = {name}\b", text)
        return max(np.prod([*map(int, shape.split(","))]) for shape in shapes)

    assert widest_use(jnp.tanh, "tanh") < 7 * 2048 / 2
    assert widest_use(rx.Sampled(np.linspace(0, 20, 9), np.hanning(9), 3), "div") < 2048


@pytest.mark.slow
def test_the_largest_coupling_of_a_batch_decides_which_shared_pulses_matter():
    def run(strength):
        H = rx.Driven(0 * Z, (strength * X, lambda t: jnp.exp(-(((t - 7) / 1e-3) ** 2))))
        return rx.evolve(H, UP, 20.0, tol=1e-8)

    strengths = np.array([0, 1e-12, -300.0, np.nan])
    states = quickly(jax.vmap(run))(strengths)
    assert distance(states[:3], turned(strengths[:3] * 1e-3 * np.pi**0.5)) <= 1e-8
    assert np.isnan(states[3]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "is_gradient", "max_steps"), [(100_000, False, None), (4096, True, 1000), (256, True, None)]
)
@pytest.mark.usefixtures("on_cpu")
def test_a_large_batch_needs_under_a_gigabyte(count, is_gradient, max_steps):
    def chance(height):
        return abs(gaussian(height, 2.0, 10.0, max_steps=max_steps)[1]) ** 2

    program = quickly(jax.vmap(jax.grad(chance) if is_gradient else chance)).lower(np.ones(count)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.slow
@needs_four_devices
def test_a_sharded_batch_takes_its_steps_with_no_communication():
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,))
    heights = jax.device_put(np.linspace(0, 1, 8), jax.NamedSharding(mesh, jax.P("x")))
    program = quickly(jax.vmap(lambda height: gaussian(height, 2.0, 10.0))).lower(heights).compile()
    assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", program.as_text())
    assert distance(program(heights), turned(area(np.linspace(0, 1, 8), 2.0, 10.0))) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [jnp.sin, rx.Sampled([0.0, 0.3], [1.0, 2.0], 0)], ids=["steps", "slices"])
def test_a_time_that_is_not_finite_fails_its_own_member(amplitude):
    def status(start, time):
        return rx.evolve(rx.Driven(Z, (X, amplitude)), UP, [0.5, time], t0=start, full_output=True).status

    found = quickly(jax.vmap(status))(np.array([0, 0, 0, np.nan]), np.array([1, np.nan, np.inf, 1]))
    assert found.tolist() == [rx.RunStatus.SUCCESS] + [rx.RunStatus.NOT_FINITE] * 3
