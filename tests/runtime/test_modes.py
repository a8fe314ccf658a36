"""JAX's debugging modes, second derivatives inside a loop, and calls from many threads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import REFERENCE, run_python

import rexpi_jax as rx

X = np.array([[0.0, 1], [1, 0]])
(AT_DEGREE_3,) = REFERENCE[REFERENCE["omega"] == 8.507]
TURNED = [np.cos(1), -1j * np.sin(1)]


@pytest.mark.slow
def test_debug_nans_is_quiet():
    with jax.debug_nans(True):
        solution = rx.solve(3, 8.507)
        slope = jax.grad(lambda omega: rx.solve(3, omega).error)(8.507)
        batch, table = rx.solve(3, [8.507, 4.0]), rx.sweep(3, 8.507)
        states = [
            rx.propagator(1.0, (-1, 1.25))(X, [1, 0]),
            rx.evolve(rx.Driven(0 * X, (X, lambda t: 2 * t)), [1, 0], 1.0),
        ]
        states += [rx.evolve(X, [1, 0], 1.0, method=method) for method in ("rational", "chebyshev", "eigh")]
        assert np.isfinite(solution.approximant.partial_fractions().residues).all()
    np.testing.assert_allclose([batch.error[0], table.error[0]], solution.error, rtol=1e-6)
    np.testing.assert_allclose(slope, AT_DEGREE_3["d_error"], rtol=1e-6)
    np.testing.assert_allclose(states, [TURNED] * 5, atol=1e-9)


@pytest.mark.slow
def test_the_package_works_without_jit():
    step = rx.propagator(1.0, (-1, 1))
    with jax.disable_jit():
        errors = [rx.solve(3, 8.507).error, rx.sweep(3, 8.507).error[0]]
        states = [step(X, [1, 0]), rx.evolve(X, [1, 0], 1.0, method="chebyshev")]
    np.testing.assert_allclose(errors, AT_DEGREE_3["error"], rtol=1e-6)
    np.testing.assert_allclose(states, [TURNED] * 2, atol=1e-9)


@pytest.mark.slow
def test_eager_calls_and_batches_are_clean_under_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        first = rx.solve([0, 3], [1.0, 8.507], dtype=jnp.float32)
        errors = [
            rx.solve([0, 3], [1.0, 8.507], start=first.nodes, strategy=strategy, tol=1e-3).error
            for strategy in ("newton", "franke")
        ]
        values = first.approximant(np.zeros((2, 3)))
        states = [rx.evolve(X, np.eye(2), [1.0], method=method)[0, 0] for method in ("rational", "chebyshev", "eigh")]
        states += [rx.evolve(rx.Driven(0 * X, (X, lambda t: 2 * t)), [1, 0], 1.0)]
    np.testing.assert_allclose(errors, [first.error] * 2, rtol=1e-3)
    np.testing.assert_allclose(values, 1, atol=1e-6)
    np.testing.assert_allclose(states, [TURNED] * 4, atol=1e-9)


@pytest.mark.slow
def test_a_second_derivative_passes_through_the_callers_scan():
    def total(omega):
        def add(total, sign):
            return total + rx.solve(3, sign * omega).error, None

        return jax.lax.scan(add, 0.0, jnp.array([1, -1]))[0]

    curvature = jax.jit(jax.hessian(total), compiler_options={"xla_backend_optimization_level": 0})(8.507)
    np.testing.assert_allclose(curvature, 2 * AT_DEGREE_3["d2_error"], rtol=1e-3)


BATCHES_ON_THREADS = """
import faulthandler, jax, numpy as np, rexpi_jax as rx
from concurrent.futures import ThreadPoolExecutor
from scipy import sparse
faulthandler.dump_traceback_later(300, exit=True)
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
Hs = [(A + A.T) / 40 for A in rng.standard_normal((8, 128, 128))]
v, summed = np.eye(128)[0], rx.propagator(1.0, (-1, 1), form="sum", tol=1e-8)
ring = rx.Direct(sparse.csr_array(np.roll(np.eye(128), 1, 0) + np.roll(np.eye(128), -1, 0)) / 2)
steps = jax.jit(lambda Hs: [summed(H, v) for H in Hs])
by_eigh = jax.jit(jax.vmap(lambda H: rx.evolve(H, v, 1.0, mass=np.eye(128))))

def work(_):
    assert abs(np.array(steps(Hs)) - by_eigh(np.array(Hs))).max() < 1e-8
    assert abs(np.linalg.norm(summed(ring, v)) - 1) < 1e-8
    assert abs(rx.aaa(24, np.full(4, 30.0))(0.5j) - np.exp(15j)).max() < 1e-9

work(0)
list(ThreadPoolExecutor(16).map(work, range(16)))
"""


@pytest.mark.slow
def test_batched_factorisations_do_not_hang_on_any_number_of_threads():
    run_python(BATCHES_ON_THREADS)
