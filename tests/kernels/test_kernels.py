from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from truth import exponential, needs_long_double

from rexpi_jax import kernels
from rexpi_jax.kernels.corrections import franke_correction
from rexpi_jax.kernels.elliptic import invert_second, modulus
from rexpi_jax.kernels.pairwise import product_over, sums_over
from rexpi_jax.kernels.phase import arctan, cos_sin


def mirrored(half, sign=-1):
    return np.concatenate([sign * half, half[::-1]])


def uneven_problem(n):
    """Folded nodes, extrema and errors with padding, and the same unfolded."""
    points = np.cos(np.arange(2 * n + 2) * np.pi / (4 * n + 2)).round(14)
    errors = np.random.default_rng(n).uniform(0.9, 1.1, n + 1)
    padding = 2.0 + np.arange(n + 1, 10)
    folded = [jnp.concatenate([v, padding]) for v in (points[1::2], points[::2], errors)]
    return folded, (np.delete(mirrored(points[1::2]), n), mirrored(points[::2]), mirrored(errors, 1))


@needs_long_double
def test_phases_are_not_rounded():
    x = np.random.default_rng(0).uniform(-1, 1, 1000)
    cosine, sine = jax.jit(cos_sin)(jnp.array(1603.123456789), x)
    assert abs(np.asarray(cosine + 1j * sine) - exponential(1603.123456789, x)).max() < 4e-16


def test_elliptic_integrals_match_scipy():
    k = jax.jit(modulus)(jnp.array([-10.0, -3, -0.1, 0.1, 3, 20]))
    np.testing.assert_allclose(k.first, special.ellipkm1(k.m_prime), rtol=1e-14)
    np.testing.assert_allclose(k.second, special.ellipe(k.m), rtol=1e-14)
    values = np.array([0.01, 0.3, 0.9, 0.999])[:, None] * k.second
    np.testing.assert_allclose(special.ellipeinc(np.arcsin(jax.jit(invert_second)(values, k)), k.m), values, rtol=1e-11)


@pytest.mark.parametrize("count", [1, 6, 7, 40])
def test_pairwise_sums_and_products_take_every_source_once(count):
    sources, points = np.random.default_rng(count).uniform(0.5, 1.5, (2, count, 3))

    def both(sources):
        (total,) = sums_over(lambda block: [block[:, None] * points[None]], sources)
        return total, product_over(lambda block: 1 + block[:, None] * points[None], sources)

    total, product = jax.jit(both)(sources)
    np.testing.assert_allclose(total, sources.sum(axis=0) * points, rtol=1e-14)
    np.testing.assert_allclose(product, (1 + sources[:, None] * points).prod(axis=0), rtol=1e-14)


def test_blend_start_is_the_papers_formula():
    n, weight = 6, 10 / (7 * np.pi)
    j = np.arange(1, 2 * n + 2)
    expected = (1 - weight) * -np.cos((2 * j - 1) * np.pi / (4 * n + 2)) + weight * (j / (n + 1) - 1)
    nodes = jax.jit(kernels.blend_start, static_argnums=2)(n, 10.0, 9)
    np.testing.assert_allclose(nodes[: n + 1], expected[n:][::-1], atol=1e-15)


@pytest.mark.parametrize("n", [4, 7])
@pytest.mark.parametrize("bilinear", [False, True])
def test_maehly_solves_the_papers_linear_system(n, bilinear):
    folded, (nodes, extrema, errors) = uneven_problem(n)
    mean = np.exp(np.log(errors).mean())
    right = 2 * (errors - mean) / (errors + mean) if bilinear else np.log(errors)
    move = np.linalg.solve(np.c_[1 / (extrema[:, None] - nodes), np.ones(2 * n + 2)], right)[:-1]
    moved = jax.jit(kernels.maehly_correction)(n, *folded, bilinear)
    np.testing.assert_allclose(moved[: n + 1], (nodes + move)[n:][::-1], atol=1e-13)


@pytest.mark.parametrize("n", [4, 7])
def test_brasil_and_franke_follow_their_formulas(n):
    folded, (nodes, extrema, errors) = uneven_problem(n)
    deviation = abs(errors - errors.mean()).max()
    step = min(0.1, 2.2 * deviation / (n * errors.mean()))
    lengths = (1 - step) ** ((errors - errors.mean()) / deviation) * np.diff(np.r_[-1, nodes, 1])
    expected = 2 * np.cumsum(lengths)[:-1] / lengths.sum() - 1
    moved = jax.jit(kernels.brasil_correction)(n, folded[0], folded[2])
    np.testing.assert_allclose(moved[: n + 1], expected[n:][::-1], atol=1e-14)
    expected = nodes + 0.1 * np.diff(errors) * np.diff(extrema) / errors.mean()
    np.testing.assert_allclose(jax.jit(franke_correction)(n, *folded)[: n + 1], expected[n:][::-1], atol=1e-14)


