import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import (
    LEVELS,
    OMEGAS,
    REFERENCE,
    TABLE_2,
    dense_error,
    evaluate,
    exponential,
    needs_long_double,
    random_problems,
    run_python,
)

import rexpi_jax as rx
from rexpi_jax.solver import dispatch

X = np.linspace(-1, 1, 2001)


@pytest.mark.parametrize("n", [32, 256])
@pytest.mark.slow
def test_table_2(n):
    solution = rx.solve(n, OMEGAS[n])
    assert solution.success.all()
    assert (abs(solution.error - TABLE_2[n]) <= 0.005 * LEVELS + 2e-14).all()


@needs_long_double
@pytest.mark.slow
def test_one_entry_of_table_2_is_printed_too_high():
    assert dense_error(rx.solve(256, OMEGAS[256])[5], per_gap=20) < 1.0045e-10


@pytest.mark.slow
def test_reference_errors_lie_in_the_bracket():
    solution = rx.solve(REFERENCE["n"], REFERENCE["omega"])
    assert solution.success.all()
    assert (solution.lower_bound - 1e-14 <= REFERENCE["error"]).all()
    assert (REFERENCE["error"] <= solution.error + 1e-14).all()


@needs_long_double
@pytest.mark.parametrize(
    ("low", "high", "count", "checked"), [(0, 32, 1024, 300), (33, 256, 256, 30), (900, 1024, 15, 6)]
)
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.slow
def test_random_problems_succeed_with_a_true_certificate(low, high, count, checked, tol):
    solution = jax.device_get(rx.solve(*random_problems(low, low, high, count), tol=tol, max_degree=high))
    assert solution.success.all()
    assert solution.steps.max() <= 6
    converged = solution.status == rx.Status.CONVERGED
    assert (solution.delta[converged] <= tol * (1 + 1e-9)).all()
    assert (solution.error - solution.lower_bound)[~converged].max(initial=0) <= 5e-14
    for one in solution[:checked]:
        assert abs(dense_error(one) - one.error) <= tol / 10 * one.error + 3e-14


@needs_long_double
@pytest.mark.slow
def test_nearly_every_small_problem_takes_one_pass():
    rng = np.random.default_rng(0)
    n = rng.integers(0, 65, 1024)
    above_rounding = np.asarray(rx.estimate_frequency(n, 10 ** rng.uniform(-14, 0, n.size)))
    anywhere = rng.random(n.size) * np.asarray(rx.estimate_frequency(n, 1.0))
    for omega in (above_rounding, anywhere):
        solution = rx.solve(n, omega)
        assert solution.success.all()
        assert np.mean(solution.steps == 1) >= 0.99


@pytest.mark.slow
def test_one_pass_serves_traced_degrees_on_both_sides_of_the_table():
    n, error = (grid.ravel() for grid in np.meshgrid([1, 7, 63, 64, 65, 77, 141, 256], [1e-7, 1e-4, 0.05, 0.9]))
    solution = jax.jit(lambda n, omega: rx.solve(n, omega, max_degree=256))(n, rx.estimate_frequency(n, error))
    assert (solution.status == rx.Status.CONVERGED).all()
    assert (solution.steps == 1).all()


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_high_degrees_take_linear_memory_and_meet_their_rounding_floor():
    n = 16384
    omega = np.asarray(rx.estimate_frequency(n, [1e-6, 1e-20]))
    solutions = [jax.device_get(rx.solve(n, w, tol=1e-3)) for w in omega]
    assert [int(one.status) for one in solutions] == [rx.Status.CONVERGED, rx.Status.ROUNDOFF]
    assert abs(solutions[0].error / 1e-6 - 1) < 0.01
    floor = 5e-14 * (n / 1024) ** 0.5
    for one in solutions:
        x = one.extrema[np.r_[:40, 40:n:200]]
        errors = abs(evaluate(one.approximant, x) - exponential(float(one.omega), x))
        assert one.lower_bound - floor <= errors.min() <= errors.max() <= one.error + floor
        np.testing.assert_allclose(one.approximant(1j * x), evaluate(one.approximant, x).astype(complex), atol=floor)
    assert solutions[1].error <= floor
    for refused in (one.approximant.poles, lambda: rx.assess(one.approximant), lambda: rx.aaa(n, 1.0)):
        with pytest.raises(ValueError, match="8192"):
            refused()
    with pytest.raises(ValueError, match="second derivative.*8192"):
        jax.jit(jax.hessian(lambda omega: rx.solve(n, omega).error)).trace(omega[0])

    def everything(omega):
        solution = rx.solve(65536, omega)
        return solution, solution.approximant(1j * X)

    slopes = jax.jit(lambda omega: jax.jvp(everything, (omega,), (1.0,))).lower(2e5).compile()
    assert slopes.memory_analysis().temp_size_in_bytes < 3e8


