"""Units do not matter. Time, the state and each parameter are scaled by powers of ten, and so is the answer."""

from functools import cache
from itertools import product

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, sparse
from truth import UP, X, quickly

import rexpi_jax as rx
from rexpi_jax.diffrax import Exponential, HamiltonianTerm

pytestmark = [
    pytest.mark.filterwarnings("ignore:Complex dtype support in Diffrax", "ignore::DeprecationWarning"),
]
PRECISIONS = pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-3)])
END = 2.0
PARAMETERS = np.array([0.8, 0.0, 0.6, 1.3])  # a hopping, a fast drive that is off, and a pulse's width and height


def units(dtype, count=8):
    """Rows of powers of ten, for time, the state, the mass and each parameter. The first two are the extremes."""
    powers = np.random.default_rng(0).integers(-15, 16, (count, 7))
    powers[:2] = [[-15, 15, 0, -15, 15, -15, 15], [15, -15, 0, 15, -15, 15, -15]]
    powers[:, 2] = powers[:, 2] // 3  # H holds the mass over the time, and must stay within float32
    return (10.0**powers).astype(dtype)


def chain(size):
    """The levels, the hopping and a state."""
    x = np.linspace(-1, 1, size)
    return x, np.eye(size, k=1) + np.eye(size, k=-1), np.exp(-4 * (x - 0.3) ** 2) / size**0.5


def drive(p, s, xp=jnp):
    return p[1] * xp.cos(40 * s) + p[3] * xp.exp(-(((s - 1) / p[2]) ** 2))


@cache
def truth(size, is_driven=False, is_forced=False):
    """With all units 1: the last state, and the gradient of the sum of its real parts in the parameters and in v."""
    levels, hopping, v = chain(size)

    def last(p, v, has_source=is_forced):
        def slope(s, y):
            field = drive(p, s, np) if is_driven else p[1] + p[2] * p[3]
            return -1j * (p[0] * hopping @ y + field * levels * y) + has_source * p[3] * levels * (1 + s**3 / 6)

        return integrate.solve_ivp(slope, (0, END), v + 0j, "DOP853", rtol=1e-13, atol=1e-15, max_step=0.02).y[:, -1]

    slopes = [(last(PARAMETERS + h, v) - last(PARAMETERS - h, v)).real.sum() / 2e-5 for h in 1e-5 * np.eye(4)]
    return last(PARAMETERS, v), np.r_[slopes, last(PARAMETERS, np.eye(size)[1], False).real.sum()]


def in_units(model, size):
    """From a row of units to the state and the gradient of `model(p, v, time, state, mass)`, with no units."""

    def run(row):
        (time, state, mass), scales = row[:3], row[3:]

        def total(p, v):
            last = model(p / scales, v, time, state, mass)
            return last.real.sum(), last

        arguments = PARAMETERS.astype(row.dtype) * scales, chain(size)[2].astype(row.dtype) * state
        (in_p, in_v), last = jax.grad(total, (0, 1), has_aux=True)(*arguments)
        return last / state, jnp.append(in_p * (scales / state), in_v[1])

    return run


def assert_as_in_unit_units(found, expected, tol):
    for values, wanted, allowed in zip(found, expected, (tol, 30 * tol), strict=True):
        np.testing.assert_allclose(values, np.broadcast_to(wanted, np.shape(values)), atol=allowed, rtol=0)


def constant(p, size, time, mass=1):
    levels = chain(size)[0].astype(p.dtype)
    return rx.Tridiagonal((p[1] + p[2] * p[3]) * levels * (mass / time), p[0] * (mass / time))


@PRECISIONS
@pytest.mark.parametrize(
    ("method", "size", "has_mass"), [("explicit", 4, False), ("magnus", 4, True), ("magnus", 80, False)]
)
@pytest.mark.slow
def test_a_driven_system(method, size, has_mass, dtype, tol):
    levels = sparse.diags_array(chain(size)[0])

    def model(p, v, time, state, mass):
        mass = mass if has_mass else 1
        H0 = rx.Tridiagonal(np.zeros(size, dtype), p[0] * (mass / time))
        H = rx.Driven(H0, (levels, lambda t: drive(p, t / time) * (mass / time)))
        M = rx.Tridiagonal(jnp.full(size, mass), 0) if has_mass else None
        return rx.evolve(H, v, END * time, mass=M, method=method, dtype=dtype, tol=tol, max_steps=1000)

    assert_as_in_unit_units(quickly(jax.vmap(in_units(model, size)))(units(dtype)), truth(size, True), tol)


@PRECISIONS
@pytest.mark.parametrize(("method", "size"), [("auto", 4), ("eigh", 40), ("magnus", 4)])
@pytest.mark.mostly_slow
def test_a_traced_constant_h(method, size, dtype, tol):
    def model(p, v, time, state, mass):
        return rx.evolve(constant(p, size, time), v, END * time, method=method, dtype=dtype, tol=tol)

    assert_as_in_unit_units(quickly(jax.vmap(in_units(model, size)))(units(dtype)), truth(size), tol)


