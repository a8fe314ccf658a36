from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse
from truth import distance

import rexpi_jax as rx

N = 24
RNG = np.random.default_rng(1)
DIAGONAL, OFF = RNG.uniform(-1, 3, N), RNG.uniform(-1, 1, N - 1) * np.exp(1j * RNG.uniform(0, 6, N - 1))
BANDED = np.diag(DIAGONAL) + np.diag(OFF, 1) + np.diag(OFF.conj(), -1)
H = BANDED + 0.5 * (np.eye(N, k=5) + np.eye(N, k=-5))
MASS = 1.5 * np.eye(N) + 0.2 * (np.eye(N, k=1) + np.eye(N, k=-1))
V, *TERMS = (RNG.standard_normal((5, N)) + 1j * RNG.standard_normal((5, N))) / (2 * N) ** 0.5
WINDOW = (-4.0, 6.0)

KINDS = {
    "dense": (H, H),
    "tridiagonal": (rx.Tridiagonal(DIAGONAL, OFF), BANDED),
    "sparse": (sparse.csr_array(H), H),
    "matvec": (rx.Operator(lambda x: H @ x), H),
    "solve": (rx.Operator(solve=lambda shift, b: jnp.linalg.solve(H - shift * jnp.eye(N), b)), H),
}


def by_larger_matrix(matrix, v, t, terms):
    count = len(terms)
    larger = np.block([[-1j * matrix, np.array(terms).T], [np.zeros((count, len(v))), np.eye(count, k=-1)]])
    return (linalg.expm(t * larger) @ np.r_[v, np.arange(count) == 0])[: len(v)]


@pytest.fixture(scope="module")
def step():
    return rx.propagator(2.0, WINDOW)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.mostly_slow
def test_a_forced_step_is_the_exponential_of_the_larger_matrix(step, kind):
    operator, matrix = KINDS[kind]
    for t in (2.0, -0.7, 1e-6, 1e-12, 0.0):
        assert distance(step(operator, V, t, forcing=TERMS), by_larger_matrix(matrix, V, t, TERMS)) < 1e-9
    assert distance(step.factor(operator)(V, forcing=TERMS), by_larger_matrix(matrix, V, 2.0, TERMS)) < 1e-9


@pytest.mark.parametrize(("form", "tol"), [("product", 1e-10), ("sum", 1e-6), ("staged", 1e-11)])
def test_every_form_takes_a_forcing_and_a_mass(form, tol):
    step = rx.propagator(2.0, WINDOW, tol=tol, form=form)
    state = step(sparse.csr_array(BANDED), V, mass=sparse.csr_array(MASS), forcing=TERMS[:2])
    assert distance(state, by_larger_matrix(np.linalg.solve(MASS, BANDED), V, 2.0, TERMS[:2])) < 10 * tol


@pytest.mark.parametrize(
    ("window", "bounds"),
    [((-0.5, 0.5), [1e1, 7e1, 1.2e3, 8e3]), ((-30, 30), [2, 4, 10, 40]), ((0, 60), [4e1, 5e2, 4e3, 2e4])],
)
@pytest.mark.mostly_slow
def test_each_phi_function_is_as_accurate_as_the_manual_says(window, bounds):
    step, energies = rx.propagator(1.0, window), np.linspace(*window, 101)
    for k, bound in enumerate(bounds):
        found = step(
            rx.Tridiagonal(energies, 0.0), np.zeros(101), forcing=[np.full(101, j == k, float) for j in range(4)]
        )
        truth = [by_larger_matrix(np.array([[energy]]), [0], 1.0, np.eye(4)[k][:, None])[0] for energy in energies]
        assert factorial(k + 1) * abs(found - np.array(truth)).max() <= bound * step.error


def test_one_column_or_a_zero_serves_a_block(step):
    block = step(H, np.c_[V, 0 * V], forcing=[0, TERMS[0], np.c_[TERMS[1], TERMS[2]]])
    truths = [by_larger_matrix(H, v, 2.0, [0 * V, TERMS[0], last]) for v, last in ((V, TERMS[1]), (0 * V, TERMS[2]))]
    assert distance(block.T, np.array(truths)) < 1e-9


def test_the_estimate_sees_a_forcing_outside_the_window(step):
    assert step.error_estimate(H, 0 * V, forcing=TERMS) < 1e-9
    error = distance(step(3 * H, 0 * V, forcing=TERMS), by_larger_matrix(3 * H, 0 * V, 2.0, TERMS))
    assert 1e-4 < error / 3 < step.error_estimate(3 * H, 0 * V, forcing=TERMS) < 3 * error


@pytest.mark.slow
def test_derivatives_in_the_matrix_the_time_and_the_forcing(step):
    def found(x):
        return step(rx.Tridiagonal(x * DIAGONAL, OFF), V, 1.5 * x, forcing=[x * TERMS[0], TERMS[1]])[3].real

    def truth(x):
        return by_larger_matrix(BANDED + (x - 1) * np.diag(DIAGONAL), V, 1.5 * x, [x * TERMS[0], TERMS[1]])[3].real

    points = np.array([0.0, 0.8])
    slopes = [(truth(x + 1e-5) - truth(x - 1e-5)) / 2e-5 for x in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(found)))(points), slopes, atol=1e-6)


def test_a_window_that_misses_zero_is_refused():
    step = rx.propagator(2.0, (1, 11))
    for call in (step, step.error_estimate, lambda H, v, forcing: step.factor(H)(v, forcing=forcing)):
        with pytest.raises(ValueError, match=r"misses. Make the propagator with spectrum=\(0, 11\)"):
            call(H, V, forcing=TERMS)
    assert np.isnan(jax.jit(lambda step: step(H, V, forcing=TERMS))(step)).all()


@pytest.mark.parametrize(
    ("forcing", "message"),
    [
        (V, r"pass forcing=\[b\]"),
        ([V] * 5, "up to 4 terms"),
        ([V, V[1:]], r"forcing\[1\] must have the shape"),
        ([1.0], r"forcing\[0\] must be a vector"),
        ([np.nan * V], r"forcing\[0\] must be finite"),
    ],
)
def test_a_bad_forcing_is_named(step, forcing, message):
    with pytest.raises((TypeError, ValueError), match=message):
        step(H, V, forcing=forcing)
