import sys
from functools import partial

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator
from truth import X, Y, distance, exact_evolution, oscillator, run_python

import rexpi_jax as rx
from rexpi_jax.diffrax import Exponential, HamiltonianTerm
from rexpi_jax.linear.kept import kept

pytestmark = pytest.mark.filterwarnings("ignore:Complex dtype support in Diffrax", "ignore::DeprecationWarning")


def integrate(linear, rest, v, times, *, tol=None, dt=None, start=0.0, solver=None, **options):
    terms = linear if rest is None else diffrax.MultiTerm(linear, diffrax.ODETerm(rest))
    control = diffrax.ConstantStepSize() if tol is None else diffrax.PIDController(tol, tol)
    times, options = jnp.asarray(times), {"max_steps": 2**14, "stepsize_controller": control, **options}
    options.setdefault("saveat", diffrax.SaveAt(ts=times))
    return diffrax.diffeqsolve(terms, solver or Exponential(), start, times[-1], dt, jnp.asarray(v), **options)


TRAP, GRID = oscillator(1024, 3)
PACKET = np.exp(-((GRID - 1) ** 2) / 2) / np.pi**0.25 + 0j


def repulsion(t, u, args):
    return -5j * (u.real**2 + u.imag**2) * u


@pytest.mark.slow
def test_order_four_on_a_stiff_problem_between_steps_too():
    """The source makes a chosen function the solution. The largest energy is 7 to 60 times 1/dt."""

    def truth(t):
        return PACKET * jnp.exp(0.5j * GRID * jnp.sin(2 * t))

    def rest(t, u, args):
        state, slope = jax.jvp(truth, (t,), (jnp.ones_like(t),))
        return repulsion(t, u, args) + slope - repulsion(t, state, args) - linear.vf(t, state, args)

    linear, times = HamiltonianTerm(TRAP), np.array([0.3337, 1.0])
    runs = [integrate(linear, rest, PACKET, times, dt=jnp.asarray(1 / steps)).ys for steps in (64, 128, 256, 512)]
    errors = np.linalg.norm(np.array(runs) - np.array([truth(t) for t in times]), axis=2)
    orders = np.log2(errors[:-1] / errors[1:])
    assert (abs(orders.mean(axis=0) - 4) < 0.25).all()
    assert errors[-1].max() < 1e-8


@pytest.mark.slow
def test_a_long_condensate_keeps_its_norm_and_energy():
    states = np.asarray(integrate(HamiltonianTerm(TRAP), repulsion, PACKET, [0.0, 30.0], dt=jnp.asarray(0.002)).ys)
    norms = (abs(states) ** 2).sum(axis=1)
    energies = (states.conj() * (states @ TRAP)).real.sum(axis=1) + 2.5 * (abs(states) ** 4).sum(axis=1)
    assert abs(norms[1] / norms[0] - 1) < 1e-8
    assert abs(energies[1] / energies[0] - 1) < 1e-8


@pytest.mark.slow
def test_a_moving_soliton_and_its_gradient():
    """The parameters are its height and a factor on H, in i u′ = -c/2 u_xx - |u|² u."""
    x, h = np.linspace(-30, 30, 384, endpoint=False, retstep=True)
    energies, speed = (2 * np.pi * np.fft.fftfreq(x.size, h)) ** 2 / 2, 2 * np.pi / 6

    def truth(height, c, t=2.0):
        phase = speed * x + (height**2 - c * speed**2) * t / 2
        return height / jnp.cosh(height / c**0.5 * (x - c * speed * t)) * jnp.exp(1j * phase)

    def found(height, c):
        H = rx.Operator(
            lambda u: jnp.fft.ifft(c * energies * jnp.fft.fft(u)),
            lambda shift, b: jnp.fft.ifft(jnp.fft.fft(b) / (c * energies - shift)),
        )
        attraction = lambda t, u, args: 1j * (u.real**2 + u.imag**2) * u  # noqa: E731
        return integrate(HamiltonianTerm(H), attraction, truth(height, c, 0), [2.0], tol=1e-9).ys[0]

    def slopes(solution):
        def probe(height, c):
            state = solution(height, c)
            return state[200].real, state

        return jax.jit(jax.grad(probe, (0, 1), has_aux=True))(1.0, 1.1)

    (gradient, state), (true_gradient, true_state) = slopes(found), slopes(truth)
    assert abs(state - true_state).max() < 1e-7
    np.testing.assert_allclose(gradient, true_gradient, atol=1e-6)


def swing(frequency, t):
    """x″ + x = cos(frequency · t) from rest."""
    return jnp.stack([jnp.cos(frequency * t) - jnp.cos(t), jnp.sin(t) - frequency * jnp.sin(frequency * t)], -1) / (
        1 - frequency**2
    )