@pytest.mark.slow
def test_every_small_degree_succeeds_at_the_edge():
    n = np.arange(256)
    solution = rx.solve(n, (n + 1) * np.pi - 0.01, max_degree=256)
    assert (solution.status == rx.Status.CONVERGED).all()
    np.testing.assert_allclose(2 - solution.error, 2.5e-5, rtol=0.1)


@needs_long_double
@pytest.mark.slow
def test_the_status_is_honest_beyond_the_edge():
    n = np.array([1, 2, 7, 32])[:, None]
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        solution = jax.device_get(rx.solve(n, (n + 1) * np.pi - np.array([1e-3, 1e-5, 1e-9, 1e-12])))
    assert (solution.error > 1.999999).all()
    for one in solution[solution.success]:
        assert dense_error(one) <= one.error + 1e-7 < 2 + 1e-7


def test_nodes_interpolate_and_extrema_equioscillate():
    solution = rx.solve(32, 84.16)
    points = np.insert(np.asarray(solution.extrema), np.arange(1, 66), solution.nodes)
    assert (np.diff(points) > 0).all()
    assert (points[0], points[-1]) == (-1, 1)
    phase = np.asarray(solution.approximant.phase_error(points))
    np.testing.assert_allclose(phase[1::2], 0, atol=2e-14)
    np.testing.assert_allclose(phase[::2], (-1) ** np.arange(66) * 2 * np.arcsin(solution.error / 2), rtol=1e-6)


def test_degree_zero_and_special_frequencies():
    omegas = np.array([1.0, -3.0, 0.0, 1e-300, 1e-9, 0.5, 84.16, -84.16])
    solution = rx.solve([0, 0, 32, 32, 32, 32, 32, 32], omegas)
    assert solution.success.all()
    np.testing.assert_allclose(solution.error[:3], [2 * np.sin(0.5), 2 * np.sin(1.5), 0], rtol=1e-14)
    values = np.asarray(solution.approximant(1j * X))
    assert abs(values - np.exp(1j * omegas[:, None] * X))[2:6].max() < 5e-14
    np.testing.assert_allclose(values[-1], values[-2, ::-1], atol=1e-13)


def test_a_trivial_problem_names_the_degree_needed():
    with pytest.warns(RuntimeWarning, match="TRIVIAL.*needs degree 63") as caught:
        solution = rx.solve(32, [33 * np.pi * 1.929, -1e300, 84.16])
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert solution.status.tolist() == [rx.Status.TRIVIAL, rx.Status.TRIVIAL, rx.Status.CONVERGED]
    assert solution.error[:2].tolist() == [2, 2]
    np.testing.assert_allclose(solution.approximant(1j * X)[:2], 1, atol=1e-15)


@needs_long_double
@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.slow
def test_max_steps_reports_the_true_error(steps):
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        solution = rx.solve(32, OMEGAS[32][:5], start="blend", max_steps=steps)
    assert not solution.success.any()
    np.testing.assert_allclose([dense_error(one, 40) for one in jax.device_get(solution)], solution.error, rtol=1e-6)


@pytest.mark.parametrize(
    ("strategy", "start", "most"),
    [
        ("newton", "blend", 15),
        ("combined", "blend", 30),
        ("maehly", "prolate", 10),
        ("brasil", "prolate", 900),
        ("franke", "prolate", 900),
    ],
)
@pytest.mark.slow
def test_every_strategy_finds_the_same_answer(strategy, start, most):
    solution = rx.solve(32, OMEGAS[32], strategy=strategy, start=start, tol=1e-5, max_steps=most)
    assert solution.success.all()
    np.testing.assert_allclose(solution.error, rx.solve(32, OMEGAS[32]).error, rtol=1e-5, atol=5e-14)


