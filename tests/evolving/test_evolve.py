import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse
from truth import exact_evolution, oscillator, shown

import rexpi_jax as rx

N = 20
METHODS = ("rational", "chebyshev", "eigh")
KINDS = {
    "dense": lambda H: H,
    "tridiagonal": lambda H: rx.Tridiagonal(H.diagonal().real, H.diagonal(1)),
    "scipy": sparse.csr_array,
    "bcoo": lambda H: BCOO.fromdense(H, nse=5 * N),
    "direct": lambda H: rx.Direct(sparse.coo_array(H)),
    "matvec": lambda H: rx.Operator(matvec=lambda x: H @ x),
    "solve": lambda H: rx.Operator(lambda x: H @ x, lambda shift, b: jnp.linalg.solve(H - shift * np.eye(N), b)),
}


def random_problem(seed, tridiagonal):
    """The seed cycles through a full, a degenerate and a nearly empty spectrum, with offsets and scales."""
    rng = np.random.default_rng(seed)
    diagonal, off = rng.uniform(-2, 2, N), rng.uniform(0.2, 1, N - 1) * np.exp(1j * rng.uniform(0, 6, N - 1))
    if seed % 3 == 1:
        diagonal, off = np.resize(diagonal[:2], N), np.resize([off[0], 0], N - 1)
    elif seed % 3 == 2:
        diagonal, off = 1e-9 * diagonal, 1e-9 * off
    H = np.diag(off, 1) + (0 if tridiagonal else np.diag(off[:-4] * (seed % 3 != 1), 5))
    H, scale, offset = H + H.conj().T + np.diag(diagonal), 10.0 ** rng.integers(-6, 7), rng.choice([0, -3, 200])
    v = (rng.standard_normal((N, 3)) + 1j * rng.standard_normal((N, 3))) * [1, 1e-9, 0]
    end = rng.uniform(0.1, 40)
    times = [np.linspace(-end, end, 7), np.array([end, -1.5, 0, end, 1e-11, end * (1 - 1e-16), 0.3])][seed % 2]
    return scale * (H + offset * np.eye(N)), v, times / scale, 10.0 ** rng.uniform(-10.5, -3)


def relative_errors(states, expected, v):
    return np.linalg.norm(states - expected, axis=1).max(axis=0) / np.maximum(np.linalg.norm(v, axis=0), 1e-300)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.mostly_slow
