"""A smoke test with the settings that JAX announces as its next defaults: python tools/next_defaults.py"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import rexpi_jax as rx

ANNOUNCED = (
    "jax_custom_jvp3",
    "jax_custom_vjp3",
    "jax_remat3",
    "jax_remat_barrier_no_cotangents",
    "jax_enable_custom_prng",
)
X, UP = np.array([[0.0, 1], [1, 0]]), np.array([1.0, 0])

jax.config.update("jax_enable_x64", True)
switched = [name for name in ANNOUNCED if name in jax.config.values]
for name in switched:
    jax.config.update(name, True)


def check(name, function, at, slope):
    np.testing.assert_allclose(jax.jit(jax.grad(function))(at), slope, rtol=1e-5, err_msg=name)


step, run = rx.propagator(1.0, (-2, 2)), rx.evolution(X, UP, 1.0, method="chebyshev")
direct = rx.Direct(sparse.csr_array(np.fliplr(np.eye(4))))
check(
    "solve",
    lambda omega: rx.solve(8, omega).error,
    20.0,
    np.diff(rx.solve(8, [19.9999, 20.0001], tol=1e-9).error) / 2e-4,
)
check("a step", lambda g: step(rx.Operator(lambda x: g * x[::-1]), UP)[0].real, 1.0, -np.sin(1))
check("a direct step", lambda t: step(direct, np.eye(4)[0], t)[0].real, 1.0, -np.sin(1))
check("a plan", lambda g: run(g * X, UP)[0].real, 1.0, -np.sin(1))
check("evolve", lambda g: rx.evolve(g * jnp.asarray(X), UP, 1.0)[0].real, 1.0, -np.sin(1))
for method in ("explicit", "magnus"):
    check(
        f"{method} steps",
        lambda g, method=method: rx.evolve(rx.Driven(0 * X, (X, lambda t: 2 * g * t)), UP, 1.0, method=method)[0].real,
        1.0,
        -np.sin(1),
    )
held = rx.Sampled([0.0, 1.0], [0.0, 0.7], 0)
check("held samples", lambda g: rx.evolve(rx.Driven(0 * X, (g * X, held)), UP, 2.0)[0].real, 1.0, -0.7 * np.sin(0.7))
check(
    "a delay inside a checkpoint",
    lambda delay: rx.evolve(rx.Driven(0 * X, (X, jax.checkpoint(lambda t: held(t - delay)))), UP, 2.0)[0].real,
    0.5,
    0.7 * np.sin(0.35),
)
check(
    "a comparison inside a checkpoint",
    lambda end: rx.evolve(rx.Driven(0 * X, (X, jax.checkpoint(lambda t: 1.0 * (t < end)))), UP, 2.0)[0].real,
    0.5,
    -np.sin(0.5),
)
print(f"JAX {jax.__version__} passes with", ", ".join(switched))
