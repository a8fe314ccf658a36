"""Remake the table behind `rexpi_jax.propagation.table` in 40-digit arithmetic: python tools/make_poles.py"""

from pathlib import Path

import jax
import numpy as np

import rexpi_jax as rx
from rexpi_jax.propagation import table


def row(degree, level):
    """ω, then the poles for exp(Z) on i[-ω, ω]. They come in exactly conjugate pairs."""
    omega = float(rx.estimate_frequency(degree, 0.95 * level))
    solution = rx.precise.solve(degree, omega, digits=40, tol=1e-6)
    assert 0.9 * level < solution.error < level
    upper = np.array([complex(omega * pole) for pole in solution.approximant.poles()])[degree // 2 :]
    upper[: degree % 2] = upper[: degree % 2].real
    return np.array([omega, *upper[degree % 2 :][::-1].conj(), *upper])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = {f"{degree} {level}": row(degree, level) for level in table.LEVELS for degree in table.STORED_DEGREES}
    np.savez(Path(table.__file__).with_name(table.TABLE_FILE), **rows)
