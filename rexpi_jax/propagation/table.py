"""Poles of best approximants, ready made, so that planning an evolution compiles no solver.

Poles made for ω serve every smaller ω, so a few degrees at a few levels of error serve every step.
`tools/make_poles.py` writes the table, and the tests certify each entry.
"""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

TABLE_FILE = "poles.npz"
LEVELS = (1e-5, 1e-8, 1e-11, 1e-13, 1e-15)
DEGREES = (*range(2, 25), 28, 32, 40, 48, 64, 96, 128)
STORED_DEGREES = tuple(sorted({*DEGREES, *(degree + 1 for degree in DEGREES)}))  # each has the next to compare with


class Entry(NamedTuple):
    """R(Z) = Π (Z + conj s) / (s - Z) over the `poles` s, within `error` of exp(Z) on i[-ω, ω]."""

    omega: float
    error: float
    poles: np.ndarray


@cache
def entry(degree: int, level: float) -> Entry:
    with (files(__package__) / TABLE_FILE).open("rb") as file:
        row = np.load(file)[f"{degree} {level}"]
    return Entry(float(row[0].real), level, row[1:])


def entry_at_rounding(degree: int, real: np.dtype) -> Entry:
    """Return the widest entry whose error is below the rounding of this dtype, or else the most accurate."""
    return entry(degree, next((level for level in LEVELS if level <= np.finfo(real).eps), LEVELS[-1]))