@pytest.mark.slow
def test_restarts_from_earlier_nodes():
    n, omega = np.array([5, 32, 20]), np.array([10.03, 84.16, 1.0])
    first = rx.solve(n, omega, tol=1e-9)
    assert rx.solve(n, omega, start=first.nodes).steps.tolist() == [1, 1, 1]
    np.testing.assert_allclose(rx.solve(n, omega + 1, start=first.nodes).error, rx.solve(n, omega + 1).error, rtol=1e-6)
    assert rx.solve(32, [84.0, 85.0], start=first.nodes[1]).success.all()


@pytest.mark.parametrize("workers", [2, 3, 16])
@pytest.mark.slow
def test_a_batch_is_the_same_on_any_number_of_cores(workers, monkeypatch):
    monkeypatch.setattr(dispatch, "worker_count", lambda *_: workers)
    for count in (0, 2, 16, 31):
        omega = np.linspace(70, 100, count)
        solution = rx.solve(32, omega)
        np.testing.assert_array_equal(solution.omega, omega)
        np.testing.assert_allclose(solution.error, rx.estimate_error(32, omega), rtol=0.01)


@pytest.mark.slow
def test_a_result_does_not_depend_on_its_neighbours():
    n, omega = random_problems(1, 0, 32, 1024)
    together = rx.solve(n, omega)
    for i in range(8):
        alone = rx.solve(n[i], omega[i], max_degree=32)
        np.testing.assert_allclose(alone.error, together.error[i], rtol=1e-6, atol=1e-14)
        assert np.isnan(together.nodes[i]).tolist() == (np.arange(65) > 2 * n[i]).tolist()


@pytest.mark.slow
def test_bad_traced_input_spoils_only_its_own_problem():
    degree, omega = np.full(5000, 4.0), np.linspace(1, 15, 5000)
    omega[[17, 4999]], degree[[3, 4, 5]] = (np.nan, np.inf), (-1, 2.5, 6)
    solution = jax.jit(jax.vmap(lambda n, w: rx.solve(n, w, max_degree=5)))(degree, omega)
    bad = np.isin(np.arange(5000), [3, 4, 5, 17, 4999])
    assert (solution.status[bad] == rx.Status.INVALID).all()
    assert np.isnan(solution.error[bad]).all()
    assert np.isnan(solution.approximant(0.5j)[bad]).all()
    assert solution.success[~bad].all()
    np.testing.assert_allclose(solution.error[~bad], rx.estimate_error(4, omega[~bad]), rtol=0.01)


@pytest.mark.slow
def test_scan_with_a_traced_degree_and_traced_restarts():
    def step(nodes, omega):
        solution = rx.solve(jnp.int32(5) + (omega > 99), omega, start=nodes, max_degree=5)
        return solution.nodes, solution.error

    _, errors = jax.lax.scan(step, jnp.linspace(-0.95, 0.95, 11), jnp.array([11.0, 10.5, 10.03]))
    np.testing.assert_allclose(errors[-1], 9.397555094835766e-03, rtol=1e-6)


def test_convenient_input_just_works():
    expected = rx.solve(32, 84.0).error
    for degree, omega in [(32.0, 84), (np.uint8(32), jnp.array(84)), ([[32]], [84, 84]), (32, np.float32(84))]:
        np.testing.assert_allclose(rx.solve(degree, omega).error, expected, rtol=1e-6)
    empty = rx.solve(32, [])
    assert (empty.error.shape, empty.nodes.shape, empty.approximant(1j * X).shape) == ((0,), (0, 65), (0, 2001))