@PRECISIONS
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        *product(["sparse", "with a mass", "matrix-free"], ["rational", "chebyshev", "eigh", "magnus", "explicit"]),
        *product(["lossy"], ["auto", "magnus", "explicit"]),
    ],
)
@pytest.mark.mostly_slow
def test_a_plain_call(kind, method, dtype, tol):
    levels, hopping, v = chain(40)
    H = hopping + np.diag(levels - 1j * (kind == "lossy") * levels**2)
    for time, state, mass in units(dtype, 5)[:, :3].astype(float):
        scaled = (H / time).astype(np.result_type(dtype, np.complex64))
        given = rx.Operator(lambda x: scaled @ x) if kind == "matrix-free" else sparse.csr_array(scaled)  # noqa: B023
        options = {"mass": mass * sparse.eye_array(40)} if kind == "with a mass" else {}
        last = rx.evolve(
            mass * given if options else given, state * v, END * time, method=method, dtype=dtype, tol=tol, **options
        )
        assert np.linalg.norm(np.asarray(last) / state - linalg.expm(-1j * END * H) @ v) <= tol


@PRECISIONS
@pytest.mark.parametrize("form", ["product", "staged"])
@pytest.mark.slow
def test_a_propagator_with_a_forcing(form, dtype, tol):
    @jax.jit
    def run(step, row):
        def model(p, v, time, state, mass):
            source = p[3] * chain(4)[0].astype(dtype) * (state / time)
            return step(constant(p, 4, time), v, forcing=[source, 0, 0, cubic(source, time)])

        return in_units(model, 4)(row)

    def cubic(source, time):
        return jax.lax.optimization_barrier(jax.lax.optimization_barrier(source / time) / time) / time

    for row in units(dtype):
        if dtype == np.float32:  # the last term holds the state over the fourth power of the time
            row[:2] = row[:2] ** np.array([0.3, 0.5], dtype)
        time = float(row[0])
        step = rx.propagator(END * time, (-4 / time, 4 / time), tol=tol / 10, form=form, dtype=dtype)
        assert_as_in_unit_units(run(step, row), truth(4, is_forced=True), tol)


@PRECISIONS
@pytest.mark.slow
def test_the_solver_for_diffrax(dtype, tol):
    levels = chain(4)[0].astype(dtype)

    def model(p, v, time, state, mass):
        def rest(t, y, args):
            return p[3] * levels * (1 + (t / time) ** 3 / 6) * (state / time) + 0 * y

        terms = diffrax.MultiTerm(HamiltonianTerm(constant(p, 4, time)), diffrax.ODETerm(rest))
        return diffrax.diffeqsolve(terms, Exponential(), 0, END * time, time / 50, v + 0j, max_steps=128).ys[0]

    with jax.enable_x64(dtype == np.float64):
        found = quickly(jax.vmap(in_units(model, 4)))(units(dtype))
    assert_as_in_unit_units(found, truth(4, is_forced=True), tol)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.slow
def test_a_zero_amplitude_beside_a_width_in_si_units(unit):
    def survival(p, unit):
        b, w = p
        H = rx.Driven(0 * X, (X, lambda t: jnp.exp(-((t / w) ** 2)) / unit), (X, lambda t: b * jnp.cos(100 * t / unit)))
        return rx.evolve(H, UP, 10 * unit)[0].real

    area = 1.5 * np.pi**0.5 * 0.99999757153  # erf(10 / 3)
    slopes = quickly(jax.grad(survival))(np.array([0, 3 * unit]), unit)
    assert slopes[0] / unit == pytest.approx(-np.sin(area) * np.sin(1000) / 100, abs=1e-9)


@pytest.mark.slow
def test_a_parameter_whose_effects_cancel_is_not_magnified():
    def survival(a, w):
        H = rx.Driven(0 * X, (X, lambda t: a * (jnp.sin(w * t) ** 2 + jnp.cos(w * t) * jnp.cos(w * t) / 3 * 3)))
        return rx.evolve(H, UP, 2.0)[0].real

    np.testing.assert_allclose(quickly(jax.grad(survival, (0, 1)))(0.7, 3.0), [-2 * np.sin(1.4), 0], atol=1e-9)


@pytest.mark.slow
def test_parameters_may_have_a_higher_precision_than_the_run():
    def turned(a, b):
        H = rx.Driven(0 * X, (X, lambda t: b + a * jnp.cos(40 * t)))
        return rx.evolve(H, UP, 2.0, dtype=jnp.float32)[0].real

    slopes = quickly(jax.grad(turned, (0, 1)))(0.0, 0.3)
    np.testing.assert_allclose(slopes, -np.sin(0.6) * np.array([np.sin(80) / 40, 2]), atol=1e-4)