def push(t, y, frequency):
    return jnp.array([0.0, 1.0]) * jnp.cos(frequency * t)


@pytest.mark.parametrize("solver", [Exponential(), diffrax.Tsit5()], ids=["ours", "theirs"])
@pytest.mark.slow
def test_a_forced_oscillator_stays_real_in_both_directions_under_vmap(solver):
    @jax.jit
    @jax.vmap
    def error(frequency, start, end):
        times = jnp.linspace(start, end, 41)
        options = {"tol": 1e-9, "start": start, "args": frequency, "solver": solver}
        states = integrate(HamiltonianTerm(-Y), push, swing(frequency, start), times, **options).ys
        assert states.dtype == float
        return abs(states - swing(frequency, times)).max()

    assert error(np.array([0.3, 7.0, 2.0]), np.array([0.0, 0.0, 5.0]), np.array([10.0, 4.0, -3.0])).max() < 2e-8


@pytest.mark.slow
def test_the_estimate_covers_the_approximant_and_a_dense_solution_is_as_accurate():
    H, v = sparse.diags_array([1.0, np.arange(6.0), 1.0], offsets=[-1, 0, 1], shape=(6, 6)), np.eye(6, 2) + 0j
    run = integrate(HamiltonianTerm(H), None, v, [20.0], tol=1e-9, saveat=diffrax.SaveAt(dense=True), max_steps=256)
    times = np.linspace(0, 20, 31)
    assert abs(jax.vmap(run.evaluate)(times) - exact_evolution(H.toarray(), v, times)).max() < 1e-9


@pytest.mark.slow
def test_a_real_wave_with_a_source_on_a_graded_mesh():
    """M u″ + K u = M f cos 3t by linear elements, against the closed form of each mode."""
    widths = np.diff(np.linspace(0, 1, 62) ** 3)
    K = sparse.diags_array([-1 / widths[1:-1], 1 / widths[:-1] + 1 / widths[1:], -1 / widths[1:-1]], offsets=[-1, 0, 1])
    M = sparse.diags_array([widths[1:-1] / 6, (widths[:-1] + widths[1:]) / 3, widths[1:-1] / 6], offsets=[-1, 0, 1])
    f, times = np.exp(-(((np.cumsum(widths)[:-1] - 0.4) / 0.1) ** 2)), np.array([0.37, 1.0])
    squares, modes = linalg.eigh(K.toarray(), M.toarray())
    truth = (np.cos(3 * times[:, None]) - np.cos(squares**0.5 * times[:, None])) / (squares - 9) * (f @ M @ modes)

    wave = HamiltonianTerm(1j * sparse.block_array([[None, K], [-K, None]]), sparse.block_diag([K, M]))
    run = integrate(wave, lambda t, y, args: np.r_[0 * f, f] * jnp.cos(3 * t), np.zeros(120), times, tol=1e-7)
    assert run.ys.dtype == float
    assert abs(run.ys[:, :60] - truth @ modes.T).max() < 1e-7
    assert run.stats["num_steps"] < squares[-1] ** 0.5 / 100


def test_single_precision_and_terms_in_any_order():
    terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: -y), HamiltonianTerm(X))
    with jax.enable_x64(False):
        state = diffrax.diffeqsolve(terms, Exponential(), 0, 1, 0.05, jnp.array([1, 0], jnp.complex64)).ys[0]
    assert state.dtype == np.complex64
    assert distance(state, np.array([np.cos(1), -1j * np.sin(1)]) / np.e) < 1e-5


def test_a_system_that_is_not_real_never_passes_for_one():
    run = partial(integrate, v=np.ones(2), times=[1.0], dt=0.5)
    with pytest.raises(TypeError, match="-iH is not. Make y0 complex"):
        run(HamiltonianTerm(X), None)
    with pytest.raises(TypeError, match="a term is not. Make y0 complex"):
        run(HamiltonianTerm(Y), lambda t, y, args: 1j * y)
    for kind in (lambda matrix: matrix, lambda matrix: rx.Operator(lambda y: matrix @ y)):
        field = jax.jit(lambda matrix, kind=kind: HamiltonianTerm(kind(matrix)).vf(0, jnp.ones(2), None))
        assert np.isnan(field(X + 0j)).all()
        np.testing.assert_array_equal(field(Y), [-1, 1])


def test_a_term_keeps_a_copy():
    H, mass = X.copy(), np.eye(2)
    term = HamiltonianTerm(H, mass)
    H[:], mass[:] = 0, 2 * mass
    np.testing.assert_allclose(term.vf(0, np.array([1j, 0]), None), [0, 1], atol=1e-14)


