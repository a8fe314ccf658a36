import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import integrate, linalg, sparse
from truth import oscillator, peer

import rexpi_jax as rx
from rexpi_jax.evolving.adaptive import schemes

X, Z, UP = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1]), np.array([1.0, 0])
RAISE = np.array([[0.0, 1], [0, 0]])


def distance(a, b):
    return np.linalg.norm(np.asarray(a) - b, axis=-1).max()


def by_runge_kutta(H, v, times, **options):
    solution = integrate.solve_ivp(
        lambda t, y: -1j * (H(t) @ y), (0, times[-1]), v + 0j, "DOP853", times, rtol=3e-14, atol=1e-15, **options
    )
    return solution.y.T


def rotating(rabi, splitting=1.3):
    return rx.Driven(
        splitting / 2 * Z,
        (RAISE, lambda t: rabi / 2 * jnp.exp(-1j * t)),
        (RAISE.T, lambda t: rabi / 2 * jnp.exp(1j * t)),
    )


def rabi_state(t, rabi, splitting=1.3, mix=0.0):
    """In the frame that turns with the field, H is constant."""
    rate, v = jnp.hypot(rabi, splitting - 1), UP + mix * UP[::-1]
    turned = jnp.cos(rate * t / 2) * v - 1j * jnp.sin(rate * t / 2) / rate * ((rabi * X + (splitting - 1) * Z) @ v)
    return jnp.exp(-0.5j * t * np.diag(Z)) * turned


@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-11])
def test_a_rotating_field_forwards_and_backwards_from_t0(tol):
    times = np.array([9.0, -4, 2, 2.5, 9])
    states = rx.evolve(rotating(0.7), rabi_state(2.0, 0.7), times, t0=2.0, tol=tol)
    assert distance(states, np.array([rabi_state(t, 0.7) for t in times])) <= tol
    np.testing.assert_allclose(np.linalg.norm(states, axis=1), 1, atol=1e-13, rtol=0)


def test_a_plan_differentiates_in_the_pulse_in_h_and_in_v():
    run = rx.evolution(rotating(0.7), UP, 9.0)
    assert run.method == "magnus"
    at = (0.65, 1.25, 0.1)
    ours = jax.jit(jax.jacrev(lambda *p: run(rotating(*p[:2]), UP + p[2] * UP[::-1]).real, (0, 1, 2)))(*at)
    np.testing.assert_allclose(ours, jax.jacfwd(lambda *p: rabi_state(9.0, *p).real, (0, 1, 2))(*at), atol=1e-9)
    states = jax.jit(jax.vmap(lambda rabi: run(rotating(rabi), UP)))(jnp.array([0.5, 0.8]))
    assert distance(states, np.array([rabi_state(9.0, 0.5), rabi_state(9.0, 0.8)])) < 1e-9


def test_a_plan_that_no_longer_suits_never_passes():
    run = rx.evolution(rotating(0.7), UP, 9.0, tol=1e-8)
    both = jax.jit(lambda rabi: (run(rotating(rabi), UP), run.error_estimate(rotating(rabi), UP)))
    errors = []
    for rabi in np.geomspace(0.7, 200, 30):
        state, estimate = both(rabi)
        errors.append(distance(state, rabi_state(9.0, rabi)))
        assert estimate > 1e-4 if np.isnan(errors[-1]) else errors[-1] <= min(estimate, 1e-3), (rabi, errors, estimate)
    assert np.isnan(errors[-1])
    assert np.nanmax(errors) > 1e-5
    with pytest.raises(ValueError, match="does not suit"):
        run(rotating(200.0), UP)
    with pytest.warns(RuntimeWarning, match="suit no pulse"):
        rx.evolution(rotating(0.0), UP, 9.0)


def test_rosen_zener():
    def pulse(strength):
        return lambda t: 0.3 * Z + strength / 2 / jnp.cosh(t) * X

    def exact(strength):
        return (jnp.sin(np.pi * strength / 2) / np.cosh(0.3 * np.pi)) ** 2

    run = rx.evolution(pulse(0.8), UP, 30.0, t0=-30.0)
    ours = jax.value_and_grad(lambda strength: abs(run(pulse(strength), UP)[1]) ** 2)(0.8)
    np.testing.assert_allclose(ours, jax.value_and_grad(exact)(0.8), atol=1e-9)


