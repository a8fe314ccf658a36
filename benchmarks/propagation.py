"""exp(-itH)v to 1e-9 by several methods: python benchmarks/propagation.py"""

import math
from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse, special
from scipy.sparse.linalg import expm_multiply, splu
from timing import duration, once, row, table, warm

import rexpi_jax as rx
from rexpi_jax.propagation.design import Rational

TOL, TIME = 1e-9, 2.0


def oscillator(size, radius):
    x, h = np.linspace(-radius, radius, size, retstep=True)
    v = np.exp(-((x - 3) ** 2) / 2) + 0j
    return 1 / h**2 + x**2 / 2, np.full(size - 1, -0.5 / h**2), v / np.linalg.norm(v)


def in_eigenbasis(energies, modes, v):
    return modes @ (np.exp(-1j * TIME * energies) * (v @ modes.conj()))


def windowed_eigh(diagonal, off, v, high):
    return in_eigenbasis(*linalg.eigh_tridiagonal(diagonal, off, select="v", select_range=(0, high)), v)


# Each method does its set-up and returns the call to be timed.
def best(H, v, window):
    return partial(rx.propagator(TIME, window, tol=TOL).factor(H), v)


def pade(H, v, window):
    """The least degree with the same error on the window, through the same solver."""
    step, omega = rx.propagator(TIME, window, tol=TOL), TIME * (window[1] - window[0]) / 2
    n = next(n for n in range(step.degree, 9 * step.degree) if abs(rx.pade(n, omega).phase_error(1.0)) <= TOL)
    return partial(replace(step, _rational=Rational(rx.pade(n, 1.0).poles(), None)).factor(H), v)


def chebyshev(matvec, v, low, high):
    centre, radius = (high + low) / 2, (high - low) / 2
    bessel = special.jv(np.arange(int(1.2 * radius * TIME) + 60), radius * TIME)
    count = np.flatnonzero(2 * np.cumsum(abs(bessel[::-1]))[::-1] < TOL)[0]
    weights = 2 * np.array([1, -1j, -1, 1j])[np.arange(count) % 4] * bessel[:count]

    @jax.jit
    def series(weights, v):
        def term(carry, weight):
            previous, current, total = carry
            return (
                current,
                2 * (matvec(current) - centre * current) / radius - previous,
                total + weight * current,
            ), None

        first = (v, (matvec(v) - centre * v) / radius, weights[0] / 2 * v)
        return np.exp(-1j * TIME * centre) * jax.lax.scan(term, first, weights[1:])[0][2]

    return partial(series, weights, v)


def crank_nicolson(H, v, truth, steps=400):
    """Its time to reach TOL, extrapolated from a short run by its second order."""
    cayley = replace(rx.propagator(TIME / steps, (0, 0)), _rational=Rational(np.array([2 + 0j]), None)).factor(H)
    run = partial(jax.jit(lambda step, v: jax.lax.fori_loop(0, steps, lambda _, v: step(v), v)), cayley, v)
    return warm(run) * math.sqrt(np.linalg.norm(run() - truth) / TOL)


def superlu(matrix):
    factors = cache(
        lambda shift: splu((matrix - shift * sparse.eye(matrix.shape[0])).tocsc(), permc_spec="MMD_AT_PLUS_A")
    )
    return rx.Operator(
        solve=lambda shift, b: jax.pure_callback(lambda s, b: factors(complex(s)).solve(np.asarray(b)), b, shift, b)
    )


def compare(title, truth, H, v, methods):
    table(title, "method", "set-up and compilation", "one run", "× the first", "error")
    times = []
    for name, prepare in methods.items():
        setup, run = once(prepare)
        first, result = once(run)
        times.append(first if first > 10 else warm(run))
        error = np.linalg.norm(result - truth)
        row(
            name,
            duration(max(setup + first - times[-1], setup)),
            duration(times[-1]),
            f"{times[-1] / times[0]:.3g}",
            f"{error:.0e}",
        )
    seconds = crank_nicolson(H, v, truth)
    row("Crank–Nicolson, extrapolated", "", duration(seconds), f"{seconds / times[0]:.3g}", f"{TOL:.0e}")


