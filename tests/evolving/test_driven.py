from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import interpolate, linalg, sparse
from truth import UP, X, Z, by_runge_kutta, distance, oscillator, peer, shown

import rexpi_jax as rx
from rexpi_jax.evolving.adaptive import explicit, magnus
from rexpi_jax.evolving.adaptive.step import Interval
from rexpi_jax.inputs.generators import as_generator
from rexpi_jax.operators.time_dependent import Layout
from rexpi_jax.shifted.dense_lu import DenseLU

RAISE = np.array([[0.0, 1], [0, 0]])
METHODS = ("magnus", "explicit")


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


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-11])
@pytest.mark.mostly_slow
def test_a_rotating_field_forwards_and_backwards_from_t0(tol, method):
    times = np.array([9.0, -4, 2, 2.5, 9])
    states = rx.evolve(rotating(0.7), rabi_state(2.0, 0.7), times, t0=2.0, tol=tol, method=method)
    assert distance(states, np.array([rabi_state(t, 0.7) for t in times])) <= tol
    np.testing.assert_allclose(np.linalg.norm(states, axis=1), 1, atol=5e-13 if method == "magnus" else tol, rtol=0)


@pytest.mark.slow
def test_a_plan_adapts_its_steps_to_the_pulse_that_it_is_run_on():
    def H(width, centre):
        return rx.Driven(Z / 2, (X, lambda t: jnp.exp(-(((t - centre) / width) ** 2) / 2)))

    run = rx.evolution(H(1.0, 20.0), UP, 40.0)
    chances = [abs(run(H(*pulse), UP)[1]) ** 2 for pulse in ((8.0, 20.0), (1.0, 30.0))]
    np.testing.assert_allclose(chances, [0.006596, 0.063176], atol=1e-6)
    assert 0 < run.error_estimate(H(8.0, 20.0), UP) < 1e-10
    assert run.error_estimate(H(8.0, np.nan), UP) == 2


def test_rosen_zener():
    state = rx.evolve(lambda t: 0.3 * Z + 0.4 / jnp.cosh(t) * X, UP, 30.0, t0=-30.0)
    assert abs(state[1]) == pytest.approx(np.sin(0.4 * np.pi) / np.cosh(0.3 * np.pi), abs=1e-10)


@pytest.mark.parametrize(
    ("methods", "orders"),
    [([magnus.Magnus(0.0, loss, solver=DenseLU) for loss in (0.0, 1e9)], [6, 4]), ([explicit.Explicit()], [8])],
    ids=METHODS,
)
def test_each_scheme_has_its_order(methods, orders):
    parts, v = np.random.default_rng(0).standard_normal((3, 4, 4)), np.eye(4, 1) + 0j

    def H(t, xp=jnp):
        matrix = parts[0] + xp.sin(2 * t) * parts[1] + 1j * xp.exp(t) * parts[2]
        return (matrix + matrix.conj().T) / 2

    @jax.jit
    def in_steps(method, count):
        generator = replace(as_generator(H, v, np.dtype(float), None), layout=Layout(adds_entries=True))

        def step(i, state):
            interval = Interval(i / count, (i + 1) / count, -1.0, 2.0, False, jnp.float64(0.3))
            return method.step(generator, interval, state)

        return jax.lax.fori_loop(0, count, step, v)[:, 0]

    expected = by_runge_kutta(lambda t: H(t, np), v[:, 0], [1.0])
    for method, order in zip(methods, orders, strict=True):
        coarse, fine = (distance(in_steps(method, count), expected) for count in (8, 16))
        assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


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


@pytest.mark.parametrize(
    ("kind", "method"),
    [(kind, "magnus") for kind in ("dense", "direct", "matvec", "function of BCOO")]
    + [(kind, "exponential") for kind in ("mixed", "direct", "matvec")]
    + [(kind, "explicit") for kind in KINDS if kind != "direct"],
)
@pytest.mark.slow
def test_random_drives_stay_within_tol(kind, method):
    for seed, tol in list(enumerate([1e-6, 1e-3, 1e-10, 1e-8, 1e-5, 1e-9]))[: 6 if kind == "dense" else 2]:
        A, B, f, v = random_drive(seed, loss=0.2 * (seed % 3 == 1))
        expected = by_runge_kutta(lambda t: A + f(t, np) * B, v, [0.3, 3.0])  # noqa: B023
        states = rx.evolve(KINDS[kind](A, B, f), v, [0.3, 3.0], tol=tol, method=method)
        assert distance(states, expected) <= tol * np.linalg.norm(v)


