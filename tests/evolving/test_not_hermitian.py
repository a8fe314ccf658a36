import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse
from truth import UP, X, Z, by_runge_kutta, distance

import rexpi_jax as rx

N = 60


def by_expm(H, v, times, mass=None):
    H = H if mass is None else np.linalg.solve(mass, H)
    return np.array([linalg.expm(-1j * t * H) @ v for t in times])


def matched_layer():
    x, h = np.linspace(-8, 8, N + 1, retstep=True)
    middles = (x[1:] + x[:-1]) / 2
    at_edges, at_middles = (1 / (1 + 0.5j * np.maximum(abs(y) - 5, 0) ** 2) for y in (x, middles))
    difference = (np.eye(N + 1, N) - np.eye(N + 1, N, k=-1)) / h
    return at_middles[:, None] * (difference.T * at_edges) @ difference / 2, np.exp(-(middles**2) + 3j * middles), None


def wave(periodic):
    """Its stiffness is singular."""
    size = N // 2
    left = np.eye(size)[: size - 1 + periodic]
    right = np.roll(left, 1, axis=1)
    K, M = size * (right - left).T @ (right - left), (left + right).T @ (left + right) / (4 * size) + np.eye(size) / 300
    v = np.r_[np.exp(-(np.linspace(-4, 4, size) ** 2)), np.full(size, 0.2)]
    return 1j * np.block([[0 * M, M], [-K, 0 * M]]), v, linalg.block_diag(M, M)


def liouvillian():
    lower, one = np.array([[0.0, 0], [1, 0]]), np.eye(2)
    number = lower.T @ lower
    decay = np.kron(lower, lower) - (np.kron(number, one) + np.kron(one, number)) / 2
    return np.kron(X + Z, one) - np.kron(one, X + Z) + 0.3j * decay, np.eye(4)[0], None


PROBLEMS = {
    "gain": lambda: (X + 1.5j * Z, UP, None),
    "a defective matrix": lambda: (X + 1j * Z, UP, None),
    "a perfectly matched layer": matched_layer,
    "a free wave": lambda: wave(False),
    "a periodic wave": lambda: wave(True),
    "a Liouvillian": liouvillian,
}


@pytest.mark.parametrize("method", ["auto", "magnus", "explicit"])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.mostly_slow
def test_any_square_h_stays_within_tol_of_the_largest_norm(name, method):
    (H, v, mass), times = PROBLEMS[name](), [0.5, 0.0, 3.0, -0.02]
    expected, root = by_expm(H, v, times, mass), np.eye(len(v)) if mass is None else np.linalg.cholesky(mass)
    states = rx.evolve(H, v, times, mass=mass, hermitian=False, tol=1e-9, method=method)
    assert distance(np.asarray(states) @ root, expected @ root) <= 1e-9 * np.linalg.norm(expected @ root, axis=1).max()


@pytest.mark.parametrize("kind", [np.asarray, lambda A: rx.Operator(lambda x: A @ x)])
@pytest.mark.parametrize("loss", [1e-6, 0.1, 300])
def test_a_constant_loss(kind, loss):
    H = X + Z / 3 - 1j * loss * np.diag([0, 1])
    assert distance(rx.evolve(kind(H), UP, [1.0, 8.0]), by_expm(H, UP, [1, 8])) <= 1e-10
    with pytest.raises(ValueError, match="amplify"):
        rx.evolve(kind(H), UP, -1.0)


def test_a_small_loss_beside_a_large_energy_is_kept():
    state = rx.evolve(np.diag([5000, 5000 - 0.02j]).astype(np.complex64), [0.0, 1.0], 50.0)
    assert abs(state[1]) == pytest.approx(np.exp(-1), abs=1e-7)


def test_a_slow_decay_beside_a_fast_one():
    H = X - 1e4j * np.diag([0, 1])
    run, rate = rx.evolution(H, UP, 1e3), 2 / (1e4 + (1e8 - 4) ** 0.5)
    assert run.method == "expm"
    assert distance(run(H, UP), np.exp(-1e3 * rate) / (1 - rate**2) * np.array([1, -1j * rate])) <= 1e-13


def test_an_overflow_is_an_error():
    with pytest.raises(ValueError, match="overflows"):
        rx.evolve(1j * Z, UP, 1e3, hermitian=False)


