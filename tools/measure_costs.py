"""Measure the cost model again: python tools/measure_costs.py

Each piece of work is timed at several sizes, and the constants of its formula are fitted to those times. It prints
them beside the ones in `rexpi_jax/runtime/costs.py`. Run it on an idle machine, and copy those that are far off.
The constants that it does not print are assumptions about users' functions and habits.
"""

import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import rexpi_jax as rx
from rexpi_jax.evolving.constant.chebyshev import coefficients
from rexpi_jax.inputs.convert import as_kind
from rexpi_jax.linear.ordering import ordering
from rexpi_jax.runtime import costs
from rexpi_jax.shifted.banded_lu import BandedLU
from rexpi_jax.shifted.dense_lu import DenseLU
from rexpi_jax.shifted.host_lu import HostLU
from rexpi_jax.shifted.resolvent import Reuse
from rexpi_jax.shifted.tridiagonal_lu import TridiagonalLU

sys.path.insert(0, str(Path(__file__).parent.parent / "benchmarks"))
from timing import row, table, warm

RNG = np.random.default_rng(0)
SHIFT = np.complex128(0.3 + 1j)


def seconds(function):
    return warm(function, seconds=0.1)


def in_a_loop(operation, H, columns=1, repeats=20):
    """What one operation takes inside a compiled loop."""
    loop = jax.jit(lambda H, v, count: jax.lax.fori_loop(0, count, lambda i, v: operation(H, i, v) / 4, v))
    H, v = jax.device_put((H, np.ones((H.size, columns), complex)))
    return (seconds(lambda: loop(H, v, repeats + 1)) - seconds(lambda: loop(H, v, 1))) / repeats


def product(H, columns=1):
    return in_a_loop(lambda H, _, v: H.product(v), H.for_products(), columns, repeats=200)


def fresh_solve(solver, H):
    return in_a_loop(lambda H, i, v: solver(H, Reuse.NEVER).solve(SHIFT + i, v), H, repeats=4)


def kept_solve(solver, H):
    factors = jax.tree.map(lambda leaf: leaf[0], solver(H).factor(jnp.full(1, SHIFT)))
    return in_a_loop(lambda H, _, v: solver(H).solve(SHIFT, v, factors), H)


def one_of_three_solves(solver, H, columns=1):
    (H,) = solver.laid_out([H])
    return in_a_loop(lambda H, _, v: solver(H).solve_for_each(SHIFT + jnp.arange(3), v).sum(axis=0), H, columns, 4) / 3


def kind(matrix):
    return as_kind(matrix, None, np.dtype(float))


def dense(size, unit=1):
    return kind(unit * RNG.uniform(0, 4 / size, (size, size)))


def tridiagonal(size):
    return kind(rx.Tridiagonal(np.ones(size), 1.0))


def band(size, width):
    offsets = np.arange(-width, width + 1)
    return kind(rx.Direct(sparse.diags_array([2 / width] * offsets.size, offsets=offsets, shape=(size, size))))


def graph(size, degree):
    rows = np.repeat(np.arange(size), degree)
    return kind(sparse.coo_array((np.full(rows.size, 4 / degree), (rows, RNG.integers(size, size=rows.size)))))


def grid(side):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return kind(rx.Direct(sparse.kronsum(line, line)))


def fill(H):
    width = ordering(H.size, H.rows, H.columns).width
    return 1.5 * H.rows.size * np.log2(width) + 6 * width**2


def factoring(solver, H):
    return fresh_solve(solver, H) - kept_solve(solver, H)


def solver(n):
    loop, omega = jax.jit(lambda omega: jax.lax.map(lambda w: rx.solve(n, w).error, omega)), np.full(8, 2.8 * n)
    return seconds(lambda: loop(omega)) / omega.size


def diagonalising(n, unit=1):
    matrix = unit * RNG.standard_normal((n, n))
    return seconds(lambda: np.linalg.eigh(matrix + matrix.conj().T))


def fit(names, samples):
    """Each sample is a time, and how often the work behind each name occurs in it. Relative errors are least."""
    times, counts = map(np.array, zip(*samples, strict=True))
    for name, value in zip(names, optimize.nnls(counts / times[:, None], np.ones(times.size))[0], strict=True):
        constant, _, part = name.partition(".")
        now = getattr(getattr(costs, constant), part) if part else getattr(costs, constant)
        row(f"`{name}`", f"{now:.2g}", f"{value:.2g}")


def both(name):
    return f"{name}.fixed", f"{name}.per_unit"


def ratio(name, value):
    fit([name], [(value, [1])])


