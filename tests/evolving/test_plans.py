import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse
from truth import exact_evolution, oscillator

import rexpi_jax as rx
from rexpi_jax.evolving.constant import chebyshev

N = 12
METHODS = ("rational", "chebyshev", "eigh")
RNG = np.random.default_rng(0)
V, PROBE = RNG.standard_normal((2, N)) + 1j * RNG.standard_normal((2, N))
DEGENERATE = np.kron(np.eye(N // 2), [[1, 0.5j], [-0.5j, 2]])
DIRECTION = np.diag(RNG.uniform(-1, 1, N)) + 0.3 * (np.eye(N, k=1) + np.eye(N, k=-1))
TIMES = np.array([4.0, 0.0, -1.3, 0.7])
X = np.array([[0.0, 1], [1, 0]])

THREE, FIVE = (np.argwhere(abs(np.arange(N)[:, None] - np.arange(N)) <= width) for width in (1, 2))
KINDS = {
    "dense": lambda H: H,
    "tridiagonal": lambda H: rx.Tridiagonal(H.diagonal(), H.diagonal(1)),
    "three diagonals": lambda H: BCOO((H[*THREE.T], THREE), shape=(N, N)),
    "sparse": lambda H: BCOO((H[*FIVE.T], FIVE), shape=(N, N)),
    "matvec": lambda H: rx.Operator(matvec=lambda x: H @ x),
}


# Only rational steps treat each kind in a way of its own. The others need products, or a dense copy.
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        *((kind, "rational") for kind in KINDS),
        ("sparse", "chebyshev"),
        ("matvec", "chebyshev"),
        ("dense", "eigh"),
        ("tridiagonal", "eigh"),
    ],
)
@pytest.mark.slow
def test_a_plan_is_differentiable_where_eigenvalues_repeat(kind, method):
    run = rx.evolution(KINDS[kind](DEGENERATE + 0.05 * DIRECTION), V, TIMES, method=method)
    assert run.method == method

    def overlap(strength, mix):
        return (run(KINDS[kind](DEGENERATE + strength * DIRECTION), V + mix * V.real) @ PROBE).real.sum()

    pairs = [linalg.expm_frechet(-1j * t * DEGENERATE, -1j * t * DIRECTION) for t in TIMES]
    unitary, frechet = np.sum(pairs, axis=0)
    value, gradient = jax.jit(jax.value_and_grad(overlap, (0, 1)))(0.0, 0.0)
    np.testing.assert_allclose(
        [value, *gradient], (np.array([unitary @ V, frechet @ V, unitary @ V.real]) @ PROBE).real, atol=1e-8
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_plan_runs_under_vmap_and_scan_and_twice_differentiated(method):
    run = rx.evolution(X, [1, 0], 1.5, method=method)

    @jax.jit
    def survival(run, g):
        return jax.lax.scan(lambda v, _: (run(g * X, v), None), jnp.array([1, 0j]), length=2)[0][0].real

    g = np.array([0.9, 1.1])
    np.testing.assert_allclose(jax.vmap(survival, (None, 0))(run, g), np.cos(3 * g), atol=1e-9)
    assert jax.hessian(survival, 1)(run, 0.9) == pytest.approx(-9 * np.cos(2.7), abs=1e-7)


@pytest.mark.slow
def test_bounds_that_miss_an_energy_never_pass(monkeypatch):
    monkeypatch.setattr(chebyshev, "lanczos_bounds", lambda H, v, low, high: (np.float64(-1), np.float64(1)))
    outcomes = set()
    for g in np.geomspace(1, 40, 40):
        result = rx.evolve(rx.Operator(lambda x, g=g: g * x[::-1]), [1, 0], 30.0, method="chebyshev", full_output=True)
        error = np.linalg.norm(result.values - exact_evolution(g * X, [1, 0], [30.0]))
        outcomes.add(rx.RunStatus(int(result.status)).name)
        assert error <= 1e-10 if result.success else np.isnan(error)
    assert outcomes == {"SUCCESS", "OUTSIDE_SPECTRUM"}


@pytest.mark.parametrize("method", ["rational", "chebyshev"])
@pytest.mark.slow
def test_a_plan_takes_more_steps_for_a_wider_h(method):
    run, v = rx.evolution(X, [1, 0], 30.0, method=method), np.array([1, 0])
    both = jax.jit(lambda g: (run(g * X, v), run.error_estimate(g * X, v)))
    for g in np.geomspace(1, 40, 120):
        state, estimate = both(g)
        assert np.linalg.norm(state - exact_evolution(g * X, v, [30.0])) <= estimate + 1e-12 <= 1e-10
    assert jax.grad(lambda g: run(g * X, v)[0].real)(40.0) == pytest.approx(-30 * np.sin(1200), abs=1e-6)


def test_eigh_sees_a_traced_h_that_is_not_hermitian():
    assert np.isnan(jax.jit(lambda g: rx.evolve(X - 1j * g * np.diag([0, 1]), [1, 0], 1.0, method="eigh"))(0.1)).all()


@pytest.mark.usefixtures("on_cpu")
@pytest.mark.slow
def test_under_a_trace_a_miss_of_the_window_costs_steps_only_if_it_matters():
    outside = jax.jit(lambda g: rx.evolve(g * X, [1.0, 0], 10.0, spectrum=(-1, 1)))
    for g in np.linspace(1, 4, 31):
        assert np.linalg.norm(outside(g) - exact_evolution(g * X, [1, 0], [10])) <= 1e-10

    @jax.jit
    def with_a_far_part(amplitude):
        H = rx.Tridiagonal(jnp.array([0.5, 70.0]), 0 * amplitude)
        return rx.evolve(H, jnp.array([1, amplitude]), np.arange(1, 3000), spectrum=(-1, 1), tol=1e-8, full_output=True)

    faint, strong = with_a_far_part(1e-10), with_a_far_part(1e-5)
    np.testing.assert_allclose(faint.values[-1], [np.exp(-0.5j * 2999), 0], atol=1e-8)
    np.testing.assert_allclose(strong.values[-1], np.exp(-2999j * np.array([0.5, 70])) * [1, 1e-5], atol=1e-8)
    assert strong.steps > 10 * faint.steps


@pytest.mark.slow
def test_a_plan_for_a_stationary_state_has_room_for_a_force():
    H, x = oscillator(600, 3)
    diagonal, off = H.diagonal(), H.diagonal(1)
    energies, modes = linalg.eigh_tridiagonal(diagonal, off)
    ground = modes[:, 0]
    run = rx.evolution(rx.Tridiagonal(diagonal, off), ground, 100.0, method="rational")
    assert "method='rational', spectrum=(" in repr(run)
    slope = jax.grad(lambda force: x @ abs(run(rx.Tridiagonal(diagonal - force * x, off), ground)) ** 2)(0.0)
    gaps = energies[1:] - energies[0]
    assert slope == pytest.approx(2 * (x * ground @ modes[:, 1:]) ** 2 @ ((1 - np.cos(100 * gaps)) / gaps), abs=1e-7)


def gradient_memory(loss):
    return jax.jit(jax.grad(loss)).lower(0.1).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.usefixtures("on_cpu")
@pytest.mark.slow
def test_the_gradient_of_a_dense_run_keeps_one_set_of_factors():
    H, W = (A + A.T for A in RNG.standard_normal((2, 200, 200)) / 15)
    times = np.linspace(0, 10, 200)
    for options in ({"spectrum": (-4, 4)}, {}):
        assert gradient_memory(lambda g, o=options: abs(rx.evolve(H + g * W, H[0], times, **o)).sum()) < 30e6


@pytest.mark.parametrize("method", ["rational", "chebyshev"])
@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_the_gradient_of_s_steps_keeps_about_root_s_states(method):
    energies, v = RNG.uniform(-1, 1, 2000), np.ones(2000)

    def states_kept(end):
        run = rx.evolution(rx.Tridiagonal(energies, 1.0), v, end, spectrum=(-3, 3), tol=1e-6, method=method)
        return gradient_memory(lambda g: abs(run(rx.Tridiagonal(g * energies, 1.0), v)).sum()) / (16 * v.size)

    # The longer run has about 10,000 rational steps or 4000 segments, and the shorter one a hundredth.
    assert states_kept(1.2e6) - states_kept(1.2e4) < 300


@pytest.mark.slow
def test_only_direct_and_plans_call_back():
    H = sparse.csr_array(DEGENERATE + 0.1 * (RNG.random((N, N)) < 0.3))
    H = (H + H.T.conj()) / 2  # no order makes it banded
    entries = BCOO.from_scipy_sparse(H)
    step, run = rx.propagator(1.0, (-3, 5)), rx.evolution(H, V, 1.0, method="rational")
    factored = step.factor(H)

    def calls_back(function):
        return "callback" in jax.jit(function).lower(V).as_text()

    assert not calls_back(lambda v: step(H, v) + step(H, V) + factored(v))
    assert not calls_back(lambda v: rx.evolve(H, v, 1.0, method="rational") + rx.evolve(H, V, 1.0, method="rational"))
    assert not calls_back(lambda v: rx.evolve(entries * v[0].real, v, 1.0, spectrum=(-3, 5)))
    assert calls_back(lambda v: step(rx.Direct(H), v))
    assert calls_back(lambda v: run(H, v))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_plan_can_be_sent_to_another_process(method):
    run = pickle.loads(pickle.dumps(rx.evolution(X, [1, 0], 1.5, method=method, mass=2 * np.eye(2))))
    np.testing.assert_allclose(run(X, [1, 0]), [np.cos(0.75), -1j * np.sin(0.75)], atol=1e-10)


def test_a_plan_sees_when_its_own_sparse_h_was_written_to():
    H = sparse.csr_array(DIRECTION)
    run = rx.evolution(H, V, 1.0, method="eigh")
    H.data *= 2
    np.testing.assert_allclose(run(H, V), exact_evolution(DIRECTION, V, [2.0])[0], atol=1e-10)


def test_a_plan_refuses_what_it_cannot_serve():
    with pytest.raises(ValueError, match="no columns"):
        rx.evolution(X, np.zeros((2, 0)), 1.0)
    lossy = rx.evolution(X - 1j * np.eye(2), [1, 0], 1.0)
    with pytest.raises(ValueError, match="for a constant H"):
        lossy(rx.Driven(X, (X, jnp.sin)), [1, 0])
