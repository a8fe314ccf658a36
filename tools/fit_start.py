"""Refit the table behind `rexpi_jax.kernels.start_shift` to converged solutions: python tools/fit_start.py"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ellipeinc

import rexpi_jax as rx
from rexpi_jax.kernels import start_shift
from rexpi_jax.kernels.law import solve_law

DEGREES = [1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 48, 65, 80, 100, 128, 180, 256, 360, 512, 1024, 2048, 4096, 8192]
DECAYS = np.r_[np.geomspace(start_shift.SMALLEST_DECAY, 0.1, 16, endpoint=False), np.geomspace(0.1, 30, 48)]
EXTREMA_WEIGHT = 2e-3  # an extremum that is off by 2e-4 gaps costs as much as peaks that differ by 4e-7


def weight(n, error):
    """Small degrees have a table of their own, and the nodes of small errors are noisy."""
    return (1e-3 if n < 32 else 0.03 if n < 64 else 1) * (0.3 if error > 1 else 1) / (1 + 3e-8 / error)


def places(n, count):
    degree = jnp.asarray(n)
    return np.transpose([start_shift.shift_at(unit, degree, count) for unit in np.eye(start_shift.PLACE_TERMS)])


def equations(n):
    """For each problem of degree n, least-squares rows whose residual is the start's unevenness."""
    degree = jnp.full(DECAYS.shape, n)
    k, decay, omega = solve_law(degree, jnp.full(DECAYS.shape, 1e-15), DECAYS)
    best = rx.solve(n, omega, tol=1e-10, max_degree=max(n, 64))
    assert best.success.all()
    count = np.arange(n, 0, -1.0)
    at_nodes, at_extrema = places(n, count), places(n, count - 0.5)
    terms = start_shift.problem_terms(degree, decay, k).T
    columns = (terms, k.m, omega, best.error, -best.nodes[:, :n], -best.extrema[:, : n + 1])
    for terms, m, frequency, error, nodes, extrema in zip(*map(np.asarray, columns), strict=True):
        counted = frequency / np.sqrt(m) * ellipeinc(np.arcsin([nodes, extrema[1:]]), m) / np.pi
        at_both = np.c_[at_nodes, counted[0] - count]
        # Maehly's matrix turns a shift into changes of the peaks' logarithms.
        gaps = -np.gradient(np.r_[1, nodes, 0])[1:-1]
        response = (2 * nodes * gaps / (extrema[:, None] ** 2 - nodes**2)) @ at_both
        rows = [response - response.mean(axis=0), 0.3 * at_both]
        if error < 1e-4:  # then the extrema lie midway
            rows.append(EXTREMA_WEIGHT * np.c_[at_extrema, counted[1] - (count - 0.5)])
        r = weight(n, error) * np.linalg.qr(np.vstack(rows), mode="r")[: start_shift.PLACE_TERMS]
        yield np.kron(terms, r[:, :-1]), r[:, -1]


def main():
    jax.config.update("jax_enable_x64", True)
    rows, sides = zip(*(equation for n in DEGREES for equation in equations(n)), strict=True)
    unknowns = rows[0].shape[1]
    ridge = 1e-7 * np.eye(unknowns)  # keeps the entries small enough for float32
    table = np.linalg.lstsq(np.vstack([*rows, ridge]), np.concatenate([*sides, np.zeros(unknowns)]))[0]
    path = Path(start_shift.__file__).with_name(start_shift.TABLE_FILE)
    np.savetxt(path, table.reshape(-1, start_shift.PLACE_TERMS), "%.11f", ",", header="Written by tools/fit_start.py")


if __name__ == "__main__":
    main()
