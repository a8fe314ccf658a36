import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import integrate, linalg, sparse
from truth import shown

import rexpi_jax as rx


def elements(nodes):
    """The stiffness and the mass of linear elements, with both ends fixed."""
    h = np.diff(nodes)
    stiffness = sparse.diags_array([-1 / h[1:-1], 1 / h[1:] + 1 / h[:-1], -1 / h[1:-1]], offsets=[-1, 0, 1])
    mass = sparse.diags_array([h[1:-1] / 6, (h[1:] + h[:-1]) / 3, h[1:-1] / 6], offsets=[-1, 0, 1])
    return sparse.csr_array(stiffness), sparse.csr_array(mass)


K, M = (matrix.toarray() for matrix in elements(12 * np.linspace(0, 1, 16) ** 1.2))
V = np.cos(np.arange(14.0)) + 0.5j
SHUFFLE = np.random.default_rng(0).permutation(14)
KINDS = {
    "dense": np.asarray,
    "tridiagonal": lambda A: rx.Tridiagonal(A.diagonal(), A.diagonal(1)),
    "sparse": lambda A: rx.Direct(sparse.csr_array(A)),
}


def mass_norm(x, mass=M):
    x = np.atleast_2d(x)
    return np.sqrt((x.conj() * (mass @ x.T).T).sum(axis=1).real).max()


def problem(kind):
    order = SHUFFLE if kind == "sparse" else np.arange(14)
    return K[order][:, order], M[order][:, order]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_method_and_a_step_take_a_mass(kind):
    (H, mass), times = problem(kind), [2.0, -0.3]
    expected = np.array([linalg.expm(-1j * t * np.linalg.solve(mass, H)) @ V for t in times])
    for method in ("auto", "rational", "chebyshev"):
        states = rx.evolve(KINDS[kind](H), V, times, mass=KINDS[kind](mass), method=method)
        assert mass_norm(states - expected, mass) <= 1e-10 * mass_norm(V, mass)
    step, options = rx.propagator(0.3, (0, 50)), {"t": -0.3, "mass": KINDS[kind](mass)}
    for state in (step(KINDS[kind](H), V, **options), step.factor(KINDS[kind](H), **options)(V)):
        assert mass_norm(state - expected[1], mass) <= 1e-10 * mass_norm(V, mass)
    assert 0 < step.error_estimate(KINDS[kind](H), V, **options) < 1e-10 * mass_norm(V, mass)


@pytest.mark.parametrize("method", ["rational", "chebyshev", "eigh"])
@pytest.mark.slow
def test_a_plan_with_a_mass_differentiates(method):
    run = rx.evolution(KINDS["tridiagonal"](K), V, 1.0, mass=sparse.csr_array(M), method=method)
    slope = jax.jacfwd(lambda g: run(KINDS["tridiagonal"](g * K), V))(1.0)
    generator = -1j * np.linalg.solve(M, K)
    assert mass_norm(slope - generator @ linalg.expm(generator) @ V) < 1e-7


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_drive_takes_a_mass(kind):
    (H0, mass), force = problem(kind), np.diag(np.linspace(-1, 1, 14))
    inverse = np.linalg.inv(mass)
    expected = integrate.solve_ivp(
        lambda t, y: -1j * inverse @ (H0 @ y + np.sin(t) * force @ y), (0, 0.5), V, "DOP853", rtol=1e-12, atol=1e-13
    ).y[:, -1]
    H = rx.Driven(KINDS[kind](H0), (force, jnp.sin))
    state = rx.evolve(H, V, 0.5, mass=KINDS[kind](mass), tol=1e-7)
    assert mass_norm(state - expected, mass) <= 1e-7 * mass_norm(V, mass)
    assert mass_norm(state, mass) == pytest.approx(mass_norm(V, mass), rel=1e-13)


@pytest.mark.slow
def test_a_standing_wave_takes_few_solves():
    nodes = np.linspace(0, np.pi, 301)
    stiffness, mass = elements(nodes)
    H = BCOO.from_scipy_sparse(1j * sparse.block_array([[None, stiffness], [-stiffness, None]]))
    energy, shape = sparse.block_diag([stiffness, mass]), np.sin(3 * nodes[1:-1])
    frequency = np.sqrt((shape @ stiffness @ shape) / (shape @ mass @ shape))
    v = np.r_[shape, 0 * shape]
    run = rx.evolution(H, v, 20.0, mass=energy, method="rational", tol=1e-9)
    assert shown(run)["solves"] < 600

    def exact(speed):
        phase = 20 * frequency * speed
        return jnp.r_[jnp.cos(phase) * shape, -frequency * jnp.sin(phase) * shape]

    state = run(H, v)
    assert mass_norm(state - exact(1.0), energy) <= 1e-9 * mass_norm(v, energy)
    assert mass_norm(run(H, 1j * v) - 1j * exact(1.0), energy) <= 1e-9 * mass_norm(v, energy)
    slope = jax.grad(lambda speed: run(H * speed, v).real @ v)(1.01)
    assert slope == pytest.approx(float(jax.grad(lambda speed: exact(speed) @ v)(1.01)), rel=1e-7)


@pytest.mark.slow
def test_a_plan_for_a_real_system_differentiates_towards_a_complex_one():
    Y, Z = np.array([[0, -1j], [1j, 0]]), np.array([1.0, -1])
    run = rx.evolution(rx.Tridiagonal(0 * Z, -1j), [1, 0], 2.0, method="rational")
    state, slope = jax.jvp(lambda g: run(rx.Tridiagonal(g * Z, -1j), [1, 0]), (0.0,), (1.0,))
    unitary, frechet = linalg.expm_frechet(-2j * Y, -2j * np.diag(Z))
    np.testing.assert_allclose([state, slope], [unitary[:, 0], frechet[:, 0]], atol=1e-9)


@pytest.mark.parametrize(
    ("mass", "message"),
    [
        (M - 0.5 * np.eye(14), "positive definite"),
        (sparse.csr_array(K - 0.5 * np.eye(14)), "positive definite"),
        (rx.Tridiagonal(np.arange(14.0), 0.0), "positive definite"),
        (np.triu(M), "mass must be Hermitian"),
        (M[1:, 1:], "mass is 13 by 13"),
    ],
)
def test_a_bad_mass_is_refused(mass, message):
    with pytest.raises(ValueError, match=message):
        rx.evolve(K, V, 1.0, mass=mass)