def test_a_forced_oscillator_stays_coherent():
    k = np.arange(40)
    number, position = np.diag(k), np.diag(np.sqrt(k[1:]), 1) + np.diag(np.sqrt(k[1:]), -1)

    def H(force):
        return rx.Driven(number, (position, lambda t: force * jnp.cos(t)))

    run = rx.evolution(H(0.4), 1.0 * (k == 0), 7.0)
    assert "solver='tridiagonal'" in repr(run)
    quanta = abs(3.5 + (np.exp(14j) - 1) / 4j) ** 2  # |∫ cos t exp(it)|² for each unit of force²
    ours = jax.value_and_grad(lambda force: k @ abs(run(H(force), 1.0 * (k == 0))) ** 2)(0.4)
    np.testing.assert_allclose(ours, [0.16 * quanta, 0.8 * quanta], atol=1e-8)


@pytest.mark.parametrize("name", ["ONE_EXPONENTIAL", "FOURTH", "FINE_FOURTH", "SIXTH"])
def test_each_scheme_has_its_order(name):
    scheme, errors = getattr(schemes, name), []
    parts = np.random.default_rng(0).standard_normal((3, 4, 4))

    def H(t):
        matrix = parts[0] + np.sin(2 * t) * parts[1] + 1j * np.exp(t) * parts[2]
        return (matrix + matrix.conj().T) / 2

    for count in (16, 32):
        v = np.eye(4)[0]
        for start in np.arange(count) / count:
            for row in schemes.Step(start, start + 1 / count, schemes.Rule(scheme, 3), 0).factors():
                mean, shift = sum(weight * H(t) for t, weight in zip(row[:3], row[3:6], strict=True)), complex(*row[6:])
                v = -v - 2j * shift.imag * np.linalg.solve(mean - shift * np.eye(4), v)
        errors.append(distance(v, by_runge_kutta(H, np.eye(4)[0], [1.0])))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(scheme.order, abs=0.1)


N = 10
KINDS = {
    "dense": lambda A, B, f: rx.Driven(A, (B, f)),
    "mixed": lambda A, B, f: rx.Driven(sparse.csr_array(A), (rx.Tridiagonal(B.diagonal(), B.diagonal(1)), f)),
    "direct": lambda A, B, f: rx.Driven(rx.Direct(sparse.csr_array(A)), (BCOO.fromdense(B), f)),
    "matvec": lambda A, B, f: rx.Driven(rx.Operator(lambda x: A @ x), (B, f)),
    "function of arrays": lambda A, B, f: lambda t: A + f(t) * B,
    "function of BCOO": lambda A, B, f: lambda t: BCOO.fromdense(A, nse=5 * N) + f(t) * BCOO.fromdense(B, nse=3 * N),
    "function of operators": lambda A, B, f: lambda t: rx.Operator(lambda x: A @ x + f(t) * (B @ x)),
    "dynamiqs": lambda A, B, f: peer("dynamiqs").modulated(f, B) + peer("dynamiqs").asqarray(A).assparsedia(),
    "dynamiqs function": lambda A, B, f: peer("dynamiqs").timecallable(
        lambda t: peer("dynamiqs").asqarray(A + f(t) * B)
    ),
}


def random_drive(seed, loss=0.0):
    rng = np.random.default_rng(seed)
    A = np.diag(rng.uniform(-3, 3, N)) + np.diag(rng.uniform(0.2, 1, N - 3) * np.exp(1j * rng.uniform(0, 6)), 3)
    B = np.diag(rng.uniform(-1, 1, N)) + np.diag(rng.uniform(0.2, 1, N - 1), 1)
    size, rate, chirp, phase = rng.uniform(0, 2, 4)

    def f(t, xp=jnp):
        return size * xp.sin(rate * t + chirp * t**2 / 4 + phase)

    A = A + A.conj().T + 50 * (seed % 2) * np.eye(N) - 1j * loss * np.diag(np.arange(N) % 3)
    return A, B + B.T, f, rng.standard_normal(N) / N**0.5