def test_a_solution_is_an_immutable_readable_batch():
    solution = rx.solve(32, OMEGAS[32])
    assert repr(solution) == "Solution(batch of shape (7,): 5 CONVERGED, 2 ROUNDOFF)"
    assert repr(solution[2]).startswith("Solution(degree=32, omega=84.16, error=1.00368")
    assert [float(one.omega) for one in solution[1:3]] == [91.35, 84.16]
    with pytest.raises(IndexError):
        solution[7]
    with pytest.raises(AttributeError):
        solution.error = 0


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((8, [1, np.nan]), {}, ValueError, r"omega\[1\] is nan"),
        ((8, 1j), {}, TypeError, "omega must be a real number"),
        ((8, "84.16"), {}, TypeError, "not '84.16'"),
        ((8, None), {}, TypeError, "omega"),
        ((True, 1), {}, TypeError, "degree"),
        ((-1, 1), {}, ValueError, "between 0 and 65536"),
        ((10**30, 1), {}, ValueError, "between 0 and 65536"),
        ((8193, 1), {"dtype": jnp.float32}, ValueError, "between 0 and 8192 in float32"),
        ((65536, np.ones(10**6)), {}, ValueError, r"would take about \d+ days"),
        ((np.full((10**5, 1), 4), np.ones(10**5)), {}, ValueError, "GB.*Use sweep"),
        ((84.16, 32), {}, ValueError, "swapped"),
        (([1, 2], [1, 2, 3]), {}, ValueError, r"degree \(2,\) and omega \(3,\) do not broadcast"),
        ((8, [[1], [1, 2]]), {}, ValueError, "rows differ"),
        ((8, 1), {"tol": 0}, ValueError, "tol must be between"),
        ((8, 1), {"tol": np.nan}, ValueError, "tol must be between"),
        ((8, 1), {"max_steps": 0}, ValueError, "max_steps"),
        ((8, 1), {"max_degree": 7}, ValueError, "at most max_degree"),
        ((8, 1), {"strategy": "remez"}, ValueError, "'newton'"),
        ((8, 1), {"dtype": int}, TypeError, "dtype"),
        ((1, 1), {"start": "chebyshev"}, ValueError, "'prolate'"),
        ((1, 1), {"start": [0, 1]}, ValueError, "3 nodes"),
        ((2, 1), {"start": [-0.5, 0, 0.5]}, ValueError, "numbers for each problem"),
        ((1, 1), {"start": [0.5, 0, -0.5]}, ValueError, "ascending"),
        ((1, 1), {"start": [-1, 0, 1]}, ValueError, "strictly between"),
        ((1, 1), {"start": [-0.5, 0, 0.6]}, ValueError, "mirrored"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, options, error, message):
    with pytest.raises(error, match=message):
        rx.solve(*arguments, **options)


def test_a_traced_degree_asks_for_max_degree():
    with pytest.raises(TypeError, match="max_degree"):
        jax.jit(rx.solve)(8, 14.0)


@needs_long_double
@pytest.mark.slow
def test_float32_is_honest_without_x64():
    n, omega = random_problems(2, 0, 32, 1024)
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        with pytest.raises(ValueError, match=r"jax_enable_x64.*dtype=jnp.float32"):
            rx.solve(8, 14.0)
        single = jax.device_get(rx.solve(n, omega, dtype=jnp.float32))
    assert single.error.dtype == np.float32
    assert single.success[abs(omega) < (n + 1) * np.pi - 0.1].all()
    double = rx.solve(n, single.omega, tol=1e-9)
    assert (single.lower_bound <= double.error + 5e-6).all()
    assert abs(single.error - double.error)[single.success].max() < 5e-5
    for one in single[single.success][:256]:
        assert dense_error(one) <= one.error + 5e-6


@pytest.mark.slow
def test_solves_on_several_threads_do_not_block_each_other():
    run_python(
        "import jax, numpy as np, rexpi_jax as rx\n"
        "from concurrent.futures import ThreadPoolExecutor\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "solve = lambda _: bool(rx.solve(32, np.linspace(60, 100, 1024)).success.all())\n"
        "assert solve(0) and all(ThreadPoolExecutor(16).map(solve, range(32)))"
    )


@pytest.mark.slow
def test_importing_sets_nothing_and_loads_no_extra():
    run_python(
        "import sys, jax\n"
        "before = dict(jax.config.values)\n"
        "import rexpi_jax\n"
        "assert all(jax.config.values[key] == value for key, value in before.items())\n"
        "assert not {'matplotlib', 'flint', 'optax', 'tqdm'} & set(sys.modules)"
    )


@pytest.mark.slow
def test_one_problem_is_corrected_if_its_first_pass_falls_short():
    omegas = np.linspace(0.5, 5 * np.pi - 0.01, 400)
    batch, singles = rx.solve(4, omegas), [rx.solve(4, omega) for omega in omegas]
    assert all(single.success for single in singles)
    np.testing.assert_allclose([single.error for single in singles], batch.error, rtol=2e-6, atol=1e-14)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "_USUAL_TOL", 0)
        tight = rx.solve(4, 10.0, tol=1e-13)
    assert tight.success
    assert tight.steps > 1