def test_every_method_meets_tol_on_every_kind(kind, method):
    for seed in range(6):
        H, v, times, tol = random_problem(seed, kind == "tridiagonal")
        states = np.asarray(rx.evolve(KINDS[kind](H), v, times, tol=tol, method=method))
        assert relative_errors(states, exact_evolution(H, v, times), v).max() <= tol, seed
        np.testing.assert_allclose(
            np.linalg.norm(states, axis=1) / [1, 1e-9, 1], [[*np.linalg.norm(v / [1, 1e-9, 1], axis=0)]] * 7, rtol=3e-11
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("on_cpu")
@pytest.mark.slow
def test_long_runs_many_times_t0_and_float32(method):
    H, v, _, _ = random_problem(0, True)
    H, v, operator = H / abs(H[0, 1]), v[:, 0], KINDS["tridiagonal"]
    H -= np.eye(N) * H[0, 0]
    times = np.r_[np.random.default_rng(0).uniform(-20, 20, 700), 3000].reshape(-1, 1)
    states = rx.evolve(operator(H), v, times, t0=2.5, method=method)
    assert states.shape == (701, 1, N)
    assert relative_errors(states[:, 0], exact_evolution(H, v, times[:, 0] - 2.5), v) <= 1e-10
    states = rx.evolve(operator(H), v, [3.0, 10], method=method, dtype=jnp.float32)
    assert states.dtype == np.complex64
    assert relative_errors(states, exact_evolution(H, v, [3, 10]), v) <= 1e-4


def by_eigh(H, v, t):
    bands = np.array([np.pad(H.diagonal(-k), (0, k)) for k in range(4)])
    energies, modes = linalg.eig_banded(bands, lower=True)
    return modes @ (np.exp(-1j * t * energies) * (v @ modes))


@pytest.mark.parametrize("points", [3, 7])
@pytest.mark.slow
def test_a_stiff_stencil_gets_the_window_that_its_state_occupies(points):
    H, x = oscillator(1500, points)
    v = np.exp(-((x - 3) ** 2) / 2)
    run = rx.evolution(H, v, 2.0)
    assert run.method == "rational"
    assert np.ptp(shown(run)["spectrum"]) < 200 < H.diagonal().max() / 15
    assert np.linalg.norm(rx.evolve(H, v, 2.0) - by_eigh(H, v, 2.0)) <= 1e-10 * np.linalg.norm(v)


@pytest.mark.parametrize("wavenumber", [11, 14, 25, 150])
@pytest.mark.parametrize("amplitude", [1e-3, 3e-10])
@pytest.mark.slow
def test_a_faint_part_far_outside_is_not_missed(amplitude, wavenumber):
    H, x = oscillator(1500, 3)
    v = np.exp(-((x - 3) ** 2) / 2) + amplitude * np.exp(-(x**2) / 2 + 1j * wavenumber * x)
    state = rx.evolve(H, v, 2.0, method="rational")
    assert np.linalg.norm(state - by_eigh(H, v, 2.0)) <= 1e-10 * np.linalg.norm(v)


def test_auto_steps_aside_where_the_approximant_loses():
    line, x = oscillator(48, 3)
    plane, v = sparse.kronsum(line, line), np.kron(*[np.exp(-(x**2) / 2)] * 2)
    assert rx.evolution(plane, v, 2.0).method == "chebyshev"
    assert rx.evolution(line.toarray(), x, np.arange(200)).method == "eigh"
    expected = np.kron(*[by_eigh(line, np.exp(-(x**2) / 2), 2.0)] * 2)
    assert np.linalg.norm(rx.evolve(plane, v, 2.0) - expected) <= 1e-10 * np.linalg.norm(v)


def test_one_long_row_stays_out_of_the_padded_layout():
    H = sparse.lil_array(oscillator(300, 3)[0] / 100)
    H[0, 1:], H[1:, 0] = 0.1, 0.1
    v = np.cos(np.arange(300))
    state = rx.evolve(H, v, 3.0, method="chebyshev")
    assert np.linalg.norm(state - exact_evolution(H.toarray(), v, [3.0])[0]) <= 1e-10 * np.linalg.norm(v)


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.usefixtures("on_cpu")
def test_new_end_times_compile_at_most_twice(method, compilations):
    H = np.random.default_rng(0).standard_normal((8, 8))
    rx.evolve(H + H.T, np.ones(8), 1.0, method=method)
    assert bool(compilations) == (method in ("rational", "chebyshev")), compilations
    compilations.clear()
    for t in np.linspace(1, 100, 60):
        rx.evolve(H + H.T, np.ones(8), t, method=method)
    assert len(compilations) <= 2, compilations


def test_a_bar_shows_the_progress(capsys):
    rx.evolve(*oscillator(1500, 3), 0.01, method="chebyshev")
    assert not capsys.readouterr().err
    rx.evolve(*oscillator(1500, 3), 0.01, method="chebyshev", progress=True)
    assert "100%" in capsys.readouterr().err


def test_work_beyond_the_limits_is_refused_at_once():
    rough = np.random.default_rng(0).standard_normal(10**5)
    H = rx.Tridiagonal(rough, 1.0)
    with pytest.raises(ValueError, match=r"about \S+ days.*shorter time"):
        rx.evolve(H, rough, 1e10, tol=1e-3)
    with pytest.raises(ValueError, match=r"GB, above the limit.*fewer times"):
        rx.evolve(H, rough, np.linspace(0, 1, 10**6))
    with pytest.raises(ValueError, match="GB, above the limit"):
        rx.evolve(rx.Tridiagonal(np.ones(10**6), 1.0), np.ones(10**6), 1.0, method="eigh")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "taylor"}, "must be one of"), ({"t0": np.nan}, "finite"), ({"tol": 1e-17}, "out of reach")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rx.evolve(np.eye(2), [1, 0], 1.0, **options)


@pytest.mark.parametrize("method", ["auto", "eigh"])
@pytest.mark.slow
def test_the_gradient_in_one_entry_of_a_real_h_or_mass_is_that_of_expm(method):
    H, entry = np.cos(np.outer(np.arange(4), np.arange(4))), np.outer(np.eye(4)[0], np.eye(4)[1])

    def first(H, mass):
        return rx.evolve(H, np.eye(4)[0], 1.0, mass=mass, method=method)[0].real

    slopes = [gradient[0, 1] for gradient in jax.jit(jax.grad(first, (0, 1)))(H, np.eye(4))]
    expected = [linalg.expm_frechet(-1j * H, -1j * change)[1][0, 0].real for change in (entry, -entry @ H)]
    np.testing.assert_allclose(slopes, expected, atol=1e-12)


@pytest.mark.parametrize("start", [17 * 10**17, np.int64(17 * 10**17), 10**20])
def test_whole_times_that_float64_cannot_hold_are_refused(start):
    with pytest.raises(ValueError, match="exact in float64"):
        rx.evolve(np.eye(2), [1, 0], [start + 3], t0=start)


def test_under_a_trace_they_give_nan():
    run = jax.jit(lambda start: rx.evolve(np.eye(2), [1, 0], start + 3, t0=start)[0])
    assert run(10**15) == pytest.approx(np.exp(-3j))
    assert np.isnan(run(17 * 10**17))