@pytest.mark.slow
def test_blocks_of_any_size_and_float32():
    block = np.c_[1e200 * UP, 0 * UP, 1e-200 * UP]
    states = np.asarray(rx.evolve(rotating(0.7), block, 9.0)) / [1e200, 1, 1e-200]
    np.testing.assert_allclose(states.T, np.outer([1, 0, 1], rabi_state(9.0, 0.7)), atol=1e-10)
    state = rx.evolve(rotating(0.7), UP, 9.0, dtype=jnp.float32)
    assert state.dtype == np.complex64
    assert distance(state, rabi_state(9.0, 0.7)) < 1e-4


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.slow
def test_piecewise_constant_pulses_take_one_step_a_piece(declared):
    edges, heights = np.r_[0, np.sort(np.random.default_rng(1).uniform(0, 40, 9)), 40], np.cos(np.arange(10.0))
    H = rx.Driven(Z, (X, lambda t: jnp.asarray(heights)[jnp.searchsorted(edges[1:-1], t)]))
    run, expected = rx.evolution(H, UP, 40.0, breaks=edges if declared else (), method="magnus"), UP
    for length, height in zip(np.diff(edges), heights, strict=True):
        expected = linalg.expm(-1j * length * (Z + height * X)) @ expected
    assert "steps=10," in repr(run)  # and planning gave no warning
    assert distance(run(H, UP), expected) <= 1e-10
    if declared:
        dq = peer("dynamiqs")
        assert distance(rx.evolve(dq.pwc(edges, heights, X) + Z, UP, 40.0), expected) <= 1e-10


def pulses(centres, width, shape):
    """Of height 1: a box, a bell, a triangle or a half ellipse. All share a program."""

    def amplitude(t):
        s = (t - np.resize(centres, 3)) / width
        shapes = [
            abs(s) < 0.5,
            jnp.exp(-np.pi * s**2),
            jnp.maximum(1 - 2 * abs(s), 0),
            jnp.maximum(1 - 4 * s**2, 0) ** 0.5,
        ]
        return np.eye(4)[shape] @ jnp.stack(shapes) @ (1.0 * (np.arange(3) < len(centres)))

    return amplitude


AREAS = [1.0, 1.0, 0.5, np.pi / 4]


@pytest.mark.parametrize("shape", range(4))
@pytest.mark.mostly_slow
def test_a_pulse_a_ten_thousandth_as_wide_as_the_run_is_not_stepped_over(shape):
    for centre in (3.0, 1234.567, 5000.0, 8713.1, 9996.0):
        state = rx.evolve(rx.Driven(0 * Z, (X, pulses([centre], 1.0, shape))), UP, 1e4, tol=1e-9)
        assert distance(state, [np.cos(AREAS[shape]), -1j * np.sin(AREAS[shape])]) <= 1e-9


@pytest.mark.parametrize("centres", [[20.0, 1_000_040], [20.0, 500_030, 1_000_040]])
@pytest.mark.slow
def test_echoes_around_a_long_wait(centres):
    state = rx.evolve(rx.Driven(0 * Z, (np.pi / 80 * X, pulses(centres, 20.0, 0))), UP, 1_000_060.0, tol=1e-9)
    angle = len(centres) * np.pi / 4
    assert distance(state, [np.cos(angle), -1j * np.sin(angle)]) <= 1e-9