@pytest.mark.parametrize("size", [64, 300, 301, 302, 1000])
def test_a_mass_that_is_singular_to_rounding_is_refused(size):
    shift = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    K, M = (2 * sparse.eye_array(size) - shift - shift.T) * size / 6.1, sparse.eye_array(size) * 6.1 / size
    with pytest.raises(ValueError, match=r"hermitian=False.*diag\(M, M\)"):
        rx.evolve(
            1j * sparse.block_array([[None, K], [-K, None]]), np.ones(2 * size), 1.0, mass=sparse.block_diag([K, M])
        )


def test_the_message_names_the_way_on():
    for H in (X + 0.3j * Z, matched_layer()[0], rx.Operator(lambda x: (X + 0.3j * Z) @ x)):
        with pytest.raises(ValueError, match="hermitian=False"):
            rx.evolve(H, np.ones(len(getattr(H, "T", X))), 1.0)
    fixed = np.array([[1.0, 0], [1, 4]])
    with pytest.raises(ValueError, match="remove those rows"):
        rx.evolve(fixed, UP, 1.0, mass=fixed)


@pytest.mark.parametrize("method", ["magnus", "explicit"])
@pytest.mark.parametrize("depth", [15, 250])
@pytest.mark.slow
def test_a_state_that_shrinks_and_grows_back_keeps_its_accuracy(method, depth):
    H = rx.Driven(X, (1j * np.eye(2), lambda t: -depth * jnp.sin(t)))
    assert distance(rx.evolve(H, UP, 2 * np.pi, hermitian=False, method=method, tol=1e-9), UP) <= 1e-9


@pytest.mark.slow
def test_its_derivative_does_too():
    def overlap(rate):
        H = rx.Driven(0 * X, (1j * np.eye(2), lambda t: -15 * jnp.sin(t)), (X, lambda t: rate * jnp.cos(20 * t) ** 2))
        return rx.evolve(H, UP, 2 * np.pi, hermitian=False)[1].imag

    assert jax.jit(jax.grad(overlap))(0.0) == pytest.approx(-np.pi, abs=1e-8)


@pytest.mark.parametrize("method", ["magnus", "explicit"])
@pytest.mark.slow
def test_a_state_that_only_decays_is_not_followed_closely_once_it_is_gone(method):
    H0 = 50 * Z - 20j * np.diag([1, 1.2])
    H = rx.Driven(H0, (X, lambda t: 20 * jnp.cos(30 * t)))
    states = rx.evolve(H, UP, [0.2, 30.0], hermitian=False, method=method, max_steps=2000)
    (early,) = by_runge_kutta(lambda t: H0 + 20 * np.cos(30 * t) * X, UP, [0.2])
    assert distance(states, [early, [0, 0]]) <= 1e-10


@pytest.mark.slow
def test_a_state_that_comes_back_from_underflow_is_an_error():
    H = rx.Driven(X, (1j * np.eye(2), lambda t: -400 * jnp.sin(t)))
    with pytest.raises(ValueError, match="out of reach"):
        rx.evolve(H, UP, 2 * np.pi, hermitian=False, method="explicit", tol=1e-9)


@pytest.mark.parametrize("rate", [1e-9, 1e-17])
@pytest.mark.mostly_slow
def test_a_slow_decay_into_a_fast_one_in_every_mode(rate):
    def chain(a):
        H = 1j * (
            a * np.array([[-1, 0, 0], [1, 0, 0], [0, 0, 0]]) + 4000 * np.array([[0, 0, 0], [0, -1, 0], [0, 1, 0]])
        )
        return rx.evolve(H, np.eye(3)[0], 1 / rate, hermitian=False)

    state, change = jax.jit(lambda a: jax.jvp(chain, (a,), (a,)))(rate)
    assert distance([chain(rate), state], [1 / np.e, 0, 1 - 1 / np.e]) <= 1e-10
    assert distance(change, [-1 / np.e, 0, 1 / np.e]) <= 1e-9


def test_a_fast_exchange_does_cost_accuracy_and_says_so():
    H = 4000j * np.array([[-1, 0.3], [1, -0.3]])
    with pytest.warns(RuntimeWarning, match="may reach"):
        rx.evolve(H, UP, 1e9, hermitian=False)
    assert np.isnan(jax.jit(lambda: rx.evolve(H, UP, 1e12, hermitian=False))()).all()
