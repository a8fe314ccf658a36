"""The rational steps find their window on the device, whatever is traced."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse
from truth import distance, oscillator, quickly, shown

import rexpi_jax as rx
from rexpi_jax.linear import sparse_lu
from rexpi_jax.operators.band import Band
from rexpi_jax.propagation import table, within
from rexpi_jax.shifted.banded_lu import BandedLU

H, GRID = oscillator(1024, 3)
DIAGONAL, OFF = H.diagonal(), H.diagonal(1)
PACKET = np.exp(-((GRID - 2) ** 2) / 2) / 8.7


@cache
def modes():
    return linalg.eigh_tridiagonal(DIAGONAL, OFF)


def exact(v, times):
    energies, vectors = modes()
    return (np.exp(-1j * np.multiply.outer(times, energies)) * (v @ vectors)) @ vectors.T


def test_the_states_within_a_step_are_as_accurate_as_the_step_and_bounded_outside():
    omega = table.entry(24, 1e-15).omega
    energies, fractions = omega * np.r_[np.linspace(-1, 1, 301), np.geomspace(1, 1e4, 99)], np.linspace(0, 1, 17)
    diagonal = BandedLU(Band.of_three(0 * energies[1:], energies, 0 * energies[1:]))

    def states(block):
        return within.states_within(diagonal, 24, jnp.ones(()), block, jnp.asarray(fractions))[1][..., 0]

    found = np.asarray(quickly(states)(np.ones((400, 1), complex)))
    assert abs(found - np.exp(-1j * np.outer(fractions, energies)))[:, :301].max() < 5e-13
    assert abs(found).max() < 2


@pytest.mark.parametrize("amplitude", [0, 1e-9, 1e-4])
@pytest.mark.slow
def test_a_state_outside_a_given_window_costs_time_and_not_accuracy(amplitude):
    ground = modes()[1][:, 0]
    v, run = ground * (1 + amplitude * np.exp(20j * GRID)), rx.evolution(H, ground, 1.0, method="rational")
    results = [
        run(H, v, full_output=True),
        jax.jit(lambda v: rx.evolve(H, v, 1.0, spectrum=(0, 20), method="rational", full_output=True))(v),
    ]
    for result in results:
        assert distance(result.values, exact(v, 1.0)) <= 2 * result.error + 1e-12 <= 2e-10
    assert amplitude < 1e-4 or results[1].steps > 4


@pytest.mark.slow
def test_a_traced_state_gets_the_window_of_its_own_energies():
    run = jax.jit(jax.vmap(lambda v: rx.evolve(H, v, [2.0, 0.3, -1.0], full_output=True)))
    states = np.array([PACKET, PACKET * np.exp(1j * GRID), np.nan * PACKET])
    result = run(states)
    assert result.status.tolist() == [rx.RunStatus.SUCCESS] * 2 + [rx.RunStatus.NOT_FINITE]
    assert distance(result.values[:2], [exact(v, [2.0, 0.3, -1.0]) for v in states[:2]]) <= 1e-10
    assert result.steps[0] < 10  # the whole spectrum would take a hundred
    rough = np.eye(1024)[[300, 500, 700]] + 0j
    assert distance(run(rough).values, [exact(v, [2.0, 0.3, -1.0]) for v in rough]) <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("observe", [None, lambda t, v: v])
def test_every_entry_of_a_gradient_in_a_stiff_state_is_right(observe):
    times = np.array([0.4, 1.0])

    def entries(v):
        return rx.evolve(H, v, times, observe=observe, method="rational", tol=1e-9)[:, 600].real.sum()

    rough, expected = np.cos(np.arange(1024.0) ** 2), exact(np.eye(1024)[600], times).real.sum(axis=0)
    assert distance(jax.jit(jax.grad(entries))(PACKET), expected) <= 3e-8
    assert jax.jit(lambda v: jax.jvp(entries, (v,), (rough,))[1])(PACKET) == pytest.approx(expected @ rough, abs=1e-6)


@pytest.mark.slow
def test_a_hessian_in_the_state():
    weights = GRID**2 / 100

    def spread(mix):
        return weights @ abs(rx.evolve(H, PACKET * (1 + mix * GRID), 1.0, method="rational")) ** 2

    expected = 2 * weights @ abs(exact(PACKET * GRID, 1.0)) ** 2
    for second in (jax.hessian(spread), jax.grad(jax.grad(spread))):
        assert quickly(second)(0.1) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_traced_times_and_a_traced_h_need_no_spectrum():
    def states(stretch, start, times):
        return rx.evolve(rx.Tridiagonal(stretch * DIAGONAL, stretch * OFF), PACKET, times, t0=start, method="rational")

    def with_change(start, times):
        return jax.jvp(states, (1.0, start, times), (1.0, 0.5, np.ones(4)))

    run = jax.jit(with_change)
    for start, times in ((0.5, np.array([3.0, 0.5, -1.0, 3.0])), (0.0, np.zeros(4)), (0.0, 1e-12 * np.arange(4))):
        found, change = run(start, times)
        assert distance(found, exact(PACKET, times - start)) <= 1e-10
        assert distance(change, -1j * (times - start + 0.5)[:, None] * exact(H @ PACKET, times - start)) <= 1e-6


@pytest.mark.slow
def test_outputs_within_a_step_take_no_solves_and_factors_repeat(monkeypatch):
    stencil, x = oscillator(600, 5)
    v, times, calls = np.exp(-((x - 1) ** 2) / 2), np.sort(np.random.default_rng(0).uniform(0, 2, 500)), []
    factored, solved = sparse_lu._factored, sparse_lu.Solve.__call__
    monkeypatch.setattr(sparse_lu, "_factored", lambda *given: calls.append("factor") or factored(*given))
    monkeypatch.setattr(sparse_lu.Solve, "__call__", lambda *given: calls.append("solve") or solved(*given))
    states = rx.evolve(rx.Direct(stencil), v, times, method="rational")
    energies, vectors = np.linalg.eigh(stencil.toarray())
    assert distance(
        states, (np.exp(-1j * np.outer(times, energies)) * (v @ vectors)) @ vectors.T
    ) <= 1e-10 * np.linalg.norm(v)
    factors, solves = calls.count("factor"), calls.count("solve")
    calls.clear()
    rx.evolve(rx.Direct(stencil), v, times[9::10], method="rational")
    assert 0 < factors <= calls.count("factor") < 150
    assert solves < min(3 * calls.count("solve"), times.size)


@pytest.mark.slow
def test_the_search_goes_straight_to_a_faint_far_part(monkeypatch):
    stencil, shifts, factored = oscillator(600, 5)[0], [], sparse_lu._factored
    monkeypatch.setattr(sparse_lu, "_factored", lambda *given: shifts.append(given[-1]) or factored(*given))
    energies, vectors = np.linalg.eigh(stencil.toarray())
    run = rx.evolution(rx.Direct(stencil), vectors[:, 0], 0.1, spectrum=(0, 1), method="rational")
    shifts.clear()
    weights = np.eye(600)[0] + 1e-6 * np.eye(600)[500]
    assert distance(run(rx.Direct(stencil), vectors @ weights), vectors @ (np.exp(-0.1j * energies) * weights)) <= 1e-10
    windows = len(shifts) / (2 * shown(run)["degree"] + 2)  # two degrees and the filter
    assert 1 <= windows <= 4  # a fixed growth of 1.5 would try nine


@pytest.mark.slow
def test_the_search_leaves_out_a_far_part_that_is_just_faint_enough():
    energies, v = np.r_[0, np.geomspace(1, 3e3, 62), 2e4], np.eye(64)[0]
    v[[51, 63]] = 0.474e-12, 0.1191e-12
    H = rx.Tridiagonal(energies, 0)
    result = jax.jit(lambda v: rx.evolve(H, v, 5.0, method="rational", tol=1e-12, full_output=True))(v)
    assert result.status == rx.RunStatus.SUCCESS
    assert result.steps < 100  # the whole spectrum takes 900, and their rounding misses tol
    assert distance(result.values, np.exp(-5j * energies) * v) <= 1e-12


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_a_run_in_float32_keeps_its_times_in_float64(x64):
    H, start, times = rx.Tridiagonal(np.array([4096.0, 4096]), 1.0), 1e6, 1e6 + np.array([0.3337, 1.1, 2.0001])
    with jax.enable_x64(x64):
        states = rx.evolve(H, [1, 0], times, t0=start, method="rational", dtype=np.float32)
    elapsed = (times - start)[:, None]
    assert distance(states, np.exp(-4096j * elapsed) * np.c_[np.cos(elapsed), -1j * np.sin(elapsed)]) <= 1e-4


def test_days_of_work_that_only_the_device_can_see_are_a_status():
    run = rx.evolution(rx.Tridiagonal(np.zeros(2), 1.0), [1, 0], 1.0, method="rational")
    assert run(rx.Tridiagonal(np.zeros(2), 1e15), [1, 0], full_output=True).status == rx.RunStatus.TOO_LONG
    with pytest.raises(ValueError, match="would take days"):
        run(rx.Tridiagonal(np.zeros(2), 1e15), [1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("observe", [None, lambda t, v: v])
def test_a_loss_with_many_outputs_and_its_gradient(observe):
    stencil, x = oscillator(600, 3)
    lossy = stencil - sparse.diags_array(x**2 / 2 + 1j * np.maximum(abs(x) - 6, 0) ** 2)
    times, step = np.linspace(0, 3, 101), linalg.expm(-0.03j * lossy.toarray())

    def packet(k, xp=jnp):
        return xp.exp(-(x**2) / 2 + 1j * k * x) / 6.6

    def by_expm(v):
        return np.array([v := step @ v if t else v for t in times])

    def survival(k):
        states = rx.evolve(lossy, packet(k), times, tol=1e-8, observe=observe)
        return (abs(states) ** 2).mean(axis=0).sum(), states

    slope, states = jax.jit(jax.grad(survival, has_aux=True))(3.0)
    expected, change = by_expm(packet(3, np)), by_expm(1j * x * packet(3, np))
    assert distance([states, rx.evolve(lossy, packet(3, np), times, tol=1e-8)], expected) <= 1e-8
    assert slope == pytest.approx(2 * (expected.conj() * change).real.mean(axis=0).sum(), abs=1e-7)


def drawn(seed):
    """Each kind of H meets each thing that is traced. The transformation, a faint far part and the times are drawn."""
    rng = np.random.default_rng(seed)
    return (
        ["tridiagonal", "sparse", "direct", "solve", "mass"][seed % 5],
        ["v", "H", "times"][seed % 3],
        rng.choice(["jit", "vmap", "grad"]),
        rng.choice([0, 1e-10, 1e-6, 1e-2]) * np.exp(1j * rng.uniform(10, 60) * GRID),
        [np.array([1.0]), np.linspace(0, 1, 5), rng.uniform(-1, 1, 40)][rng.integers(3)],
    )


def of_kind(kind, scale):
    if kind == "solve":
        bands = np.r_[0j, OFF], DIAGONAL, np.r_[OFF, 0j]

        def solve(shift, b):
            return jax.lax.linalg.tridiagonal_solve(
                scale * bands[0], scale * bands[1] - shift, scale * bands[2], b[:, None]
            )[:, 0]

        return rx.Operator(solve=solve), {"spectrum": (0, 10)}
    if kind in ("sparse", "direct"):
        entries = BCOO.from_scipy_sparse(H) * scale
        # With traced values a sparse H has iterative solves, which are far too slow for this stiffness.
        return entries if kind == "sparse" and isinstance(scale, float) else rx.Direct(entries), {}
    mass = 3.0 if kind == "mass" else 1.0
    options = {"mass": rx.Tridiagonal(np.full(1024, mass), 0)} if kind == "mass" else {}
    return rx.Tridiagonal(mass * scale * DIAGONAL, mass * scale * OFF), options


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.slow
def test_any_kind_with_anything_traced_under_any_transformation(seed):
    kind, traced, transformation, faint, times = drawn(seed)
    v = PACKET * (1 + faint)

    def states(p):
        H, options = of_kind(kind, p if traced == "H" else 1.0)
        given = p * v if traced == "v" else v, p * times if traced == "times" else times
        return rx.evolve(H, *given, tol=1e-8, method="rational", **options)

    expected = exact(v, times)
    if transformation == "grad":
        slope = jax.jit(jax.grad(lambda p: (states(p) @ PACKET).real.mean()))(1.0)
        change = expected if traced == "v" else -1j * times[:, None] * exact(H @ v, times)
        assert slope == pytest.approx((change @ PACKET).real.mean(), abs=1e-6)
    else:
        found = jax.jit(states)(1.0) if transformation == "jit" else jax.jit(jax.vmap(states))(np.array([0.5, 1]))[1]
        assert distance(found, expected) <= 1e-8


@pytest.mark.slow
def test_a_member_that_gives_up_leaves_the_others_with_steps_that_were_checked():
    def run(energy, amplitude):
        def states(stretch):
            H, v = (
                rx.Tridiagonal(stretch * jnp.append(np.linspace(0, 1, 99), energy), 0),
                jnp.append(np.eye(99)[3], amplitude),
            )
            result = rx.evolve(H, v, 1.0, method="rational", tol=1e-8, full_output=True)
            return result.values, result.status

        return jax.jvp(states, (1.0,), (1.0,), has_aux=True)

    states, _, status = jax.jit(jax.vmap(run))(np.array([1e3, 1e13]), np.array([1e-4, 1e-5]))
    assert status.tolist() == [rx.RunStatus.SUCCESS, rx.RunStatus.TOO_LONG]
    assert states[0, -1] == pytest.approx(1e-4 * np.exp(-1e3j), abs=1e-8)


@pytest.mark.slow
def test_an_eigenstate_at_a_traced_time_of_0():
    run = jax.jit(lambda v, t: jax.jvp(lambda t: rx.evolve(H, v, t, method="rational"), (t,), (1.0,)))
    for energy, mode in zip(modes()[0][[0, 50, -1]], modes()[1].T[[0, 50, -1]], strict=True):
        state, change = run(mode, 0.0)
        assert distance([state, 1j * change / energy], mode) <= 1e-9


@pytest.mark.slow
def test_a_traced_h_with_gain_is_no_success():
    def run(gain):
        return rx.evolve(
            rx.Tridiagonal(DIAGONAL + 1j * gain, OFF), PACKET, 1.0, spectrum=(0, 30), full_output=True
        ).status

    assert quickly(jax.vmap(run))(np.array([0, 1e-3])).tolist() == [rx.RunStatus.SUCCESS, rx.RunStatus.NOT_HERMITIAN]


@pytest.mark.slow
def test_every_entry_of_a_transmissions_gradient_in_the_potential_is_right():
    def transmission(diagonal):
        return (abs(rx.evolve(rx.Tridiagonal(diagonal, OFF), PACKET, 1.0, tol=1e-8)) ** 2 * (GRID > 1)).sum()

    (energies, vectors), gaps = modes(), np.subtract.outer(*[modes()[0]] * 2)
    divided = -1j * np.exp(-0.5j * np.add.outer(energies, energies)) * np.sinc(gaps / (2 * np.pi))
    weights = np.outer((exact(PACKET, 1.0).conj() * (GRID > 1)) @ vectors, PACKET @ vectors)
    expected = 2 * ((vectors @ (divided * weights)) * vectors).sum(axis=1).real
    assert distance(jax.jit(jax.grad(transmission))(DIAGONAL), expected) <= 1e-4 * np.linalg.norm(expected)


@pytest.mark.slow
def test_a_second_derivative_in_time_sees_a_part_that_is_fainter_than_tol():
    x, h = np.linspace(-10, 10, 600, retstep=True)
    H = rx.Tridiagonal(1 / h**2 + x**2 / 2, -0.5 / h**2)
    energies, modes = np.linalg.eigh(H @ np.eye(600))
    v = np.exp(-((x - 1) ** 2) / 2) + 1e-7 * modes[:, -1]
    curvature = jax.jacfwd(jax.jacfwd(lambda t: rx.evolve(H, v, t, method="rational", tol=1e-6)))
    expected = modes @ (-(energies**2) * np.exp(-0.5j * energies) * (modes.T @ v))
    assert np.linalg.norm(jax.jit(curvature)(0.5) - expected) < 1e-4  # of which the faint part is 0.3
