"""The CPU takes a GPU's prices and forms here, and its answers are held to independent truth."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from truth import (
    REFERENCE,
    ROOT,
    UP,
    X,
    Z,
    by_runge_kutta,
    dense_error,
    distance,
    needs_long_double,
    quickly,
    random_problems,
)

import rexpi_jax as rx
from rexpi_jax import sweeps
from rexpi_jax.runtime.forms import with_rows
from rexpi_jax.runtime.machine import CPU, standing_in

pytestmark = pytest.mark.usefixtures("gpu_forms")

N = 40
SITES = np.linspace(-1, 1, N)
V = np.exp(-8 * SITES**2 + 3j * SITES) / 3
WEIGHTS = np.cos(np.arange(N))
HOPPING = -3 * (np.eye(N, k=1) + np.eye(N, k=-1))


def test_a_batch_is_solved_and_has_its_poles():
    degrees, omegas = np.array([[7], [8]]), np.linspace(9, 14, 5)
    solution = rx.solve(degrees, omegas)
    assert solution.success.all()
    x, poles = np.linspace(-1, 1, 4001), np.asarray(solution.approximant.poles())[..., None]
    with np.errstate(invalid="ignore"):  # the lower degree is padded with NaN
        values = np.nanprod((1j * x + poles.conj()) / (poles - 1j * x), axis=2)
    np.testing.assert_allclose(abs(values - np.exp(1j * omegas[:, None] * x)).max(axis=2), solution.error, rtol=1e-4)


@needs_long_double
@pytest.mark.slow
def test_the_reference_errors_and_their_slopes_are_met():
    def measured(omega):
        solution = rx.solve(REFERENCE["n"], omega, tol=1e-9, start="blend")
        return solution.error, solution

    _, slopes, solution = jax.jvp(measured, (REFERENCE["omega"],), (np.ones(len(REFERENCE)),), has_aux=True)
    assert solution.success.all()
    np.testing.assert_allclose(solution.error, REFERENCE["error"], rtol=1e-8, atol=2e-14)
    np.testing.assert_allclose([*map(dense_error, jax.device_get(solution))], solution.error, rtol=1e-8, atol=2e-14)
    resolved = REFERENCE["error"] > 1e-9
    np.testing.assert_allclose(slopes[resolved], REFERENCE["d_error"][resolved], rtol=1e-5)


@pytest.mark.slow
def test_a_sweep_agrees_with_a_cpus():
    problems = random_problems(3, 0, 32, 1024)
    table = rx.sweep(*problems)
    assert table.success.all()
    with standing_in(CPU):
        np.testing.assert_allclose(table.error, rx.solve(*problems).error, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize(
    "problems", [(4, 9.0), (np.arange(1, 65)[:, None], np.linspace(1, 200, 80_000))], ids=["one", "map"]
)
def test_a_sweep_has_few_programs_and_little_padding(problems):
    chunks = list(sweeps.SweepRun(*problems, 1e-6, False, jax.devices("cpu"), float)._chunks())
    solved = np.flatnonzero(problems[1] < (problems[0] + 1) * np.pi)  # the others are trivial
    np.testing.assert_array_equal(np.sort(np.concatenate([chunk.rows for chunk in chunks])), solved)
    assert len({(chunk.capacity, chunk.size) for chunk in chunks}) <= 3
    assert len(jax.devices("cpu")) * sum(chunk.size for chunk in chunks) <= max(1024, 1.25 * solved.size)


@pytest.mark.slow
def test_a_batch_of_interpolants_and_of_aaa_needs_no_library_call_for_each():
    nodes, omegas = np.cos(np.linspace(0.1, 3, 13)), np.array([0, 1e-3, 4, 9])
    np.testing.assert_allclose(
        rx.interpolate(nodes, omegas)(1j * nodes), np.exp(1j * omegas[:, None] * nodes), atol=1e-13, rtol=0
    )
    r = rx.aaa(32, np.r_[0, 0.729, np.linspace(28, 46, 40)], lawson_steps=5)
    assert (rx.assess(r).error < 1e-12).all()
    assert np.nanmin(abs(r.poles().real)) > 0.1
    errors = rx.assess(rx.aaa(8, np.array([12.0, 13.99]), lawson_steps=100)).error
    np.testing.assert_allclose(errors, [6.9e-6, 9.42e-5], rtol=0.1)


def test_members_write_rows_of_their_own_or_shared_ones():
    rows, new = np.arange(24).reshape(2, 4, 3) * 1j, np.arange(6).reshape(2, 3) + 0.5j
    expected = np.broadcast_to(rows, (3, *rows.shape)).copy()
    expected[0, :, 1], expected[1, :, 3] = new, new
    places, sharing = np.array([1, 3, 99], np.int32), jax.vmap(with_rows, (0, None, 0))
    np.testing.assert_array_equal(jax.vmap(sharing, (None, 0, None))(rows, places, new), expected)
    np.testing.assert_array_equal(sharing(rows, places[0], new), expected[0])


def chain(tilt):
    return np.diag(6 + tilt * SITES) + HOPPING


def overlap(states):
    return (states @ WEIGHTS).real.sum()


def slope_of(function, step=1e-4):
    return (function(1 + step) - function(1 - step)) / (2 * step)


@pytest.mark.parametrize("method", ["chebyshev", "rational", "eigh", "explicit", "magnus", "expm"])
@pytest.mark.mostly_slow
def test_each_method_and_its_gradient_for_a_constant_matrix(method):
    times, options = np.array([0.7, 3.0, 2.2]), {"hermitian": False} if method == "expm" else {"method": method}
    plan = rx.evolution(rx.Tridiagonal(6 + SITES, -3.0), V, times, tol=1e-9, **options)
    assert plan.method == method

    def exact(tilt):
        return np.array([linalg.expm(-1j * t * chain(tilt)) @ V for t in times])

    def measured(tilt):
        states = plan(rx.Tridiagonal(6 + tilt * SITES, -3.0), V)
        return overlap(states), states

    slope, states = quickly(jax.grad(measured, has_aux=True))(1.0)
    assert distance(states, exact(1.0)) < 1e-9
    np.testing.assert_allclose(slope, slope_of(lambda tilt: overlap(exact(tilt))), rtol=1e-6)


@pytest.mark.parametrize("method", ["explicit", "magnus"])
@pytest.mark.slow
def test_a_drive_in_a_batch_with_many_outputs_and_its_derivatives(method):
    times = np.linspace(0.01, 3, 300)

    def run(height, times=times):
        H = rx.Driven(rx.Tridiagonal(6 + SITES, -3.0), (rx.Tridiagonal(SITES, 0.0), lambda t: height * jnp.sin(2 * t)))
        return rx.evolve(H, V, times, tol=1e-9, method=method)

    def exact(height, times=times):
        return by_runge_kutta(lambda t: chain(1 + height * np.sin(2 * t)), V, times)

    for states, height in zip(quickly(jax.vmap(run))(np.array([1.0, 9])), (1, 9), strict=True):
        assert distance(states, exact(height)) < 1e-9
    expected = slope_of(lambda height: overlap(exact(height, times[-1:])))
    for derivative in (jax.grad, jax.jacfwd):
        slope = quickly(derivative(lambda height: overlap(run(height, times[-1:]))))(1.0)
        np.testing.assert_allclose(slope, expected, rtol=1e-6)


@pytest.mark.slow
def test_held_samples_and_their_gradient():
    values = np.sin(np.arange(21.0))

    def run(scale):
        return rx.evolve(rx.Driven(Z, (X, rx.Sampled(np.arange(21) / 10, scale * values, order=0))), UP, 2.1)[0].real

    def exact(scale):
        return (np.linalg.multi_dot([linalg.expm(-0.1j * (Z + scale * a * X)) for a in values[::-1]]) @ UP)[0].real

    np.testing.assert_allclose(quickly(jax.value_and_grad(run))(1.0), [exact(1), slope_of(exact)], rtol=1e-7)


@pytest.mark.slow
def test_the_readme_agrees_with_a_cpu():
    def results():
        names = {}
        exec(re.search(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"))[1], names)
        return names["solutions"].error, names["slope"], names["state"]

    errors, slope, state = results()
    with standing_in(CPU):
        expected = results()
    np.testing.assert_allclose(errors, expected[0], rtol=1e-6, atol=1e-14)
    np.testing.assert_allclose(slope, expected[1], rtol=1e-8)
    assert distance(state, expected[2]) < 2e-10 * np.linalg.norm(state)