@pytest.mark.parametrize("kind", KINDS)
def test_random_drives_stay_within_tol(kind):
    for seed, tol in list(enumerate([1e-6, 1e-3, 1e-10, 1e-8, 1e-5, 1e-9]))[: 6 if kind == "dense" else 2]:
        A, B, f, v = random_drive(seed, loss=0.2 * (seed % 3 == 1))
        expected = by_runge_kutta(lambda t: A + f(t, np) * B, v, [0.3, 3.0])  # noqa: B023
        assert distance(rx.evolve(KINDS[kind](A, B, f), v, [0.3, 3.0], tol=tol), expected) <= tol * np.linalg.norm(v)


def test_blocks_of_any_size_and_float32():
    block = np.c_[1e200 * UP, 0 * UP, 1e-200 * UP]
    states = np.asarray(rx.evolve(rotating(0.7), block, 9.0)) / [1e200, 1, 1e-200]
    np.testing.assert_allclose(states.T, np.outer([1, 0, 1], rabi_state(9.0, 0.7)), atol=1e-10)
    state = rx.evolve(rotating(0.7), UP, 9.0, dtype=jnp.float32)
    assert state.dtype == np.complex64
    assert distance(state, rabi_state(9.0, 0.7)) < 1e-4


@pytest.mark.parametrize("declared", [True, False])
def test_piecewise_constant_pulses_take_one_step_a_piece(declared):
    edges, heights = np.r_[0, np.sort(np.random.default_rng(1).uniform(0, 40, 9)), 40], np.cos(np.arange(10.0))
    H = rx.Driven(Z, (X, lambda t: jnp.asarray(heights)[jnp.searchsorted(edges[1:-1], t)]))
    run, expected = rx.evolution(H, UP, 40.0, breaks=edges if declared else ()), UP
    for length, height in zip(np.diff(edges), heights, strict=True):
        expected = linalg.expm(-1j * length * (Z + height * X)) @ expected
    assert "steps=10," in repr(run)
    assert distance(run(H, UP), expected) <= 1e-10
    if declared:
        dq = peer("dynamiqs")
        assert distance(rx.evolve(dq.pwc(edges, heights, X) + Z, UP, 40.0), expected) <= 1e-10


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda s: 1.0 * (abs(s) < 0.5), 1.0),
        (lambda s: jnp.exp(-np.pi * s**2), 1.0),
        (lambda s: jnp.maximum(1 - 2 * abs(s), 0), 0.5),
        (lambda s: jnp.sqrt(jnp.maximum(1 - 4 * s**2, 0)), np.pi / 4),
    ],
)
def test_a_pulse_a_thousandth_as_wide_as_the_run_is_not_stepped_over(shape, area):
    for centre in (123.4567, 500.0, 999.0 if area == 0.5 else 871.3):
        state = rx.evolve(rx.Driven(0 * Z, (X, lambda t: shape(t - centre))), UP, 1000.0, tol=1e-9)  # noqa: B023
        assert distance(state, [np.cos(area), -1j * np.sin(area)]) <= 1e-9


def test_a_stiff_grid_needs_few_steps_even_with_a_faint_rough_part():
    H0, x = oscillator(1000, 3)
    H = rx.Driven(H0, (sparse.diags_array(x), lambda t: 0.3 * jnp.sin(t)))
    energies, modes = linalg.eigh_tridiagonal(H0.diagonal(), H0.diagonal(1))
    rough = modes[:, 0] + 3e-10 * modes[:, 700]
    run = rx.evolution(H, rough, 3.0, tol=1e-8)
    assert run._plan.details()["steps"] < 60
    coupling = modes[:, :25].T @ (x[:, None] * modes[:, :25])
    low = by_runge_kutta(lambda t: np.diag(energies[:25]) + 0.3 * np.sin(t) * coupling, np.eye(25)[0], [3.0])[0]
    assert distance(run(H, rough), modes[:, :25] @ low) <= 1e-8


@pytest.mark.parametrize("kind", [np.asarray, lambda A: rx.Operator(lambda x: A @ x)])
@pytest.mark.parametrize("loss", [1e-6, 0.1, 300])
def test_a_constant_loss(kind, loss):
    A, _, _, v = random_drive(0, loss)
    assert distance(rx.evolve(kind(A), v, [1.0, 8.0]), [linalg.expm(-1j * t * A) @ v for t in (1, 8)]) <= 1e-10
    with pytest.raises(ValueError, match="amplify"):
        rx.evolve(kind(A), v, -1.0)


