from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from truth import oscillator

import rexpi_jax as rx
from rexpi_jax.runtime import devices
from rexpi_jax.runtime.programs import OneKernel, program


def test_a_call_may_use_all_of_a_card_that_jax_has():
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 60e9})
    assert devices.memory_limit(card) == 60e9


def test_a_limit_of_zero_is_unknown():
    assert devices.memory_limit(SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 0})) > 1e9


@pytest.mark.slow
def test_without_the_cpu_among_the_platforms_nothing_calls_the_host(request):
    line, x = oscillator(40, 3)
    H, v = sparse.kronsum(line, line), np.exp(-np.add.outer(x**2, x**2) / 2).ravel()
    expected, step = rx.evolve(H, v, 0.1), rx.propagator(0.1, (0, 20))
    request.addfinalizer(partial(jax.config.update, "jax_platforms", jax.config.jax_platforms))
    jax.config.update("jax_platforms", "cuda")  # the backends have started, so only we read it
    np.testing.assert_allclose(step(H, v), expected, atol=1e-9)
    with pytest.raises(ValueError, match="JAX_PLATFORMS"):
        step(rx.Direct(H), v)


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step", {"job/memory.max": "2000", "job/step/memory.max": "max"}),
        ("0::/hidden/from/the/container", {"memory.max": "2000"}),
        (
            "5:cpu:/\n4:memory:/job",
            {"memory/memory.limit_in_bytes": "9000", "memory/job/memory.limit_in_bytes": "2000"},
        ),
    ],
)
def test_a_containers_memory_limit_counts(tmp_path, membership, limits):
    for name, text in {"cgroup": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert devices.container_memory(tmp_path / "cgroup", tmp_path) == 2000
    assert devices.container_memory(tmp_path / "missing", tmp_path) == np.inf


def test_a_program_that_cannot_be_one_kernel_runs_as_several():
    sort = program(jnp.sort, in_one_kernel=lambda _: OneKernel.QUICK_TO_COMPILE)
    assert [sort(np.array([3.0, 1, 2])).tolist() for _ in range(2)] == [[1, 2, 3]] * 2
