"""Held samples on a small H, against products of SciPy's exponentials."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from truth import UP, X, Y, Z, distance, needs_four_devices, quickly

import rexpi_jax as rx

RNG = np.random.default_rng(0)
EDGES, OTHER_EDGES = np.sort(RNG.uniform(0, 3, 9)), np.linspace(0.5, 2.5, 5)
VALUES, OTHER_VALUES = RNG.normal(size=9), 30 * RNG.normal(size=5)


def held(edges, values, t):
    return values[max(np.searchsorted(edges, t, "right") - 1, 0)]


def by_expm(H0, terms, v, times, start=0.0):
    def state(end):
        cuts = [t for _, edges, _ in terms for t in edges if min(start, end) < t < max(start, end)]
        y = np.asarray(v, complex)
        for a, b in itertools.pairwise(sorted([start, end, *cuts], reverse=bool(end < start))):
            H = H0 + sum(held(edges, values, (a + b) / 2) * M for M, edges, values in terms)
            y = linalg.expm(-1j * (b - a) * H) @ y
        return y

    return np.array([*map(state, times)])


def driven(H0, terms):
    return rx.Driven(H0, *((M, rx.Sampled(edges, values, 0)) for M, edges, values in terms))


TERMS = [(X, EDGES, VALUES), (Y, OTHER_EDGES, OTHER_VALUES)]


@pytest.mark.parametrize(
    ("H0", "times", "start"),
    [
        (Z + 1e3 * np.eye(2), [4.0, -1.0, EDGES[3], 1.5, 0.1, 1.5, 1.0], 1.0),
        (Z - 1j * np.diag([0, 50]), [0.0, 0.7, 9.0], 0.0),
    ],
    ids=["both ways", "a loss"],
)
@pytest.mark.mostly_slow
def test_the_states_are_exact_at_any_times(H0, times, start):
    run = rx.evolution(driven(H0, TERMS), UP, times, t0=start)
    result = run(driven(H0, TERMS), UP, full_output=True)
    assert (run.method, result.steps) == ("expm", 0)
    assert distance(result.values, by_expm(H0, TERMS, UP, times, start)) <= 3e-12
    assert result.error <= 1e-12


@pytest.mark.slow
def test_derivatives_in_values_edges_times_the_start_and_the_matrices():
    def parts(p):
        terms = [(p[0] * X, EDGES + p[1], VALUES * p[2]), (Y, OTHER_EDGES, OTHER_VALUES / 30)]
        return Z * p[3] - 1j * p[4] * np.diag([0, 1]), terms, [2.9 * p[5], 0.8], p[6]

    def ours(p):
        H0, terms, times, start = parts(p)
        return rx.evolve(driven(H0, terms), UP, times, t0=start)[:, 1].imag.sum()

    def truth(p):
        H0, terms, times, start = parts(p)
        return by_expm(H0, terms, UP, times, start)[:, 1].imag.sum()

    points = np.array([[1.0, 0.1, 0.7, 1.0, 0.2, 1.0, 0.3], [0.0, -0.2, 0.0, 0.0, 0.0, 0.5, 0.0]])
    gradients = quickly(jax.vmap(jax.grad(ours)))(points)
    for p, gradient in zip(points, gradients, strict=True):
        expected = [(truth(p + step) - truth(p - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
        np.testing.assert_allclose(gradient, expected, atol=1e-7)


@pytest.mark.slow
def test_each_member_has_its_own_status():
    def run(value, gain):
        H = driven(Z + 1j * gain * np.eye(2), [(X, EDGES, jnp.asarray(VALUES).at[4].set(value))])
        return rx.evolve(H, UP, 3.0, full_output=True)

    result = quickly(jax.vmap(run))(np.array([2.0, np.nan, 1e9, 1e40, 2.0]), np.array([0, 0, 0, 0, 1e-6]))
    names = [rx.RunStatus(status).name for status in result.status.tolist()]
    assert names[:3] + names[4:] == ["SUCCESS", "NOT_FINITE", "ROUNDING", "NOT_HERMITIAN"]
    assert np.isnan(result.values[3]).all()
    assert distance(result.values[0], by_expm(Z, [(X, EDGES, np.r_[VALUES[:4], 2, VALUES[5:]])], UP, [3.0])) <= 1e-13


@pytest.mark.slow
def test_many_slices_of_a_larger_matrix_go_in_blocks():
    H0, H1 = (A + A.conj().T for A in RNG.normal(size=(2, 10, 20)).view(complex))
    terms, v, times = [(H1, np.linspace(0, 9, 700), RNG.normal(size=700))], np.eye(10)[:, :2], [9.5, 4.0]
    found = quickly(lambda values: rx.evolve(driven(H0, [(H1, terms[0][1], values)]), v, times, full_output=True))(
        terms[0][2]
    )
    assert found.steps == 0
    np.testing.assert_allclose(found.values, by_expm(H0, terms, v, times), atol=1e-12)


@pytest.mark.slow
def test_a_plan_for_held_samples_takes_steps_for_other_pulses():
    run = rx.evolution(driven(0 * Z, [(X, EDGES, VALUES)]), UP, 1.0)
    assert distance(run(rx.Driven(0 * Z, (X, lambda t: 2 * t)), UP), [np.cos(1), -1j * np.sin(1)]) <= 1e-10


@pytest.mark.slow
def test_a_high_empty_level_gets_steps_where_the_exponentials_would_round_too_much():
    coupling, v = np.pad(X, (0, 1)), np.eye(3)[0]
    stiff, mild = (driven(np.diag([1, -1, level]), [(coupling, EDGES, VALUES)]) for level in (1e8, 2))
    expected = np.pad(by_expm(Z, TERMS[:1], UP, [2.0])[0], (0, 1))
    assert distance([rx.evolve(stiff, v, 2.0), rx.evolution(mild, v, 2.0)(stiff, v)], expected) <= 1e-10

    def in_float32(values):
        return rx.evolve(driven(np.diag([1, -1, 1e4]), [(coupling, EDGES, values)]), v, 2.0, dtype=np.float32)

    assert distance(quickly(in_float32)(VALUES), expected) <= 1e-4


def chevron(count):
    knots = np.arange(count) / 100

    def excitation(detuning, values):
        return abs(rx.evolve(driven(detuning * Z, [(X, knots, values)]), UP, count / 100)[1]) ** 2

    return excitation, knots, np.sin(np.arange(count) ** 2.0)


@pytest.mark.slow
def test_a_large_batch_goes_in_narrow_blocks_and_has_the_same_derivatives():
    (excitation, knots, values), detunings = chevron(601), np.linspace(-1, 1, 2048)

    def total(detunings, values):
        each = jax.vmap(excitation, (0, None))(detunings, values)
        return each[0] + each[-1], each

    def truth(detuning, values):
        return abs(by_expm(detuning * Z, [(X, knots, values)], UP, [6.01])[0, 1]) ** 2

    (in_detunings, in_values), each = jax.jit(jax.grad(total, (0, 1), has_aux=True))(detunings, values)
    np.testing.assert_allclose(each[::1000], [truth(d, values) for d in detunings[::1000]], atol=1e-13)
    along = [sum(truth(d + step, values * (1 + step)) for d in (-1, 1)) for step in (1e-6, -1e-6)]
    assert in_detunings.sum() + in_values @ values == pytest.approx((along[0] - along[1]) / 2e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("count", "transform"),
    [
        (2000, lambda f: jax.vmap(jax.grad(f), (0, None))),
        (20_000, lambda f: jax.grad(lambda *both: jax.vmap(f, (0, None))(*both).mean(), (0, 1))),
    ],
    ids=["each member's gradient", "the gradient in the shared samples"],
)
@pytest.mark.slow
def test_memory_does_not_grow_with_members_times_samples(count, transform, on_cpu):
    excitation, _, values = chevron(count)
    program = quickly(transform(excitation)).lower(np.zeros(10_000), values).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200e6


def test_known_knots_are_sorted_before_the_program():
    excitation, _, values = chevron(100_000)
    assert "stablehlo.sort" not in jax.jit(excitation).lower(0.0, values).as_text()


def area(height, dtype=np.float64):
    """Re v₀ = cos(2 height), so its slope is -2 sin(2 height)."""
    pulse = rx.Sampled([0.0, 1.0], jnp.stack([height, height]), 0)
    return rx.evolve(rx.Driven(0 * X, (X, pulse)), UP, 2.0, dtype=dtype)[0].real


@needs_four_devices
@pytest.mark.parametrize("way", ["explicit mesh", "shard_map", "strict promotion in float32"])
@pytest.mark.each_jax
@pytest.mark.slow
def test_a_batch_and_its_gradient_in_other_modes(way):
    heights, slopes = np.linspace(0.1, 1, 4), jax.vmap(jax.grad(area))
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Explicit,))
    if way == "strict promotion in float32":
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            found = quickly(jax.vmap(jax.grad(lambda height: area(height, np.float32))))(heights)
    else:
        run = (
            jax.shard_map(slopes, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
            if way == "shard_map"
            else slopes
        )
        with jax.set_mesh(mesh):
            found = quickly(run)(jax.device_put(heights, jax.P("x")))
    np.testing.assert_allclose(found, -2 * np.sin(2 * heights), atol=1e-5)
