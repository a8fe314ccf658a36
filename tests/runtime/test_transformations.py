"""Every public call that can be traced, under every transformation, with strict rank and dtype promotion.

Each entry maps one real number to a real number, and says by other means what that must be.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import sparse
from truth import exact_evolution, needs_four_devices, quickly

import rexpi_jax as rx
from rexpi_jax import kernels

pytestmark = pytest.mark.each_jax
POINTS = np.array([2.0, 2.25, 2.5, 2.75])
V, DIAGONAL, HOPPING = np.array([0.6, 0, 0.8, 0]), np.array([0.1, -0.2, 0.4, 0.3]), np.eye(4, k=1) + np.eye(4, k=-1)
RING = sparse.coo_array(np.eye(4, k=3) + np.eye(4, k=-3) + HOPPING + np.eye(4))
MASS = np.eye(4) + HOPPING / 4
CHAIN = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(40, 40))
STIFF = 3000 * (np.eye(4) - np.outer(HILL := np.sin(np.arange(1, 5) * np.pi / 5) ** 2, HILL) / (HILL @ HILL)) + HOPPING


def as_complex(x):
    return jnp.asarray(x, complex)


def dense(g):
    return HOPPING + jnp.diag(g * DIAGONAL)


def ring(g):
    from jax.experimental.sparse import BCOO

    values = jnp.where(RING.row == RING.col, g * DIAGONAL[RING.row], 1.0)
    return BCOO((values, np.c_[RING.row, RING.col]), shape=RING.shape)


def matrix_free(g):
    return rx.Operator(lambda x: as_complex(HOPPING) @ x + as_complex(g * DIAGONAL) * x)


def tridiagonal(g):
    return rx.Tridiagonal(g * DIAGONAL, 1.0)


def pulsed(g):
    return rx.Driven(np.zeros((4, 4)), (HOPPING, lambda t: g * t))


def evolved(g, coupling=HOPPING):
    return exact_evolution(coupling + np.diag(g * DIAGONAL), V, [1.0])[0, 1].imag


def around_the_ring(g):
    return evolved(g, RING.toarray() - np.eye(4))


def with_mass(g):
    energies, modes = np.linalg.eig(np.linalg.solve(MASS, HOPPING + np.diag(g * DIAGONAL)))
    return (modes @ (np.exp(-1j * energies) * np.linalg.solve(modes, V)))[1].imag


def under_the_pulse(g):
    return exact_evolution(HOPPING, V, [g / 2])[0, 1].imag


def step(make, form="product", tol=1e-10, **options):
    return lambda g: rx.propagator(1.0, (-6, 6), form=form, tol=tol)(make(g), V, **options)[1].imag


@cache
def plan(make, **options):
    with ThreadPoolExecutor(1) as pool:  # whose thread is outside the test's transformations
        return pool.submit(lambda: rx.evolution(make(2.5), V, 1.0, **options)).result()


def planned(make, **options):
    return lambda g: plan(make, **options)(make(g), V)[1].imag


def sine(omega):
    """Im r(i/2), for any good approximant."""
    return np.sin(omega / 2)


def half(r):
    return r(0.5j).imag


def best(omega):
    return rx.solve(6, omega).approximant


def by_kernels(omega):
    """At degree 1, the interpolant at 0 and ±y is (1 + isx) / (1 - isx), with sy = tan(ωy/2)."""
    r = kernels.interpolate(jnp.int32(1), omega, jnp.array([0.5, 0.0]))
    return kernels.phase_error(r, jnp.array([0.25])).value[0]


def at_degree_zero(omega):
    return 2 * np.sin(omega / 2)


def frozen(function):
    """For a call that has no derivative. The added term gives the gradient something to carry."""
    return lambda x: function(jax.lax.stop_gradient(x)) + (x - jax.lax.stop_gradient(x))


def are_estimates_true(g):
    """1 if a window that is too narrow shows in about the true error, and adaptive steps report one within `tol`."""
    narrow, H = rx.propagator(1.0, (-0.5, 0.5), tol=1e-6), 0.5 * dense(g)
    exact = rx.propagator(1.0, (-6, 6))(H, V)
    ratio = narrow.error_estimate(H, V) / jnp.linalg.norm(narrow(H, V) - exact)
    adaptive = plan(pulsed).error_estimate(pulsed(g), V)
    return ((ratio > 0.5) & (ratio < 2) & (adaptive > 1e-16) & (adaptive <= 1e-10)).astype(float)


SMOOTH = {
    "solve": (lambda omega: rx.solve(0, omega).error, at_degree_zero),
    "forms": (
        lambda omega: (
            (
                half(r := best(omega))
                + r.phase_error(0.5)
                + half(r.product_form())
                - half(r.partial_fractions())
                + (r.poles() + r.zeros().conj()).real.sum()
                + jnp.prod(jnp.stack([stage(0.5j) for stage in r.staged_fractions(2)])).imag
            )
            / 2
        ),
        sine,
    ),
    "estimates": (
        lambda omega: rx.estimate_error(0, omega) + rx.estimate_frequency(9, rx.estimate_error(9, omega)) - omega,
        at_degree_zero,
    ),
    "find_frequency": (lambda x: rx.find_frequency(0, x / 2, tol=1e-9).omega, lambda x: 2 * np.arcsin(x / 4)),
    "find_degree": (lambda omega: half(rx.find_degree(omega, 1e-11, max_degree=8).approximant), sine),
    "find_steps": (lambda omega: half(rx.find_steps(8, omega, 1e-9)[1].approximant), sine),
    "pade": (lambda omega: half(rx.pade(8, omega)), sine),
    "interpolate": (lambda omega: half(rx.interpolate([-0.9, -0.5, 0.1, 0.3, 0.5], omega)), sine),
    "assess": (lambda omega: rx.assess(rx.pade(0, omega)).error, at_degree_zero),
    "kernels": (by_kernels, lambda omega: 2 * np.arctan(np.tan(omega / 4) / 2) - omega / 4),
    "dense step": (step(dense), evolved),
    "factored step": (lambda g: rx.propagator(1.0, (-6, 6)).factor(dense(g))(V)[1].imag, evolved),
    "summed step": (step(dense, "sum", 1e-8), evolved),
    "staged step": (step(tridiagonal, "staged", 1e-12), evolved),
    "sparse step": (step(ring), around_the_ring),
    "direct step": (step(lambda g: rx.Direct(ring(g))), around_the_ring),
    "matrix-free step": (step(matrix_free), evolved),
    "step with a mass": (step(tridiagonal, mass=MASS), with_mass),
    "forced step": (
        lambda g: rx.propagator(1.0, (-6, 6))(tridiagonal(g), 0 * V, forcing=[as_complex(dense(g) @ V)])[1].real,
        lambda g: -evolved(g),
    ),
    "evolve": (lambda g: rx.evolve(dense(g), V, 1.0, mass=MASS)[1].imag, with_mass),
    "evolve a traced state": (
        lambda g: rx.evolve(matrix_free(2.0), g * V, 1.0, method="chebyshev")[1].imag,
        lambda g: g * evolved(2.0),
    ),
    "rational steps for a traced state": (
        lambda g: rx.evolve(STIFF, g * V, [0.3, 1.0], method="rational")[1, 1].imag,
        lambda g: g * exact_evolution(STIFF, V, [1.0])[0, 1].imag,
    ),
    "rational steps with traced times": (
        lambda g: rx.evolve(tridiagonal(2.0), V, g / 2, method="rational", full_output=True).values[1].imag,
        lambda g: exact_evolution(HOPPING + np.diag(2 * DIAGONAL), V, [g / 2])[0, 1].imag,
    ),
    "explicit steps on sparse terms": (
        lambda g: rx.evolve(rx.Driven(None, (CHAIN, lambda t: g * t)), np.eye(40)[0], 1.0, method="explicit")[1].imag,
        lambda g: exact_evolution(CHAIN.toarray(), np.eye(40)[0], [g / 2])[0, 1].imag,
    ),
    "a jump that moves, beside gain": (
        lambda g: (
            rx.evolve(
                rx.Driven(0.1j * np.eye(4), (HOPPING, lambda t: (2 * t < g).astype(float))), V, 2.0, hermitian=False
            )[1].imag
        ),
        lambda g: np.exp(0.2) * under_the_pulse(g),
    ),
    "rational plan": (planned(tridiagonal, method="rational", spectrum=(-4, 4)), evolved),
    "chebyshev plan": (planned(matrix_free, method="chebyshev"), evolved),
    "plan with a matrix-free mass": (
        planned(matrix_free, method="rational", spectrum=(-6, 6), mass=rx.Operator(lambda x: as_complex(MASS) @ x)),
        with_mass,
    ),
    "adaptive plan": (planned(pulsed), under_the_pulse),
}
WITHOUT_DERIVATIVE = {
    "history": (
        lambda omega: rx.history(0, omega, steps=2, strategy="combined", start="blend").error[1],
        at_degree_zero,
    ),
    "estimate_degree": (
        lambda omega: rx.estimate_degree(20 * omega, 1.9999999).astype(float),
        lambda omega: np.floor(20 * omega / np.pi),
    ),
    "aaa": (lambda omega: half(rx.aaa(7, omega, lawson_steps=2)), sine),
    "tune": (lambda omega: rx.tune(lambda solution: solution.error, 0, omega, steps=2)[1][0], at_degree_zero),
    "error estimates": (are_estimates_true, lambda g: 1.0),
}
CALLS = SMOOTH | {name: (frozen(call), truth) for name, (call, truth) in WITHOUT_DERIVATIVE.items()}


@pytest.fixture(autouse=True)
def _strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def check(name, values, slopes):
    truth = np.vectorize(CALLS[name][1])
    np.testing.assert_allclose(values, truth(POINTS), atol=2e-7, rtol=0)
    expected = (truth(POINTS + 1e-5) - truth(POINTS - 1e-5)) / 2e-5 if name in SMOOTH else 1
    np.testing.assert_allclose(slopes, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
@needs_four_devices
def test_under_grad_of_scan_and_checkpoint_inside_shard_map(name):
    def total(points):
        values = jax.lax.scan(lambda _, x: (None, jax.checkpoint(CALLS[name][0])(x)), None, points)[1]
        return values.sum(), values

    mesh = jax.make_mesh((2,), ("x",))
    function = jax.shard_map(jax.grad(total, has_aux=True), mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    slopes, values = quickly(function)(jax.device_put(POINTS, NamedSharding(mesh, P("x"))))
    check(name, values, slopes)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.mostly_slow
@needs_four_devices
def test_under_vmap_of_grad_on_an_explicit_mesh(name):
    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        values, slopes = quickly(jax.vmap(jax.value_and_grad(CALLS[name][0])))(jax.device_put(POINTS, P("x")))
    assert values.sharding.spec == slopes.sharding.spec == P("x")
    check(name, values, slopes)