def test_bad_terms_and_states_are_named():
    with pytest.raises(TypeError, match="needs one HamiltonianTerm, but it got 0"):
        integrate(diffrax.ODETerm(push), None, np.ones(2), [1.0], dt=0.5, args=1.0)
    with pytest.raises(ValueError, match="v has 3 rows, but H is 2 by 2"):
        HamiltonianTerm(Y).vf(0, np.ones(3), None)
    with pytest.raises(TypeError, match="acts on one array"):
        HamiltonianTerm(Y).vf(0, (1.0, 2.0), None)


@pytest.mark.slow
def test_the_extra_is_imported_late_and_named(monkeypatch):
    run_python("import sys, rexpi_jax; assert 'diffrax' not in sys.modules")
    monkeypatch.setitem(sys.modules, "diffrax", None)
    monkeypatch.delitem(sys.modules, "rexpi_jax.diffrax")
    with pytest.raises(ImportError, match=r"rexpi-jax\[diffrax\]"):
        __import__("rexpi_jax.diffrax")


DECAY = np.array([[-1j]])


@pytest.mark.slow
def test_a_source_whose_zeros_fall_on_all_round_parts_of_a_step_is_seen():
    omega = 120 * np.pi
    run = integrate(
        HamiltonianTerm(DECAY), lambda t, y, _: omega * jnp.sin(omega * t)[None], [0.0], [1.0], tol=1e-8, dt=0.1
    )
    assert run.ys[0, 0] == pytest.approx(omega**2 / (1 + omega**2) * (np.exp(-1) - 1), abs=1e-6)


def test_a_step_that_fails_says_so():
    def source(t, y, args):
        return jnp.sqrt(0.5 - t)[None]

    run = integrate(HamiltonianTerm(DECAY), source, [0.0], [1.0], dt=0.1, throw=False)
    assert run.result == diffrax.RESULTS.nonfinite


def spectral(symbol, matvec=True):
    return rx.Operator(
        (lambda y: jnp.fft.ifft(symbol * jnp.fft.fft(y))) if matvec else None,
        lambda shift, b: jnp.fft.ifft(jnp.fft.fft(b) / (symbol - shift)),
    )


@pytest.mark.slow
def test_a_large_imaginary_part_of_an_operator_does_not_hide_a_small_real_one():
    def run(size, energy, **options):
        symbol = (energy - 1j * np.fft.fftfreq(size, 1 / size) ** 2).astype(np.complex64)
        return integrate(HamiltonianTerm(spectral(symbol)), None, np.ones(size, np.float32), [1.0], dt=0.1, **options)

    with jax.enable_x64(False):
        with pytest.raises(TypeError, match="-iH is not. Make y0 complex"):
            run(512, 2)
        assert run(8192, 2, throw=False).result == diffrax.RESULTS.nonfinite
        np.testing.assert_allclose(run(8192, 0, throw=False).ys, 1, atol=1e-4)


def test_an_operator_with_only_a_solve_serves_our_solver_alone():
    term, v = HamiltonianTerm(spectral(np.array([1.0, -1]), matvec=False)), np.array([1, 0j])
    assert distance(integrate(term, None, v, [1.0], tol=1e-9, dt=0.1).ys, exact_evolution(X, v, [1])) < 1e-9
    with pytest.raises(TypeError, match="needs a matvec"):
        integrate(term, None, v, [1.0], dt=0.1, solver=diffrax.Tsit5())


@pytest.mark.parametrize("mass", [None, np.diag([1.0, 2])], ids=["plain", "with a mass"])
@pytest.mark.slow
def test_a_term_holds_each_entry_once_so_that_an_optimiser_can_update_it(mass):
    def survival(term):
        return integrate(term, None, np.array([1, 0j]), [1.0], dt=0.05, max_steps=20).ys[0, 0].real

    term = HamiltonianTerm(X, mass)
    term = equinox.apply_updates(term, jax.tree.map(lambda slope: -0.1 * slope, equinox.filter_grad(survival)(term)))
    H = 1j * np.asarray(term.vf(0, np.eye(2) + 0j, None))
    assert abs(H - (X if mass is None else np.linalg.solve(mass, X))).max() > 0.01
    assert survival(term) == pytest.approx(linalg.expm(-1j * H)[0, 0].real, abs=1e-9)


def test_the_backward_equation_of_an_adjoint_is_refused_with_the_way_on():
    def survival(v):
        options = {"adjoint": diffrax.BacksolveAdjoint(), "saveat": diffrax.SaveAt(t1=True)}
        return integrate(HamiltonianTerm(-Y), None, v, [1.0], dt=0.01, **options).ys[0, 0]

    with pytest.raises(TypeError, match="backward equation of BacksolveAdjoint"):
        jax.grad(survival)(jnp.ones(2))