def stiff_oscillator():
    diagonal, off, v = oscillator(8192, 20)
    H, matrix = rx.Tridiagonal(diagonal, off), sparse.diags([off, diagonal, off], [-1, 0, 1], format="csr")

    def matvec(x):
        return diagonal * x + off[0] * (jnp.pad(x[1:], (0, 1)) + jnp.pad(x[:-1], (1, 0)))

    methods = {
        "rexpi-jax": partial(best, H, v, (0, 60)),
        "diagonal Padé": partial(pade, H, v, (0, 60)),
        "windowed `eigh_tridiagonal`": lambda: partial(windowed_eigh, diagonal, off, v, 60),
        "Chebyshev series": partial(chebyshev, matvec, v, 0, diagonal.max() - 2 * off[0]),
        "`expm_multiply`": lambda: partial(expm_multiply, -1j * TIME * matrix, v),
    }
    compare("Oscillator on 8192 points", windowed_eigh(diagonal, off, v, 120), H, v, methods)


def grid_growth():
    table("The oscillator on finer grids", "points", "one run", "working memory")
    step = rx.propagator(TIME, (0, 60), tol=TOL)
    for size in (8192, 24576, 81920):
        diagonal, off, v = oscillator(size, 20)
        H = rx.Tridiagonal(diagonal, off)
        memory = jax.jit(lambda H, v: step(H, v)).lower(H, v).compile().memory_analysis().temp_size_in_bytes
        row(size, duration(warm(partial(step, H, v))), f"{memory / 1e6:.2g} MB")


def sparse_plane():
    diagonal, off, line = oscillator(96, 10)
    axis = sparse.diags([off, diagonal, off], [-1, 0, 1])
    matrix, v, moved = sparse.kronsum(axis, axis, "csr"), np.kron(line, line), windowed_eigh(diagonal, off, line, 1e9)
    direct = superlu(matrix)
    methods = {
        "rexpi-jax, SuperLU as `Operator`": partial(best, direct, v, (0, 60)),
        "rexpi-jax, built-in BiCGStab": partial(best, matrix, v, (0, 60)),
        "diagonal Padé, SuperLU": partial(pade, direct, v, (0, 60)),
        "Chebyshev series": partial(
            chebyshev, BCOO.from_scipy_sparse(matrix).__matmul__, v, 0, abs(matrix).sum(1).max()
        ),
        "`expm_multiply`": lambda: partial(expm_multiply, -1j * TIME * matrix, v),
    }
    compare("Oscillator on 96 × 96 points", np.kron(moved, moved), direct, v, methods)


def dense_and_full():
    rng = np.random.default_rng(0)
    H, v = rng.standard_normal((400, 400)) / 4, rng.standard_normal(400) + 0j
    H, v = H + H.T, v / np.linalg.norm(v)
    window = tuple(np.linalg.eigvalsh(H)[[0, -1]])
    methods = {
        "rexpi-jax, factored": partial(best, H, v, window),
        "diagonal Padé, factored": partial(pade, H, v, window),
        "`eigh`, factored": lambda: partial(in_eigenbasis, *np.linalg.eigh(H), v),
        "Chebyshev series": partial(chebyshev, jnp.asarray(H + 0j).__matmul__, v, *window),
        "`expm_multiply`": lambda: partial(expm_multiply, -1j * TIME * H, v),
    }
    compare(
        "Dense 400 × 400, with a state that fills the spectrum", in_eigenbasis(*np.linalg.eigh(H), v), H, v, methods
    )


if __name__ == "__main__":
    stiff_oscillator()
    grid_growth()
    sparse_plane()
    dense_and_full()
