"""`evolve` under `jit`, `vmap` and derivatives, with no plan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse
from truth import UP, X, Y, Z, by_runge_kutta, distance, exact_evolution, oscillator

import rexpi_jax as rx

END = 5.0


def pulse(p, t, xp=jnp):
    """Five slices, a bell, a wave and a box, from 13 parameters. The box begins at 1 and ends at the last of them."""
    slices, (height, centre, width, wave, rate, phase, box, edge) = p[:5], p[5:]
    bell = height * xp.exp(-(((t - centre) / width) ** 2) / 2)
    level = xp.asarray(slices)[xp.minimum(xp.floor(t), 4).astype(int)] + xp.where((t > 1) & (t < edge), box, 0)
    return level + bell, wave * xp.sin(rate * t + phase)


def pulsed(p):
    return rx.Driven(Z, (X, lambda t: pulse(p, t)[0]), (Y, lambda t: pulse(p, t)[1]))


def state_by_scipy(p):
    def H(t):
        x, y = pulse(p, t, np)
        return Z + x * X + y * Y

    return by_runge_kutta(H, UP, [END], [1, 2, 3, 4, p[12], *(p[6] + p[7] * np.array([-8, 0, 8]))])[0]


def drawn(seed):
    """Each part is there or exactly 0, and the bell may be narrow."""
    rng = np.random.default_rng(seed)
    slices, height, wave, box = rng.integers(2, size=4) * (seed > 0)
    width = 10 ** rng.uniform(-2.5, 0)
    bell = height * rng.uniform(0.2, 1) / width, rng.uniform(1, 4), width
    waves = wave * rng.uniform(0.5, 2), rng.uniform(1, 12), rng.uniform(0, 6)
    return np.r_[slices * rng.integers(-1, 2, 5), bell, waves, box * 0.7, rng.uniform(1.2, 4.8)]


@pytest.mark.parametrize("method", ["magnus", "explicit"])
@pytest.mark.slow
def test_random_pulses_and_their_gradients_in_one_batch(method):
    tol, batch = 1e-8, np.array([drawn(seed) for seed in range(8)])
    equal_slices = np.r_[0, 1, 1, 1, 0, 0, 2, 1, 0, 2, 0, 0, 2.5]
    zero_wave = np.r_[np.zeros(5), 0, 2, 1, 0, 2, 0, 1, 4]
    hopeless = [np.r_[np.nan, equal_slices[1:]], np.r_[1e13, equal_slices[1:]]]

    def chance(p):
        state = rx.evolve(pulsed(p), UP, END, breaks=p[12:], tol=tol, method=method)
        return abs(state[1]) ** 2 + state[0].real * (p[9] != 2), state

    gradients, states = jax.jit(jax.vmap(jax.grad(chance, has_aux=True)))(
        np.r_[batch, [equal_slices, zero_wave], hopeless]
    )
    assert np.isnan(gradients[10:]).all()
    assert np.isnan(states[10:]).all()
    np.testing.assert_allclose(
        gradients[8, :5], [-0.30346474, 0.70437755, -0.15497679, 0.70437755, -0.30346474], atol=1e-7
    )
    assert gradients[9, 8] == pytest.approx(-0.493815, abs=1e-6)
    for p, state, gradient in zip(batch, states, gradients, strict=False):
        assert distance(state, state_by_scipy(p)) <= tol
        direction = np.random.default_rng(0).standard_normal(13) * np.where(np.isin(np.arange(13), [6, 7]), p[7], 1)
        ends = [state_by_scipy(p + step * direction) for step in (1e-5, -1e-5)]
        slope = -np.diff([abs(end[1]) ** 2 + end[0].real for end in ends])[0] / 2e-5
        assert gradient @ direction == pytest.approx(slope, abs=100 * tol * np.linalg.norm(gradient * direction) + 1e-8)


@pytest.mark.slow
def test_a_plan_on_no_pulse_runs_on_any_and_a_hopeless_member_spoils_only_itself():
    batch = np.array([drawn(seed) for seed in range(8, 14)] + [np.r_[1e13, drawn(0)[1:]]])
    run = rx.evolution(pulsed(drawn(0)), UP, END)
    states = jax.jit(jax.vmap(lambda p: run(pulsed(p), UP)))(batch)
    assert np.isnan(states[-1]).all()
    assert distance(states[:-1], [state_by_scipy(p) for p in batch[:-1]]) <= 1e-10


@pytest.mark.slow
def test_derivatives_in_the_times_the_start_and_a_break_to_second_order():
    def ours(p):
        strength, start, edge, *times = p
        H = rx.Driven(0 * Z, (X, lambda t: strength * jnp.where(t < edge, t, 1.0)))
        return rx.evolve(H, UP, times, t0=start, breaks=[edge], tol=1e-9)[:, 1].imag

    def exact(p, ahead):
        strength, start, edge, *times = p
        areas = [edge**2 / 2 + t - edge if is_ahead else t**2 / 2 for t, is_ahead in zip(times, ahead, strict=True)]
        return -jnp.sin(strength * (jnp.array(areas) - start**2 / 2))

    def with_derivatives(function):
        def first(p, *rest):
            slopes = jax.jacfwd(function)(p, *rest)
            return slopes, slopes

        return jax.jacfwd(first, has_aux=True)

    derivatives = jax.jit(with_derivatives(ours))
    # The outputs lie at the start, at the break, twice at one time, and behind the start.
    for p in ([0.8, 0.5, 1.7, 0.5, 1.7, 3.0, 3.0, -1.0], [0.0, 0.5, 1.7, 1.0, 2.0, 3.0, 0.1, 0.2]):
        expected = with_derivatives(exact)(np.array(p), np.array(p[3:]) > p[2])
        for found, wanted in zip(derivatives(np.array(p)), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_a_stiff_forced_oscillator_with_its_gradients_in_about_root_s_states():
    H0, x = oscillator(1000, 3)
    energies, modes = linalg.eigh_tridiagonal(H0.diagonal(), H0.diagonal(1), select="i", select_range=(0, 19))
    position = modes.T @ (x[:, None] * modes)

    def ours(force, stretch):
        H = rx.Driven(
            rx.Tridiagonal(H0.diagonal() + stretch * x**2, H0.diagonal(1)),
            (sparse.diags_array(x), lambda t: force * jnp.sin(t)),
        )
        return rx.evolve(H, modes[:, 0], 3.0, tol=1e-8, observe=[sparse.diags_array(x + x**2)])[0].real

    def exact(force, stretch):
        square = modes.T @ (x[:, None] ** 2 * modes)
        (state,) = by_runge_kutta(
            lambda t: np.diag(energies) + stretch * square + force * np.sin(t) * position, np.eye(20)[0], [3.0]
        )
        return (state.conj() @ (position + square) @ state).real

    gradient = jax.jit(jax.grad(ours, (0, 1))).lower(0.0, 0.0).compile()
    for at in np.array([[0.0, 0.0], [0.3, 0.05]]):
        slopes = [(exact(*at + step) - exact(*at - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(gradient(*at.tolist()), slopes, atol=1e-6)
    assert gradient.memory_analysis().temp_size_in_bytes < 16 * x.size * 6 * 2**7  # it has room for 2¹⁴ steps


@pytest.mark.slow
def test_more_steps_than_there_is_room_for_give_nan():
    def survival(end):
        return rx.evolve(rx.Driven(Z, (X, jnp.sin)), UP, end, max_steps=50)[0].real

    values = jax.jit(jax.vmap(survival))(np.array([1.0, 100.0]))
    assert values[0] == pytest.approx(by_runge_kutta(lambda t: Z + np.sin(t) * X, UP, [1.0])[0, 0].real, abs=1e-10)
    assert np.isnan(values[1])


CHAIN = sparse.diags_array([1.0, np.linspace(-1, 1, 600), 1.0], offsets=[-1, 0, 1], shape=(600, 600), format="csr")
LARGE = {
    "tridiagonal": lambda g: rx.Tridiagonal(g * CHAIN.diagonal(), g),
    "sparse": lambda g: g * BCOO.from_scipy_sparse(CHAIN),
    "only a solve": lambda g: rx.Operator(
        solve=lambda shift, b: jax.lax.linalg.tridiagonal_solve(
            g * np.r_[0j, np.ones(599)], g * CHAIN.diagonal() - shift, g * np.r_[np.ones(599), 0j], b[:, None]
        )[:, 0]
    ),
}


@pytest.mark.parametrize("kind", LARGE)
@pytest.mark.slow
def test_a_large_traced_h_needs_no_spectrum_and_takes_traced_times(kind):
    v, times = 1.0 * (np.arange(600) == 300), np.array([0.0, 4.0, -1.0])
    states = jax.jit(lambda g, times: rx.evolve(LARGE[kind](g), v, times))(0.5, times)
    assert distance(states, exact_evolution(0.5 * CHAIN.toarray(), v, times)) <= 1e-10


@pytest.mark.parametrize("size", [2, 40])
@pytest.mark.slow
def test_the_gradient_in_a_loss_and_in_time_is_right_with_and_without_one(size):
    hopping, rates, v = np.eye(size, k=1) + np.eye(size, k=-1), np.diag(np.arange(size) % 2), np.eye(size)[0]

    def survival(evolved, g, t):
        return (abs(evolved(hopping - 1j * g * rates, t)) ** 2).sum()

    ours = jax.jit(jax.grad(lambda g, t: survival(lambda H, t: rx.evolve(H, v, t), g, t), (0, 1)))
    for at in np.array([[0.0, 3.0], [0.4, 3.0]]):
        values = [
            [survival(lambda H, t: linalg.expm(-1j * t * H) @ v, *at + sign * step) for sign in (1, -1)]
            for step in 1e-5 * np.eye(2)
        ]
        np.testing.assert_allclose(ours(*at), -np.diff(values)[:, 0] / 2e-5, atol=1e-7)
    assert np.isnan(ours(-0.4, 3.0)).all()  # gain needs hermitian=False


@pytest.mark.slow
def test_a_second_derivative_at_a_matrix_of_zeros():
    assert jax.jit(jax.hessian(lambda g: rx.evolve(g * X, UP, 1.5)[0].real))(0.0) == pytest.approx(-2.25, abs=1e-10)


@pytest.mark.slow
def test_the_series_takes_a_traced_h_and_traced_times_of_any_size():
    def with_change(g, times):
        return jax.jvp(lambda *p: rx.evolve(p[0] * X, UP, p[1], method="chebyshev"), (g, times), (g + 1, 2 * times))

    run = jax.jit(with_change)
    for g, end in ((1.0, 2000.0), (0.0, 3.0), (1e-20, 1.0), (5.0, 0.0), (1.0, 1e-100)):
        times = end * np.array([1, -0.3, 1e-3, 0, 1])
        (states, change), rate = run(g, times), ((3 * g + 1) * times)[:, None]
        assert distance(states, np.c_[np.cos(g * times), -1j * np.sin(g * times)]) <= 1e-10
        assert distance(change, -rate * np.c_[np.sin(g * times), 1j * np.cos(g * times)]) <= 1e-10 * abs(rate).max()


@pytest.mark.slow
def test_an_operator_that_turns_out_to_have_a_loss_or_a_gain():
    losses, v = 1.0 * (np.arange(600) > 302), 1.0 * (np.arange(600) == 300)

    def run(g, rate):
        H = rx.Operator(lambda y: g * (jnp.pad(y[1:], (0, 1)) + jnp.pad(y[:-1], (1, 0))) - 1j * rate * losses * y)
        return rx.evolve(H, v, 4.0, full_output=True)

    run, hopping = jax.jit(jax.vmap(run)), np.eye(600, k=1) + np.eye(600, k=-1)
    hermitian, lossy = run(np.array([1.0, np.nan]), np.zeros(2)), run(np.ones(2), np.array([0.5, -0.5]))
    assert [*hermitian.status, *lossy.status] == [
        rx.RunStatus[name] for name in ("SUCCESS", "NOT_FINITE", "SUCCESS", "NOT_HERMITIAN")
    ]
    assert hermitian.steps[0] == 1 < lossy.steps[0]
    for result, rate in ((hermitian, 0), (lossy, 0.5)):
        expected = sparse.linalg.expm_multiply(sparse.csr_array(-4j * hopping - 4 * rate * np.diag(losses)), v)
        assert distance(result.values[0], expected) <= 1e-10


@pytest.mark.parametrize("kinds", ["tridiagonal", "sparse", "dense", "operator"])
def test_numbers_as_amplitudes_make_a_constant_h(kinds):
    first, second = np.diag([1.0, 2, 4]), np.eye(3, k=1) + np.eye(3, k=-1)
    term = {
        "tridiagonal": rx.Tridiagonal(np.zeros(3), 1.0),
        "sparse": sparse.csr_array(second),
        "dense": second,
        "operator": rx.Operator(lambda y: second @ y),
    }[kinds]

    def H(g, *others):
        return rx.Driven(rx.Tridiagonal(first.diagonal(), 0), (term, g), *others)

    (expected,) = exact_evolution(first + 0.7 * second, [1, 0, 0], [2.0])
    assert distance(rx.evolve(H(0.7 + 0j), [1, 0, 0], 2.0, method="eigh"), expected) <= 1e-12
    assert distance(jax.jit(lambda H: rx.evolve(H, [1, 0, 0], 2.0, method="eigh"))(H(0.7)), expected) <= 1e-12
    if kinds == "dense":
        assert distance(rx.evolve(H(0.5, (second, rx.Sampled([0.0], [0.2], 0))), [1, 0, 0], 2.0), expected) <= 1e-10
        with pytest.raises(ValueError, match="amplitude 1 must be finite"):
            rx.evolve(H(np.nan), [1, 0, 0], 2.0)


def test_a_plan_refuses_traced_times():
    with pytest.raises(TypeError, match="Call evolve itself"):
        jax.jit(lambda t: rx.evolution(X, UP, t)(X, UP))(1.0)


@pytest.mark.slow
def test_breaks_keep_the_steps_short_for_a_term_that_only_a_second_derivative_sees():
    def survival(b):
        H = rx.Driven(X, (X, lambda t: (b * jnp.cos(200 * t)) ** 2))
        return rx.evolve(H, UP, 10.0, breaks=np.arange(0, 10, 0.005))[0].real

    area = 5 + np.sin(4000) / 800
    assert jax.jit(jax.jacfwd(jax.jacfwd(survival)))(0.0) == pytest.approx(-2 * area * np.sin(10), abs=1e-7)