def assert_interpolates(r, n, omega, nodes):
    y, cosine, sine = (np.asarray(part) for part in (r.support, r.cosine, r.sine))
    x = nodes[1:n:2, None]
    d = ((x * cosine - 1j * y * sine) / (x * x - y * y)).sum(axis=1)
    np.testing.assert_allclose((-1) ** n * d.conj() / d, np.exp(1j * omega * x[:, 0]), atol=1e-11)
    assert np.isfinite(cosine).all()
    assert not cosine[n // 2 + 1 :].any()


interpolate = jax.jit(kernels.interpolate, static_argnames="pivoting")


@pytest.mark.parametrize("pivoting", [False, True])
@pytest.mark.parametrize("n", [1, 2, 7, 8, 30])
def test_elimination_interpolates_at_uneven_nodes_whatever_the_padding(n, pivoting):
    rng = np.random.default_rng(n)
    nodes = np.r_[(np.arange(n, 0, -1) + rng.uniform(-0.3, 0.3, n)) / (n + 1), 0, 2 + np.arange(n + 1, 32)]
    # For an odd degree, the second frequency makes a generator of the first pivot vanish.
    for omega in (2.5 * n, 2 * np.pi / nodes[n - 1])[: 1 + n % 2]:
        assert_interpolates(interpolate(jnp.int32(n), omega, nodes, pivoting=pivoting), n, omega, nodes)


def test_by_default_a_gap_may_be_a_whole_period():
    halves = [0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0], [0.9, 0.8, 0.7, 0.6, 0.1, 0.05, 0], [0.9, 0.8, 0.7, 0.5, 0]
    for half in halves:
        n, nodes = len(half) - 1, np.r_[half, 2 + np.arange(len(half), 32)]
        assert_interpolates(interpolate(jnp.int32(n), 4 * np.pi, nodes), n, 4 * np.pi, nodes)

    omegas, nodes = np.array([4 * np.pi, 9.0]), np.r_[halves[0], 9]
    side_by_side = interpolate(jnp.int32([6, 6]), omegas, np.c_[nodes, nodes])
    for lane, omega in enumerate(omegas):
        assert_interpolates(jax.tree.map(lambda part, lane=lane: part[..., lane], side_by_side), 6, omega, nodes)


def test_sampling_finds_each_maximum():
    low = jnp.arange(4) * np.pi
    found = jax.jit(partial(kernels.sample_maxima, jnp.sin, samples=101))(low - 0.3, low + 2.5)
    np.testing.assert_allclose(found, low + np.pi / 2, atol=0.015)


@pytest.mark.slow
def test_the_kernels_make_a_quadratic_solver_under_vmap():
    def unevenness(degree, omega):
        def one_pass(nodes, _):
            r = kernels.interpolate(degree, omega, nodes)
            peaks = kernels.polish_extrema(r, nodes, start.extrema, 1e-13, 1e-15)
            heights = jnp.where(jnp.arange(nodes.size) <= degree, peaks.height, jnp.nan)
            return kernels.newton_correction(r, nodes, peaks), 1 - jnp.nanmin(heights) / jnp.nanmax(heights)

        start = kernels.prolate_start(degree, omega, 9)
        return jax.lax.scan(one_pass, start.nodes * 0.999, length=3)[1]

    deltas = jax.jit(jax.vmap(unevenness))(jnp.array([5, 8]), jnp.array([10.03, 20.0]))
    assert (deltas[:, 0] > 1e-2).all()
    assert (deltas[:, 1:] < deltas[:, :-1] ** 2).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_arctangent_is_right_to_its_last_places(dtype):
    sizes = np.r_[np.geomspace(1e-30, 1e30, 2001), np.linspace(0, 3, 3001), np.inf]
    x = np.r_[sizes, -sizes].astype(dtype)
    np.testing.assert_allclose(jax.jit(arctan)(x), np.arctan(x.astype(float)), rtol=2 * np.finfo(dtype).eps, atol=0)
    assert np.isnan(jax.jit(arctan)(x * np.nan)).all()
