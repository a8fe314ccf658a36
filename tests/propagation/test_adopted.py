"""Steps from an approximant of one's own, against that approximant at each eigenvalue."""

import operator
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import UP, X, distance, evaluate, exact_evolution, quickly

import rexpi_jax as rx

RNG = np.random.default_rng(0)
H = rx.Tridiagonal(RNG.uniform(2, 8, 40), np.exp(1j * RNG.uniform(0, 6, 39)))
DENSE = np.diag(H.diagonal) + np.diag(H.off_diagonal, 1) + np.diag(H.off_diagonal.conj(), -1)
ENERGIES, MODES = np.linalg.eigh(DENSE)
V, WINDOW = np.full(40, 40**-0.5), (0, 10)
from_approximant = rx.Propagator.from_approximant


def by_modes(r, t):
    values = np.exp(-5j * t) * evaluate(r, -t * (ENERGIES - 5) / float(r.omega)).astype(complex)
    return MODES @ (values * (MODES.conj().T @ V))


def mirrored():
    r = rx.pade(8, 9.0)
    return rx.Approximant(r.degree, r.omega, r.support, r.coefficients, -r.scale, r.symmetric)


APPROXIMANTS = {
    "best": lambda: rx.solve(8, 13.99).approximant,
    "Padé": lambda: rx.pade(8, 9.0),
    "AAA": lambda: rx.aaa(8, 12.0),
    "a member of a batch": lambda: rx.solve([5, 8], 6.0).approximant[0],
}


@pytest.mark.parametrize("name", APPROXIMANTS)
@pytest.mark.mostly_slow
def test_the_step_is_the_approximant_in_every_form(name):
    r = APPROXIMANTS[name]()
    for form in ("product", "sum", "staged"):
        step = pickle.loads(pickle.dumps(from_approximant(r, WINDOW, form=form)))
        assert (step.degree, step.max_time) == (int(r.degree), pytest.approx(float(r.omega) / 5))
        for t in (step.max_time, -0.3, 1e-12):
            assert distance(step(H, V, t), by_modes(r, t)) <= (1e-13 if form == "product" else 1e-9)
        assert distance(step(H, V), exact_evolution(DENSE, V, [step.max_time])) <= step.error
        assert step.error == pytest.approx(float(rx.assess(r).error), abs=1e-9)


@pytest.mark.slow
def test_the_estimate_sees_the_error_and_a_window_that_is_missed():
    r = rx.solve(8, 13.99).approximant
    step, narrow = from_approximant(r, WINDOW), from_approximant(r, (4, 6))
    error = distance(step(H, V), exact_evolution(DENSE, V, [step.max_time]))
    assert error / 2 < step.error_estimate(H, V) < 2 * error
    assert narrow.error_estimate(H, V) > 0.1


@pytest.mark.slow
def test_a_batch_of_degrees_is_mapped_and_differentiated_in_omega():
    def overlap(degree, omega):
        r = rx.solve(degree, omega, max_degree=8, tol=1e-9).approximant
        return from_approximant(r, WINDOW)(H, V, 1.0)[0].real

    def truth(degree, omega):
        return by_modes(rx.solve(degree, omega, max_degree=8, tol=1e-9).approximant, 1.0)[0].real

    degrees, omegas = np.array([3, 8, 4, 0]), np.array([6.0, 20.0, -6.0, 1.0])
    values, slopes = quickly(jax.vmap(jax.value_and_grad(overlap, 1)))(degrees, omegas)
    for n, omega, value, slope in zip(degrees[:2], omegas, values, slopes, strict=False):
        assert value == pytest.approx(truth(n, omega), abs=1e-11)
        assert slope == pytest.approx((truth(n, omega + 1e-4) - truth(n, omega - 1e-4)) / 2e-4, rel=1e-4)
    assert np.isnan(values[2:]).all()
    assert np.isnan(slopes[2:]).all()


