"""A user's function is read anew at each call, even by a JAX whose jaxprs we can no longer read."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import UP, X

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


def with_slope(factor):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
    return identity


@pytest.mark.parametrize("method", ["auto", "explicit"])
@pytest.mark.slow
def test_plans_whose_functions_differ_only_in_a_rule_of_differentiation_do_not_share_it(method):
    for factor in (5.0, 1.0):
        steeper = with_slope(factor)
        run = rx.evolution(X, UP, 1.0, observe=lambda t, v: steeper(abs(v[0]) ** 2), method=method)  # noqa: B023
        assert jax.grad(lambda a: run(a * X, UP))(1.0) == pytest.approx(-factor * np.sin(2), abs=1e-8)  # noqa: B023
