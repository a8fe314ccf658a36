"""Remake the table behind `rexpi_jax.kernels.start_table` from precise solutions: python tools/make_start_table.py"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, polynomial

import rexpi_jax as rx
from rexpi_jax.kernels import start_table
from rexpi_jax.kernels.start_table import LARGEST_DEGREE, PIECES, ROOM_SCALE

TERMS = {"nodes": 12, "extrema": 8}


def floors(dtype):
    """For each degree, the frequency at which the error meets the rounding floor."""
    degrees = jnp.arange(LARGEST_DEGREE + 1)
    return np.asarray(rx.kernels.prolate_start(degrees, jnp.zeros(degrees.shape, dtype), LARGEST_DEGREE).omega)


def offsets(n, room):
    """How far the folded nodes and extrema are from where they end as the room closes, over the room."""
    best = rx.precise.solve(n, (n + 1) * np.pi - room, digits=40, tol=1e-18)
    assert best.success
    nodes, extrema = (-np.array(points[: n + 1], float) for points in (best.nodes, best.extrema))
    index = np.arange(n + 1)
    return (nodes - (n - index) / (n + 1)) / room, (extrema - (n - index + 1 - index % 2) / (n + 1)) / room


def coefficients(n, floor):
    """The polynomials for the nodes and for the extrema, by point, piece and power."""
    within = chebyshev.chebpts1(TERMS["nodes"])
    places = np.arange(PIECES)[:, None] + (within + 1) / 2
    rooms = ROOM_SCALE * np.expm1(places / PIECES * np.log1p(((n + 1) * np.pi - floor) / ROOM_SCALE))
    values = np.array([[offsets(n, room) for room in piece] for piece in rooms])
    return [
        np.stack([polynomial.polyfit(within, piece, terms - 1).T for piece in values[:, :, kind]], axis=1)
        for kind, terms in enumerate(TERMS.values())
    ]


def main():
    jax.config.update("jax_enable_x64", True)
    table = {name: floors(name) for name in ("float64", "float32")}
    by_degree = [coefficients(n, floor) for n, floor in enumerate(table["float64"])]
    table |= dict(zip(TERMS, map(np.concatenate, zip(*by_degree, strict=True)), strict=True))
    np.savez(Path(start_table.__file__).with_name(start_table.TABLE_FILE), **table)


if __name__ == "__main__":
    main()