def test_a_small_loss_beside_a_large_energy_is_kept():
    state = rx.evolve(np.diag([5000, 5000 - 0.02j]).astype(np.complex64), [0.0, 1.0], 50.0)
    assert abs(state[1]) == pytest.approx(np.exp(-1), abs=1e-7)


def test_a_loss_that_depends_on_time():
    H = rx.Driven(Z, (np.diag([0.0, 1]), lambda t: -1j * jnp.sin(t) ** 2))
    assert distance(rx.evolve(H, [0, 1], 2.0), [0, np.exp(2j - 1 + np.sin(4) / 4)]) <= 1e-10


def test_the_gradient_of_s_factors_keeps_about_root_s_states():
    def H(force):
        return rx.Driven(rx.Tridiagonal(np.zeros(200), 1.0), (sparse.eye_array(200), lambda t: force * jnp.cos(t)))

    run = rx.evolution(H(1.0), np.ones(200), 100.0, tol=1e-8)
    compiled = jax.jit(jax.grad(lambda force: run(H(force), np.ones(200)).real.sum())).lower(1.0).compile()
    solves = run._plan.details()["solves"]
    steps = run._plan.details()["steps"]
    assert solves > 3000
    # The spot checks keep one state in seven steps, and each factor has a row of 68 bytes.
    assert compiled.memory_analysis().temp_size_in_bytes < 3200 * (3 * solves**0.5 + steps / 2) + 140 * solves


@pytest.mark.parametrize(
    ("H", "options", "message"),
    [
        (lambda: rx.Driven(Z, (X, np.sin)), {}, "cannot trace.*jax.numpy"),
        (lambda: lambda t: Z if t > 0.5 else X, {}, "cannot trace.*one structure"),
        (lambda: peer("qutip").QobjEvo([peer("qutip").sigmaz(), [peer("qutip").sigmax(), lambda t: t]]), {}, "QobjEvo"),
        (lambda: rx.Driven(Z, (X, lambda t: jnp.sqrt(0.5 - t))), {}, r"NaN or infinity at t = 0\.5"),
        (
            lambda: lambda t: BCOO((jnp.ones(1), jnp.full((1, 2), 1 * (t > 0.5))), shape=(2, 2)),
            {},
            r"structure.*t = 0\.5",
        ),
        (lambda: rx.Driven(Z, (RAISE, jnp.sin)), {}, "At t = .*must be Hermitian"),
        (lambda: rx.Driven(Z, (X, lambda t: jnp.exp(1j * t))), {}, "At t = .*must be Hermitian"),
        (lambda: rx.Driven(Z, (rx.Operator(lambda x: RAISE @ x), jnp.sin)), {}, "must be Hermitian"),
        (lambda: rx.Driven(Z, (np.eye(2), lambda t: -1j * t * t)), {"t0": 2.0}, "amplify"),
        (lambda: rx.Driven(Z, (X, jnp.sin)), {"tol": 1e-16}, "out of reach.*as far as t = "),
        (lambda: rx.Driven(Z, (X, lambda t: (t - 0.6123) ** -2)), {"tol": 1e-6}, r"as far as t = 0\.61"),
        (lambda: rx.Driven(Z, (X, lambda t: jnp.ones(2))), {}, "one number"),
        (lambda: rx.Driven(Z, (np.eye(3), jnp.sin)), {}, "H1 is 3 by 3"),
        (lambda: rx.Driven(Z, (jnp.sin, X)), {}, "must be a pair"),
        (lambda: rx.Driven(rx.Operator(solve=lambda shift, b: b), (X, jnp.sin)), {}, "needs a matvec"),
        (lambda: rx.Driven(Z, (X, jnp.sin)), {"method": "eigh"}, "for a constant H"),
        (lambda: rx.Driven(Z, (X, jnp.sin)), {"breaks": [np.nan]}, "finite"),
    ],
)
def test_bad_drives_are_refused_with_their_cause(H, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rx.evolve(H(), UP, 1.0, **options)


def test_a_traced_drive_needs_a_plan():
    with pytest.raises(TypeError, match="Plan on concrete ones"):
        jax.grad(lambda rabi: rx.evolve(rotating(rabi), UP, 1.0)[0].real)(0.5)
