"""Refit the table behind `rexpi_jax.kernels.start_shift` to converged solutions: python tools/fit_start.py"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ellipeinc

import rexpi_jax as rx
from rexpi_jax.kernels import start_shift
from rexpi_jax.kernels.law import solve_law

DEGREES = [1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32, 48, 64, 128, 256, 512, 1024]
DECAYS = np.geomspace(1e-3, 22, 96)


def equations(n):
    """For each problem of degree n, least-squares rows whose residual is the start's unevenness."""
    degree = jnp.full(DECAYS.shape, n)
    k, decay, omega = solve_law(degree, jnp.full(DECAYS.shape, 1e-15), DECAYS)
    best = rx.solve(n, omega, tol=1e-12, max_degree=max(n, 64))
    count = np.arange(n, 0, -1.0)
    places = np.transpose([start_shift.shift_at(unit, degree[0], count) for unit in np.eye(start_shift.PLACE_TERMS)])
    columns = (start_shift.problem_terms(degree, decay, k).T, k.m, omega, -best.nodes[:, :n], -best.extrema[:, : n + 1])
    for terms, m, frequency, nodes, extrema in zip(*map(np.asarray, columns), strict=True):
        shift = frequency / np.sqrt(m) * ellipeinc(np.arcsin(nodes), m) / np.pi - count
        # Maehly's matrix turns a shift into changes of the peaks' logarithms.
        gaps = -np.gradient(np.r_[1, nodes, 0])[1:-1]
        response = 2 * nodes * gaps / (extrema[:, None] ** 2 - nodes**2)
        response = np.vstack([response - response.mean(axis=0), 0.3 * np.eye(n)])
        q, r = np.linalg.qr(response @ places)
        yield np.kron(terms, r), q.T @ response @ shift


def main():
    jax.config.update("jax_enable_x64", True)
    rows, sides = zip(*(equation for n in DEGREES for equation in equations(n)), strict=True)
    unknowns = rows[0].shape[1]
    ridge = 1e-4 * np.eye(unknowns)  # keeps the entries small enough for float32
    table = np.linalg.lstsq(np.vstack([*rows, ridge]), np.concatenate([*sides, np.zeros(unknowns)]))[0]
    path = Path(start_shift.__file__).with_name(start_shift.TABLE_FILE)
    np.savetxt(path, table.reshape(-1, start_shift.PLACE_TERMS), "%.7f", ",", header="Written by tools/fit_start.py")


if __name__ == "__main__":
    main()