@pytest.mark.parametrize(
    ("make", "window", "reason"),
    [
        (lambda: rx.pade(8, -9.0), WINDOW, "ω above 0"),
        (lambda: rx.pade(8, 0.0), WINDOW, "is a constant"),
        (lambda: rx.pade(0, 1.0), WINDOW, "is a constant"),
        (lambda: rx.pade(8, [1.0, 2.0]), WINDOW, "Pick one member"),
        (lambda: rx.solve(8, 13.99), WINDOW, "solution.approximant"),
        (lambda: rx.pade(8, 9.0), (1, 1), "low below high"),
        (mirrored, WINDOW, "right half-plane"),
    ],
)
@pytest.mark.slow
def test_what_makes_no_stable_step_is_refused(make, window, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        from_approximant(make(), window)


def test_the_shifts_make_the_step():
    step = rx.propagator(1.0, WINDOW)
    for t, shifts in ((1.0, step.shifts()), (-0.3, jax.jit(step.shifts)(-0.3))):
        state = (-1) ** step.degree * np.exp(-5j * t) * V
        for shift in np.asarray(shifts):
            state = np.linalg.solve(DENSE - shift * np.eye(40), DENSE @ state - shift.conj() * state)
        assert distance(state, exact_evolution(DENSE, V, [t])) <= step.error
    assert all(np.isnan(jax.jit(step.shifts)(t)).all() for t in (1.5, 0.0))
    with pytest.raises(ValueError, match="infinite"):
        step.shifts(0.0)


def test_a_tridiagonal_has_a_product():
    block = RNG.normal(size=(40, 3))
    np.testing.assert_allclose(H @ block, DENSE @ block, atol=1e-14)
    np.testing.assert_allclose(jax.jit(lambda H, v: jnp.vdot(v, H @ v))(H, V), V @ DENSE @ V)
    np.testing.assert_array_equal(rx.Tridiagonal([1, 2], 3) @ [1, 1], [4, 5])
    assert isinstance(H @ jnp.asarray(V), jax.Array)
    with pytest.raises(ValueError, match="40 rows"):
        H @ UP
    with pytest.raises(TypeError):
        V @ H


def test_one_number_beside_the_diagonal_keeps_the_precision_of_a_product():
    ones = np.ones(2, np.float32)
    for product in (operator.matmul, jax.jit(operator.matmul)):
        result = product(rx.Tridiagonal(ones, 0.5j), ones)
        np.testing.assert_array_equal(result, np.array([1 + 0.5j, 1 - 0.5j], np.complex64), strict=True)


@pytest.mark.slow
def test_a_step_in_float32_has_a_default_that_it_can_meet():
    step = rx.propagator(1.0, (-2, 2), dtype=jnp.float32)
    assert distance(step(X, UP), [np.cos(1), -1j * np.sin(1)]) <= step.error <= 1e-4


def test_a_step_on_a_device_serves_inside_a_loop():
    step = jax.device_put(rx.propagator(1.0, WINDOW))
    state = jax.lax.fori_loop(0, 2, lambda _, v: step(H, v), V + 0j)
    assert distance(state, exact_evolution(DENSE, V, [2.0])) <= 2 * step.error


@pytest.mark.slow
@pytest.mark.parametrize("make", [APPROXIMANTS["a member of a batch"], lambda: rx.aaa(8, 2.0)])
def test_the_shifts_of_a_padded_step_keep_the_sign(make):
    r = make()
    shifts_for = quickly(lambda r, high: from_approximant(r, (-1, high)).shifts())
    shifts = np.asarray(shifts_for(r, 1.0))
    assert shifts.size > r.degree
    constant = (-1) ** shifts.size * (-1) ** r.degree * r.product_form().constant
    assert complex(constant * np.prod((0.5 - shifts.conj()) / (0.5 - shifts))) == pytest.approx(complex(r(-0.5j)))
    assert all(np.isnan(shifts_for(r, high)).all() for high in (np.inf, -1.0, -2.0))