def test_the_implicit_adjoint_is_right_for_a_state_of_real_and_imaginary_parts():
    """y′ = -(1 + i) y + a - i |y|² y, whose steady state has r (1 + (1 + r)²) = a² for r = |y|², and Re y = r / a."""

    def steady(a):
        def rest(t, y, a):
            return jnp.array([a, 0]) + (y @ y) * jnp.array([y[1], -y[0]])

        event = diffrax.Event(diffrax.steady_state_event(1e-10, 1e-10))
        options = {"event": event, "adjoint": diffrax.ImplicitAdjoint(), "saveat": diffrax.SaveAt(t1=True), "args": a}
        term = HamiltonianTerm(1j * np.array([[-1, 1], [-1, -1]]))
        return integrate(term, rest, np.zeros(2), [100.0], tol=1e-10, **options).ys[0, 0]

    r = np.roots([1, 2, 2, -1]).real.max()
    assert jax.grad(steady)(1.0) == pytest.approx(2 / (3 * r**2 + 4 * r + 2) - r, abs=1e-6)


RING = rx.Direct(sparse.diags_array([1.0] * 4, offsets=[-63, -1, 1, 63], shape=(64, 64)))


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")  # diffrax fills its indices with infinity
def test_a_dense_solution_of_no_length_gives_the_state():
    v = np.cos(np.arange(64.0)) + 0j
    run = integrate(HamiltonianTerm(RING), None, v, [0.0], tol=1e-8, saveat=diffrax.SaveAt(dense=True), max_steps=8)
    np.testing.assert_allclose(run.evaluate(0.0), v, atol=1e-14)


@pytest.mark.slow
def test_adaptive_steps_do_not_pile_up_factors():
    held = []
    for end in (2.0, 8.0):
        kept.clear()
        integrate(
            HamiltonianTerm(RING), repulsion, np.cos(np.arange(64.0)) + 0j, [end], tol=1e-4
        ).ys.block_until_ready()
        held.append(kept.bytes)
    assert 0 < held[1] <= held[0] < 100 * 16 * 64 * 16


def test_a_gradient_through_a_linear_operator_that_is_not_hermitian_asks_for_its_adjoint():
    lossy = X - 0.5j * np.diag([0, 1])
    term = HamiltonianTerm(LinearOperator((2, 2), matvec=lambda x: lossy @ x, dtype=complex))
    with pytest.raises(Exception, match="Give it an rmatvec"):
        np.asarray(jax.grad(lambda v: term.vf(0, v + 0j, None)[1].real)(jnp.ones(2)))


@pytest.mark.slow
def test_the_longest_step_keeps_a_gradient_right_at_a_zero_amplitude():
    def response(amplitude):
        control = diffrax.PIDController(1e-8, 1e-8, dtmax=0.005)
        source = lambda t, y, _: amplitude * jnp.cos(40 * t)[None]  # noqa: E731
        return integrate(HamiltonianTerm(DECAY), source, [0.0], [1.0], stepsize_controller=control).ys[0, 0]

    assert jax.grad(response)(0.0) == pytest.approx((np.cos(40) + 40 * np.sin(40) - np.exp(-1)) / 1601, abs=1e-7)


@pytest.mark.slow
def test_a_short_first_step_keeps_a_nan_out_of_the_gradient():
    """A long one overshoots to y < 0. The solution is (1 + rate · t / 2)⁻²."""

    def remaining(rate, dt):
        term = HamiltonianTerm(0 * DECAY)
        return integrate(term, lambda t, y, _: -rate * y**1.5, [1.0], [1.0], tol=1e-9, dt=dt).ys[0, 0]

    both = jax.jit(jax.value_and_grad(remaining))
    value, slope = both(10.0, 1.0)
    assert value == pytest.approx(1 / 36, abs=1e-7)
    assert np.isnan(slope)
    assert both(10.0, 1e-3)[1] == pytest.approx(-1 / 216, abs=1e-7)


@pytest.mark.slow
def test_the_derivative_in_an_amplitude_of_zero():
    def chance(b):
        drive = lambda t, u, args: -1j * b * jnp.cos(3 * t) * (X @ u)  # noqa: E731
        linear = HamiltonianTerm(np.diag([0.5, -0.5]) + 0.3 * X)
        return abs(integrate(linear, drive, [1 + 0j, 0], [10.0], tol=1e-8).ys[0, 1]) ** 2

    assert jax.jit(jax.grad(chance))(0.0) == pytest.approx(0.1251805, abs=2e-6)  # as Dopri8 gives
