"""The checkpointed loop against `lax.scan`, which JAX differentiates by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from truth import quickly

from rexpi_jax.runtime.checkpointed import checkpointed_loop

POINT = np.array([0.3, 0.7, -0.4])


def turn(parameters, carry, totals, number):
    (rate, stride), (z, place) = parameters, carry
    z = z * jnp.exp(1j * rate * jnp.cos(abs(z[::-1]) + number.astype(float)).astype(complex)) + 0.01
    return (z, place + stride), totals.at[place % 3].add(z.real.sum() * rate.real)


def loss(point, count, most_iterations=None):
    parameters = (point[0] / 20 + 0j).astype(complex), np.int32(2)
    start = (jnp.stack([point[1], point[2]]).astype(complex), np.int32(0)), point**2
    if most_iterations is None:
        numbers = np.arange(count, dtype=np.int32)
        (z, _), totals = lax.scan(lambda values, number: (turn(parameters, *values, number), None), start, numbers)[0]
    else:
        (z, _), totals = checkpointed_loop(turn, parameters, *start, count, most_iterations)
    return (z**2).imag.sum() + jnp.sin(totals).sum()


@pytest.mark.parametrize(
    ("most_iterations", "counts"), [(1, [0, 1]), (30, [5, 6, 7, 30]), (2**31 - 1, [256, 257, 16385])]
)
def test_a_gradient_is_right_for_any_number_of_digits(most_iterations, counts):
    gradient = quickly(jax.grad(lambda point, count: loss(point, count, most_iterations)))
    for count in counts:
        expected = quickly(jax.grad(lambda point, count=count: loss(point, count)))(POINT)
        np.testing.assert_allclose(gradient(POINT, count), expected, rtol=1e-9)


def within_scan(function):
    return lambda point: lax.scan(lambda total, scale: (total + function(scale * point), None), 0.0, np.ones(2))[0]


def over_batch(function):
    return lambda point: jax.vmap(lambda scale: function(scale * point))(np.array([0.5, 1.0])).sum()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.jacrev(jax.grad(within_scan(f))),
        lambda f: jax.hessian(over_batch(f)),
        lambda f: jax.jacrev(jax.jacfwd(f)),
        lambda f: jax.jacfwd(jax.jacfwd(jax.checkpoint(f))),
        lambda f: jax.jacrev(jax.hessian(f)),
    ],
    ids=["reverse twice", "forward over reverse", "reverse over forward", "forward twice", "third"],
)
@pytest.mark.slow
def test_higher_derivatives_are_right(transform):
    found, expected = (quickly(transform(lambda point, n=n: loss(point, 17, n)))(POINT) for n in (30, None))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
