"""`full_output=True`: each run says how it went, the same with and without a trace."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import UP, X, Z, distance, exact_evolution, quickly

import rexpi_jax as rx
from rexpi_jax import RunStatus


def names(result):
    return [RunStatus(status).name for status in result.status.tolist()]


def driven(amplitude, **options):
    return rx.evolve(rx.Driven(0 * Z, (X, lambda t: amplitude * jnp.cos(t))), UP, 2.0, max_steps=100, **options)


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_reason():
    amplitudes = np.array([1.0, 1000, np.nan])
    result = quickly(jax.vmap(lambda amplitude: driven(amplitude, full_output=True)))(amplitudes)
    assert names(result) == ["SUCCESS", "TOO_MANY_STEPS", "NOT_FINITE"]
    assert result.success.tolist() == [True, False, False]
    assert distance(result.values[0], exact_evolution(X, UP, [np.sin(2)])) <= result.error[0] <= 1e-10
    assert np.isnan(result.values[1:]).all()
    assert np.isinf(result.error[1:]).all()
    assert 0 < result.steps[0] < result.steps[1] == 100
    for member, amplitude in enumerate(amplitudes):
        alone = driven(amplitude, full_output=True)
        assert (alone.status, alone.steps) == (result.status[member], result.steps[member])
        assert np.isnan(alone.values).all() != alone.success
    with pytest.raises(ValueError, match="max_steps = 100") as caught:
        driven(1000.0)
    assert str(caught.value) == jax.tree.map(lambda leaf: leaf[1], result).message
    with pytest.raises(TypeError, match="for a member of a batch"):
        _ = result.message


@pytest.mark.slow
def test_it_comes_with_a_gradient():
    def survival(amplitude):
        result = driven(amplitude, full_output=True)
        return result.values[0].real, result

    slopes, result = quickly(jax.vmap(jax.grad(survival, has_aux=True)))(np.array([1.0, 1000]))
    assert names(result) == ["SUCCESS", "TOO_MANY_STEPS"]
    assert slopes[0] == pytest.approx(-np.sin(2) * np.sin(np.sin(2)), abs=1e-8)
    assert np.isnan(slopes[1])


def wrongly_solved(g):
    return rx.Operator(lambda x: g * X @ x, lambda shift, b: b / (g - shift))


FAILURES = {
    "gain": ("NOT_HERMITIAN", lambda g: (rx.Driven(X, (1j * Z, lambda t: g * t)), 1.0, {})),
    "overflow": ("OVERFLOW", lambda g: (1j * g * Z, 1e3, {"hermitian": False})),
    "overflow in steps": (
        "OVERFLOW",
        lambda g: (1j * g * Z, 1e3, {"hermitian": False, "method": "explicit", "tol": 1e-4}),
    ),
    "a wrong solve": ("SOLVE_FAILED", lambda g: (wrongly_solved(g), 1.0, {"method": "rational", "spectrum": (-1, 1)})),
    "a wrong solve in steps": ("SOLVE_FAILED", lambda g: (wrongly_solved(g), 1.0, {"method": "magnus"})),
    "a root": ("NOT_FINITE", lambda g: (rx.Driven(X, (Z, lambda t: jnp.sqrt(g - t))), 2.0, {"method": "magnus"})),
    "a train of pulses": (
        "UNRESOLVED_PULSES",
        lambda g: (rx.Driven(X, (Z, lambda t: 1e4 * g * (t % 1e-3 < 2e-7))), 9.0, {}),
    ),
    "a tiny tol": ("ROUNDING", lambda g: (rx.Driven(X, (Z, lambda t: g * t)), 9.0, {"tol": 1e-15})),
}


@pytest.mark.parametrize("name", FAILURES)
@pytest.mark.slow
def test_a_failure_is_the_same_with_and_without_a_trace(name):
    expected, arguments = FAILURES[name]

    def run(g, full_output=True):
        H, end, options = arguments(g)
        return rx.evolve(H, UP, end, full_output=full_output, **options)

    for result in (quickly(run)(1.0), *([] if name == "gain" else [run(1.0)])):  # a concrete gain is refused at once
        assert RunStatus(int(result.status)).name == expected
        assert not result.success
        assert np.isnan(result.values).all()
    with pytest.raises(ValueError, match="hermitian=False" if name == "gain" else re.escape(result.message)):
        run(1.0, False)


@pytest.mark.parametrize("method", ["rational", "chebyshev", "eigh"])
@pytest.mark.slow
def test_a_plan_for_a_constant_h_reports_too(method):
    run = rx.evolution(X, UP, 3.0, method=method)
    result = quickly(jax.vmap(lambda g: run(g * X, UP, full_output=True)))(np.array([1.0, np.nan]))
    assert names(result) == ["SUCCESS", "NOT_FINITE"]
    assert distance(result.values[0], exact_evolution(X, UP, [3])) <= result.error[0] <= 1e-10
    assert (result.steps[0] == 0) == (method == "eigh")
    assert "within tol" in run(X, UP, full_output=True).message


def test_only_rounding_keeps_values_that_miss_tol():
    def run(H):
        return rx.evolve(H, UP, 1e8, method="eigh", full_output=True)

    rounded, skewed = map(jax.jit(run), (X, X + 1e-12 * np.eye(2, k=1)))
    assert (rounded.status, skewed.status) == (RunStatus.ROUNDING, RunStatus.NOT_HERMITIAN)
    assert 1e-10 < rounded.error < skewed.error < 1e-3
    assert distance(rounded.values, [np.cos(1e8), -1j * np.sin(1e8)]) <= rounded.error
    assert np.isnan(skewed.values).all()


@pytest.mark.parametrize("method", ["auto", "chebyshev", "explicit"])
@pytest.mark.slow
def test_a_member_that_is_masked_out_spoils_no_gradient(method):
    def total(a, is_masked):
        def member(t):
            result = rx.evolve(a * X, UP, t, method=method, max_steps=100, full_output=True)
            return jnp.where(result.success | ~is_masked, result.values, 0)[0].real

        return jax.vmap(member)(np.array([1, 1e15, np.nan])).sum()

    slope = quickly(jax.grad(total))
    assert slope(1.0, True) == pytest.approx(-np.sin(1), abs=1e-9)
    assert np.isnan(slope(1.0, False))


@pytest.mark.slow
def test_nor_does_one_of_held_samples():
    def member(a, t):
        H = rx.Driven(0.1 * a * X, (X, rx.Sampled([0, 1.0], a * jnp.array([0.5, 0.2]), order=0)))
        result = rx.evolve(H, UP, t, full_output=True)
        return jnp.where(result.success, result.values, 0)[0].real

    slope = quickly(jax.grad(lambda a: jax.vmap(member, (None, 0))(a, np.array([1, 1e22])).sum()))
    assert slope(1.0) == pytest.approx(-0.6 * np.sin(0.6), abs=1e-9)


@pytest.mark.slow
def test_an_estimate_of_the_error_has_no_derivative():
    run = rx.evolution(X, UP, 1.0)

    def numbers(a):
        result = run(a * X, UP, full_output=True)
        return jnp.stack([result.values[0].real, result.error, run.error_estimate(a * X, UP)])

    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(quickly(jacobian(numbers))(1.0), [-np.sin(1), np.nan, np.nan], equal_nan=True)


@pytest.mark.slow
def test_a_solve_with_the_wrong_sign_is_named():
    H = rx.Operator(solve=lambda shift, b: jnp.linalg.solve(shift * np.eye(2) - X, b))
    with pytest.raises(RuntimeError, match="Operator's solve has that sign"):
        rx.evolve(H, UP, 1.0, spectrum=(-1, 1))
