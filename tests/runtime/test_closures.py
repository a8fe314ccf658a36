"""A user's function is read anew at each call, even by a JAX whose jaxprs we can no longer read."""

import jax.numpy as jnp
import numpy as np
import pytest

import rexpi_jax as rx
from rexpi_jax.runtime import closures, jaxprs


def fails(*_, **__):
    raise AttributeError("This is not in JAX any more.")


@pytest.mark.parametrize(
    ("name", "changed"),
    [("with_literals_as_inputs", fails), ("fingerprint", fails), ("fingerprint", lambda *_, **__: "blind")],
)
def test_a_change_in_jax_costs_only_a_compilation(name, changed, monkeypatch, request):
    monkeypatch.setattr(jaxprs, name, changed)
    closures._fingerprints_work.cache_clear()
    request.addfinalizer(closures._fingerprints_work.cache_clear)
    step = rx.propagator(1.0, (-1, 1))
    for scale, power in ((0.9, 1), (0.8, 2)):
        H = rx.Operator(solve=lambda shift, b: b / (jnp.array([scale, 0]) ** power - shift))  # noqa: B023
        np.testing.assert_allclose(step(H, [1, 1]), [np.exp(-1j * scale**power), 1], atol=1e-9)


def test_this_jax_lets_functions_be_compared():
    assert closures._fingerprints_work()