def products():
    fit(both("REAL_DENSE_PRODUCT"), [(product(dense(n)), [1, n**2]) for n in (8, 128, 1024)])
    fit(both("COMPLEX_DENSE_PRODUCT"), [(product(dense(n, 1j)), [1, n**2]) for n in (8, 128, 1024)])
    fit(both("TRIDIAGONAL_PRODUCT"), [(product(tridiagonal(n)), [1, n]) for n in (16, 1024, 16384)])
    sizes = ((16, 2), (4096, 2), (4096, 12))
    fit([*both("SPARSE_PRODUCT"), "SPARSE_PRODUCT_PER_ROW"], [(product(graph(n, d)), [1, n * d, n]) for n, d in sizes])
    H = graph(4096, 12)
    ratio("SCATTERED_PER_GATHERED_ENTRY", in_a_loop(lambda H, _, v: H.product(v), H) / product(H))
    for name, matrix in (("DENSE_FURTHER_COLUMN", dense(512)), ("SPARSE_FURTHER_COLUMN", H)):
        ratio(name, (product(matrix, 9) / product(matrix) - 1) / 8)


def solves():
    factorings = [(factoring(DenseLU, dense(n)), [1, n**2, n**3]) for n in (8, 64, 256, 768)]
    fit([*both("DENSE_LU"), "DENSE_LU_PER_CUBE"], factorings)
    fit(both("DENSE_SOLVE"), [(kept_solve(DenseLU, dense(n)), [1, n**2]) for n in (8, 128, 768)])
    fit(both("TRIDIAGONAL_SOLVE"), [(one_of_three_solves(TridiagonalLU, tridiagonal(n)), [1, n]) for n in (64, 4096)])
    sizes = ((16, 2, 1), (4096, 2, 1), (4096, 2, 8), (4096, 4, 1), (4096, 16, 1))
    on_device = [(one_of_three_solves(BandedLU, band(n, w), k), [1, n, n * w * (1 + k), n * w**2]) for n, w, k in sizes]
    fit(["BAND_SET_UP", "BAND_PER_ROW", "BAND_PER_ENTRY", "BAND_PER_UPDATE"], on_device)
    ratio("HOST_CALL", kept_solve(HostLU, band(8, 2)))
    bands = [(band(n, width), n, width) for n, width in ((64, 2), (4096, 2), (4096, 10), (4096, 40))]
    names = [*both("BANDED_LU"), "BANDED_LU_PER_ENTRY", "BANDED_LU_PER_UPDATE"]
    fit(names, [(factoring(HostLU, H), [1, n, n * width, n * width**2]) for H, n, width in bands])
    fit(
        [*both("BANDED_SOLVE"), "BANDED_SOLVE_PER_ENTRY"], [(kept_solve(HostLU, H), [1, n, n * w]) for H, n, w in bands]
    )
    grids = [(grid(side), side) for side in (42, 64, 100, 160)]
    names = [*both("SUPERLU"), "SUPERLU_PER_FILL", "SUPERLU_PER_SEPARATOR_CUBE"]
    fit(names, [(factoring(HostLU, H), [1, H.size, fill(H), side**3]) for H, side in grids])
    fit(both("SUPERLU_SOLVE"), [(kept_solve(HostLU, H), [1, fill(H)]) for H, _ in grids])


def methods():
    fit(["SOLVER_PER_NODE", "SOLVER_PER_PAIR_OF_NODES"], [(solver(n), [n + 1, (n + 1) ** 2]) for n in (16, 512)])
    fit([*both("EIGH"), "EIGH_PER_CUBE"], [(diagonalising(n), [1, n**2, n**3]) for n in (8, 64, 256, 1024)])
    ratio("COMPLEX_OVER_REAL_EIGH", diagonalising(400, 1 + 1j) / diagonalising(400))
    modes, angles = RNG.standard_normal((2, 512, 512))
    ratio("MODES_PER_ENTRY_AND_OUTPUT", 2 * seconds(lambda: modes @ angles) / 512**3)
    ratio("PHASE", seconds(lambda: np.exp(1j * angles)) / angles.size)
    transform = jax.jit(coefficients, static_argnums=1)
    ratio("CHEBYSHEV_COEFFICIENT", seconds(lambda: transform(np.arange(64.0), 256)) / (64 * 256))
    adding = in_a_loop(lambda H, _, v: v + SHIFT * H.diagonal[:, None], tridiagonal(4096), 8, repeats=200)
    ratio("TERM_PER_OUTPUT_ENTRY", adding / (4096 * 8))


if __name__ == "__main__":
    start = time.perf_counter()
    table("The cost model", "constant", "in use", "measured")
    for part in (products, solves, methods):
        part()
    print(f"\nIt took {time.perf_counter() - start:.0f} s.")
