"""Commutator-free Magnus steps, written out as a list of Cayley factors.

A step of length h is a product of exponentials exp(-ih Σ_n f_n A_n), where A_n is the coefficient of H(t)
over the step in the shifted Legendre polynomial P_n, by Gauss's rule with three nodes. Each exponential
is one rational function of a mean of H at those nodes.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from ...operators.time_dependent import Generator
from ...propagation import table

ROOM = 264  # the most factors in two half steps
DEGREES = (2, 3, 4, 5, 6, 8, 11, 16, 24, 32, 48, 64, 96, 128)
_LAST_PADE = 3


class Scheme(NamedTuple):
    order: int
    exponentials: tuple[tuple[float, float, float], ...]  # their f, in the order in which they act


def _symmetric(order: int, *first_half: tuple[float, float, float], has_middle: bool = True) -> Scheme:
    middle = (1 - 2 * sum(f[0] for f in first_half), 0.0, -2 * sum(f[2] for f in first_half))
    mirrored = [(f[0], -f[1], f[2]) for f in reversed(first_half)]
    return Scheme(order, (*first_half, *[middle][:has_middle], *mirrored))


ONE_EXPONENTIAL = _symmetric(2)
FOURTH = _symmetric(4, (1 / 2, -1 / 3, 0.0), has_middle=False)  # Blanes and Moan 2006
# Alvermann and Fehske, arXiv:1102.5071. The middle exponential of the sixth order runs backwards.
FINE_FOURTH = _symmetric(4, (11 / 40, -20 / 87, 7 / 50))
SIXTH = _symmetric(
    6,
    (0.16, -0.14587456942714338561, 0.11762370828143015682),
    (0.38752405202531186588, -0.15089113704380764664, -0.12805075909013044594),
)


class Rule(NamedTuple):
    """A scheme, and the degree of the rational function for its exponentials."""

    scheme: Scheme
    degree: int

    @property
    def solves(self) -> int:
        return len(self.scheme.exponentials) * self.degree

    @property
    def fits(self) -> bool:
        return 2 * self.solves < ROOM


class Step(NamedTuple):
    start: float
    end: float
    rule: Rule
    level: float  # of the table

    def factors(self) -> np.ndarray:
        """For each Cayley factor a row: three times, their weights, and the two parts of the shift."""
        rows = _unit_factors(self.rule, self.level, False) * _scales(self.end - self.start)
        rows[:, :3] += self.start
        return rows

    def finer_factors(self, odd: bool) -> np.ndarray:
        """Those of two half steps. If `odd`, their count differs in parity from that of `factors`. At energies
        far outside, each factor is ±1, and a comparison would otherwise see nothing there."""
        half, extra = (self.end - self.start) / 2, odd and self.rule.solves % 2 == 0
        first, second = (_unit_factors(self.rule, self.level, more) * _scales(half) for more in (extra, False))
        first[:, :3] += self.start
        second[:, :3] += self.start + half
        return np.concatenate([first, second])


def _scales(length: float) -> np.ndarray:
    return np.array([length, length, length, 1, 1, 1, 1 / length, 1 / length])


def _poles(degree: int, level: float) -> np.ndarray:
    """Padé's error vanishes with the step, where that of a best approximant adds up. So short steps take Padé."""
    if degree > _LAST_PADE:
        return table.entry(degree, level).poles
    return np.roots([(-1) ** k * math.comb(degree, k) / math.perm(2 * degree, k) for k in range(degree, -1, -1)])


@cache
def _unit_factors(rule: Rule, level: float, one_more: bool) -> np.ndarray:
    nodes, weights = legendre.leggauss(3)
    projection = legendre.legvander(nodes, 2) * [1, 3, 5] * weights[:, None] / 2
    rows = []
    for place, f in enumerate(rule.scheme.exponentials):
        for shift in 1j * _poles(rule.degree + (one_more and place == 0), level) / f[0]:
            rows.append([*(nodes + 1) / 2, *projection @ f / f[0], shift.real, shift.imag])
    return np.array(rows)


def turn(H: Generator, block: Array, row: Array, centre: Array | float = 0.0) -> Array:
    """The Cayley factor of one row, about this centre. The exponential has a factor -1 for each."""
    shift = lax.complex(row[6] + centre, row[7])
    return block + (shift - shift.conj()) * H.mean(row[:3], row[3:6]).solve(shift, block)