@pytest.mark.slow
def test_it_warns_if_it_sees_no_change_unless_there_are_breaks():
    H = rx.Driven(0 * Z, (1e3 * X, lambda t: 1.0 * (abs(t % 2e4 - 1234.567) < 5e-4)))
    with pytest.warns(RuntimeWarning, match="No change.*breaks"):
        rx.evolve(H, UP, 1e4)
    state = rx.evolve(H, UP, 1e4, breaks=[1234.5665, 1234.5675])
    assert distance(state, [np.cos(1), -1j * np.sin(1)]) <= 1e-9


@pytest.mark.parametrize(("width", "delay"), [(0.01, 0.0), (0.001, 0.0), (0.002, 0.4)])
@pytest.mark.slow
def test_a_train_of_kicks(width, delay):
    H = rx.Driven(Z, (X, lambda t: jnp.where((t - delay) % 1 < width, 0.5 / width, 0)))
    before, kick, after = (linalg.expm(-1j * A) for A in (delay * Z, width * Z + X / 2, (1 - width - delay) * Z))
    expected = np.linalg.matrix_power(after @ kick @ before, 100) @ UP
    for tol in (1e-6, 1e-9):
        assert distance(rx.evolve(H, UP, 100.0, tol=tol), expected) <= tol


@pytest.mark.slow
def test_a_stiff_grid_needs_few_steps_even_with_a_faint_rough_part():
    H0, x = oscillator(1000, 3)
    H = rx.Driven(H0, (sparse.diags_array(x), lambda t: 0.3 * jnp.sin(t)))
    energies, modes = linalg.eigh_tridiagonal(H0.diagonal(), H0.diagonal(1))
    rough = modes[:, 0] + 3e-10 * modes[:, 700]
    run = rx.evolution(H, rough, 3.0, tol=1e-8)
    assert run.method == "magnus"
    assert shown(run)["steps"] < 60
    coupling = modes[:, :25].T @ (x[:, None] * modes[:, :25])
    low = by_runge_kutta(lambda t: np.diag(energies[:25]) + 0.3 * np.sin(t) * coupling, np.eye(25)[0], [3.0])[0]
    assert distance(run(H, rough), modes[:, :25] @ low) <= 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_twenty_thousand_outputs_are_interpolated_within_tol(method):
    times = np.random.default_rng(0).permutation(np.linspace(-10, 30, 20_001))
    expected = np.asarray(jax.vmap(rabi_state, (0, None))(times, 0.7))
    for tol in (1e-5, 1e-10):
        # A step for each output would outrun `max_steps`.
        states = rx.evolve(rotating(0.7), UP, times, tol=tol, method=method, max_steps=1500, breaks=[1.5])
        assert distance(states, expected) <= tol


@pytest.mark.slow
def test_a_loss_that_depends_on_time():
    H = rx.Driven(Z, (np.diag([0.0, 1]), lambda t: -1j * jnp.sin(t) ** 2))
    assert distance(rx.evolve(H, [0, 1], 2.0), [0, np.exp(2j - 1 + np.sin(4) / 4)]) <= 1e-10


@pytest.mark.slow
def test_a_stiff_loss_does_not_hold_magnus_steps_back():
    H = X - 1e4j * np.diag([0, 1])
    run = rx.evolution(rx.Driven(H, (np.eye(2), jnp.cos)), UP, 50.0, tol=1e-8)
    assert shown(run)["steps"] < 2000
    assert (
        distance(run(rx.Driven(H, (np.eye(2), jnp.cos)), UP), np.exp(-1j * np.sin(50)) * linalg.expm(-50j * H) @ UP)
        < 1e-8
    )


def test_a_large_offset_costs_nothing():
    state = rx.evolve(rx.Driven(2.0**27 * np.eye(2), (X, lambda t: 2 * t)), UP, 1.0)
    assert distance(state, np.exp(-1j * 2.0**27) * np.array([np.cos(1), -1j * np.sin(1)])) <= 1e-10


@pytest.mark.slow
def test_a_list_in_the_style_of_qutip():
    qutip, area = peer("qutip"), 1.5
    x, ket = qutip.sigmax(), qutip.basis(2, 0)
    for H in (
        [x / 2, [x, lambda t: 2 * t]],
        [[x, lambda t, args: 2 * t], x / 4, x / 4],
        [[X, lambda t: 3 * t]],
        [x, x / 2],
        [x, [x, 0.5]],
        [x, [x, jnp.asarray(0.5)]],
        [[x, 0.5], [x, lambda t, rate=2: rate * t]],
    ):
        assert distance(rx.evolve(H, ket, 1.0)[:, 0], [np.cos(area), -1j * np.sin(area)]) <= 1e-10


