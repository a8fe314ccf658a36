"""Computation follows the data: committed and sharded input, on four CPU devices and in two processes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from truth import LEVELS, OMEGAS, exact_evolution, needs_four_devices, run_in_two_processes

import rexpi_jax as rx

pytestmark = needs_four_devices
OMEGA, ERRORS = OMEGAS[32][:4], LEVELS[:4]
SIZE = 32
POTENTIAL, STATE = np.cos(np.arange(SIZE)), np.exp(-((np.arange(SIZE) - 9.0) ** 2) / 8) + 0j
CHAIN = np.roll(np.eye(SIZE), 1, 0) + np.roll(np.eye(SIZE), -1, 0) + np.diag(POTENTIAL)
EXPECTED = exact_evolution(CHAIN, STATE, [0.5, 1.0])
both_axis_types = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])


def rows(kind):
    return NamedSharding(jax.make_mesh((4,), ("x",), (kind,)), P("x"))


def ring(potential, layout):
    """The product with CHAIN, in which neighbouring shards swap their edges."""

    def hop(x):
        left = jax.lax.ppermute(x[-1:], "x", [(i, (i + 1) % 4) for i in range(4)])
        right = jax.lax.ppermute(x[:1], "x", [(i, (i - 1) % 4) for i in range(4)])
        return jnp.concatenate([left, x[:-1]]) + jnp.concatenate([x[1:], right])

    mesh = layout.mesh.abstract_mesh
    return rx.Operator(lambda x: jax.shard_map(hop, mesh=mesh, in_specs=P("x"), out_specs=P("x"))(x) + potential * x)


@pytest.mark.slow
def test_calls_run_on_the_device_of_their_input():
    device = jax.devices()[3]
    omega, H, v = jax.device_put((OMEGA, CHAIN, STATE), device)
    solution, step = rx.solve(32, omega), rx.propagator(1.0, (-3, 3))
    states = [step(CHAIN, v), step(H, STATE), step.factor(H)(STATE), rx.evolve(CHAIN, v, 1.0), rx.evolve(H, STATE, 1.0)]
    states += [step.factor(H)(jax.device_put(STATE, jax.devices()[1])), rx.evolve(H, v, 1.0, method="rational")]
    results = (solution, solution.approximant(0.5j), rx.estimate_error(32, omega), states[:5], states[6])
    assert {leaf.device for leaf in jax.tree.leaves(results)} == {device}
    np.testing.assert_allclose(solution.error, ERRORS, rtol=0.02)
    np.testing.assert_allclose(jax.device_get(states), [EXPECTED[1]] * 7, atol=1e-9)
    with pytest.raises(ValueError, match=r"omega\[1\] is nan"):
        rx.solve(32, omega.at[1].set(np.nan))
    with pytest.raises(ValueError, match=r"v\[2\] is"):
        step(H, v.at[2].set(np.inf))


@both_axis_types
@pytest.mark.slow
def test_a_sharded_omega_is_solved_shard_by_shard(kind):
    omega = jax.device_put(OMEGA, rows(kind))
    solution = rx.solve(32, omega)
    values = solution.approximant(0.5j)
    assert [leaf.sharding.shard_shape(leaf.shape)[0] for leaf in (*jax.tree.leaves(solution), values)] == [1] * 15
    np.testing.assert_allclose(solution.error, ERRORS, rtol=0.02)
    np.testing.assert_allclose(solution[2].error, 1.003686e-4, rtol=2e-6)
    assert (abs(np.asarray(values) - np.exp(0.5j * OMEGA)) <= np.asarray(solution.error)).all()

    program = (
        jax.jit(lambda omega: rx.solve(32, omega).error).lower(omega).compile({"xla_backend_optimization_level": 0})
    )
    assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", program.as_text())
    np.testing.assert_allclose(program(omega), solution.error, rtol=1e-7)


@both_axis_types
@pytest.mark.slow
def test_a_sharded_state_stays_sharded(kind):
    layout = rows(kind)
    potential, v = jax.device_put((POTENTIAL, STATE), layout)
    H = ring(potential, layout)
    run = rx.evolution(H, v, [0.5, 1.0], method="chebyshev")
    program = jax.jit(lambda potential, v: run(ring(potential, layout), v)).lower(potential, v).compile()
    assert "all-gather" not in program.as_text()
    driven = rx.Driven(H, (rx.Operator(lambda x: x), lambda t: jnp.sin(4 * np.pi * t)))  # its phases cancel
    results = [rx.evolve(H, v, [0.5, 1.0], method="chebyshev"), program(potential, v)]
    results += [rx.evolve(H, v, [0.5, 1.0], method="rational"), rx.evolve(driven, v, [0.5, 1.0], tol=1e-9)]
    for states in results:
        assert states.sharding.shard_shape(states.shape) == (2, SIZE // 4)
        np.testing.assert_allclose(states, EXPECTED, atol=3e-9)
    stepped = rx.propagator(1.0, (-3, 3))(H, v)
    assert stepped.sharding.shard_shape(stepped.shape) == (SIZE // 4,)
    np.testing.assert_allclose([stepped, rx.evolve(H, v, 1.0), rx.evolve(CHAIN, v, 1.0)], [EXPECTED[1]] * 3, atol=1e-9)


@pytest.mark.slow
def test_a_sweep_follows_the_default_device_and_ignores_a_mesh(monkeypatch):
    seen, original = [], jax.make_array_from_callback

    def recording(shape, layout, read):
        seen.append(layout.device_set)
        return original(shape, layout, read)

    monkeypatch.setattr(jax, "make_array_from_callback", recording)
    with jax.set_mesh(jax.make_mesh((4,), ("x",))), jax.default_device(jax.devices()[2]):
        np.testing.assert_allclose(rx.sweep(32, OMEGA).error, ERRORS, rtol=0.02)
    assert seen == [{jax.devices()[2]}]


TWO_PROCESSES = """
import sys, jax, jax.numpy as jnp, numpy as np
address, rank = "127.0.0.1:24680", int(sys.argv[1])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import rexpi_jax as rx

layout = jax.NamedSharding(jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,)), jax.P("x"))
spread = lambda array: jax.make_array_from_callback(array.shape, layout, array.__getitem__)
size = 4096
v = np.exp(-((np.arange(size) - size / 2) ** 2) / 8) + 0j
mass = spread(np.full(size, 0.5))
states = rx.evolve(rx.Operator(lambda x: jnp.roll(x, 1) + jnp.roll(x, -1) + mass * x), spread(v), [1.0, 9.0])
energies = 0.5 + 2 * np.cos(2 * np.pi * np.arange(size) / size)
exact = np.fft.ifft(np.exp(-1j * np.outer([1.0, 9.0], energies)) * np.fft.fft(v))
(shard,) = states.addressable_shards
assert shard.data.shape == (2, size // 2) and abs(shard.data - exact[shard.index]).max() < 1e-10

(shard,) = rx.solve(0, spread(np.array([1.0, 2.0]))).error.addressable_shards
assert abs(shard.data - 2 * np.sin((rank + 1) / 2)) < 1e-14
print("right")
"""


@pytest.mark.slow
def test_two_processes_share_a_state():
    assert run_in_two_processes(TWO_PROCESSES, devices=1).count("right") == 2
