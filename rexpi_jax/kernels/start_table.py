"""A start for small degrees, from a table. It is close enough for the first pass to converge.

The best nodes and extrema are analytic in the room (n + 1) π - ω, and become multiples of 1 / (n + 1) as it closes:

    point = count / (n + 1) + room · p(log(1 + room / 3))

For each point of each degree, p is a polynomial on each of a few equal pieces, which reach down to the rounding floor
of float64. The table comes from `tools/make_start_table.py`. It only affects speed: every answer is still certified.
"""

import math
from functools import cache
from importlib.resources import files

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.primitives import stored
from .arrays import across, padded
from .phase import horner
from .start import Start, count_from_centre

TABLE_FILE = "start_table.npz"
LARGEST_DEGREE = 64
PIECES = 4
ROOM_SCALE = 3.0


@cache
def _table() -> dict[str, np.ndarray]:
    """The coefficients of p for "nodes" and "extrema", by point, piece and power. Under the name of each dtype, the
    frequency at which each degree's error meets that dtype's rounding floor."""
    with (files(__package__) / TABLE_FILE).open("rb") as file, np.load(file) as arrays:
        return dict(arrays)


def _first_row(degree: Array | int) -> Array | int:
    """Each degree n takes n + 1 rows."""
    return degree * (degree + 1) // 2


def tabulated_start(degree: Array, omega: Array, max_degree: int) -> Start:
    """As `prolate_start`, for degrees up to `LARGEST_DEGREE`."""
    dtype, table = omega.dtype, _table()

    def look_up(column: np.ndarray, rows: Array) -> Array:
        return jnp.asarray(column.astype(dtype)).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    omega = jnp.maximum(omega, look_up(table[dtype.name], degree))
    size = degree.astype(dtype) + 1
    room = jnp.maximum(size * math.pi - omega, jnp.finfo(dtype).eps * omega)
    widest = (np.arange(LARGEST_DEGREE + 1) + 1) * math.pi - table["float64"]
    place = jnp.log1p(room / ROOM_SCALE) * look_up(PIECES / np.log1p(widest / ROOM_SCALE), degree)
    piece = jnp.minimum(jnp.floor(place), PIECES - 1)
    omega, room, piece, within = stored((omega, room, piece.astype(jnp.int32), 2 * (place - piece) - 1))

    index, count = count_from_centre(degree, omega, max_degree)
    rows = (across(_first_row(degree), index) + jnp.minimum(index, across(degree, index))) * PIECES + across(
        piece, index
    )

    def points(name: str, count: Array) -> Array:
        coefficients = table[name][: _first_row(max_degree + 1)].reshape(-1, table[name].shape[-1])
        series = horner(list(jnp.moveaxis(look_up(coefficients, rows), -1, 0)), across(within, count))
        return padded(count / across(size, count) + across(room, count) * series, degree)

    # As the room closes, the extrema close in on the nodes of odd index from both sides.
    extrema = points("extrema", count + (1 - (index & 1)).astype(dtype))
    return Start(points("nodes", count), jnp.where(index == 0, 1, extrema), omega)