@pytest.mark.parametrize(
    ("H", "options", "message"),
    [
        (lambda: rx.Driven(Z, (X, np.sin)), {}, "cannot trace.*jax.numpy"),
        (lambda: lambda t: Z if t > 0.5 else X, {}, "cannot trace.*one structure"),
        (lambda: peer("qutip").QobjEvo([peer("qutip").sigmaz(), [peer("qutip").sigmax(), lambda t: t]]), {}, "QobjEvo"),
        (lambda: rx.Driven(Z, (X, lambda t: jnp.sqrt(0.5 - t))), {}, r"NaN or infinity at t = 0\.5"),
        (lambda: rx.Driven(Z, (X, interpolate.CubicSpline([0, 1], [0, 1]))), {}, r"Sampled\(times, values, order=3"),
        (lambda: [Z, [X, lambda t, args: args["w"] * t]], {}, r"lambda t: f\(t, \{'w': value\}\)"),
        (lambda: [Z, [X, lambda t, w: w * t]], {}, r"lambda t: f\(t, w=...\)"),
        (lambda: [Z, [X, np.ones(5)]], {}, r"Sampled\(times, values\)"),
        (lambda: [Z, [X, "sin(t)"]], {}, "for a string, a function"),
        (lambda: rx.Driven(Z, (X, jnp.sin)), {"max_steps": 3}, r"as far as t = 0\.\d+ in max_steps = 3"),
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
@pytest.mark.mostly_slow
def test_bad_drives_are_refused_with_their_cause(H, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rx.evolve(H(), UP, 1.0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["explicit", "magnus"])
def test_the_estimate_counts_the_rounding_of_times_far_from_zero(method):
    def run(t0, dtype):
        H = rx.Driven(Z, (X, lambda t: jnp.cos(t / 1000)))
        return rx.evolve(H, [1, 0], t0 + 5.3, t0=t0, dtype=dtype, method=method, full_output=True)

    near, far = run(10.0, np.float32), run(4000.1, np.float32)
    assert near.status == rx.RunStatus.SUCCESS
    assert far.status == rx.RunStatus.ROUNDING
    assert np.linalg.norm(far.values - np.asarray(run(4000.1, np.float64).values)) < far.error < 1e-3


@pytest.mark.slow
def test_a_traced_start_far_from_zero_ends_and_reports_its_rounding():
    run = jax.jit(lambda t0: rx.evolve(rx.Driven(Z, (X, jnp.sin)), [1, 0], t0 + 1, t0=t0, full_output=True))
    assert run(0.5).status == rx.RunStatus.SUCCESS
    result, (sine, cosine) = run(1e7), (np.sin(1e7), np.cos(1e7))
    truth = rx.evolve(rx.Driven(Z, (X, lambda t: sine * jnp.cos(t) + cosine * jnp.sin(t))), [1, 0], 1.0)
    assert result.status == rx.RunStatus.ROUNDING
    assert np.linalg.norm(result.values - truth) < result.error < 1e-7


@pytest.mark.slow
def test_a_function_may_return_an_operator_with_its_own_solve():
    energies = np.array([1.0, 2.0])

    def H(t):
        return rx.Operator(lambda x: (1 + t) * energies * x, lambda shift, b: b / ((1 + t) * energies - shift))

    np.testing.assert_allclose(rx.evolve(H, [1, 1], 1.0), np.exp(-1.5j * energies), atol=2e-10)


@pytest.mark.slow
def test_a_function_that_seems_constant_on_both_sides_of_the_start_warns():
    with pytest.warns(RuntimeWarning, match="No change was seen"):
        rx.evolve(lambda t: X * jnp.where(jnp.sin(t) > 2, 2.0, 1.0), [1, 0], [-1.0, 1.0])
