"""Measure the part of a state that lies outside a step's window, with no further solve.

The state and the solves of a step span every p(H) v / q(H), where q has the step's poles. Of those that are 1 far away,
one is least in the window: about the root of the step's error. So one weighted sum of the solves keeps only what the
step does not follow. It is linear, so it serves any H.

That function is Chebyshev's for the weight 1 / |q|. With the energy ω (w + 1/w) / 2, and poles at w = a with |a| < 1,

    p / q = (Π a (1 - w conj a) / (a - w) + Π a (conj a - w) / (1 - a w)) / (1 + Π |a|²).
"""

import math
from typing import NamedTuple

import numpy as np

from ..linear.fractions import Grouping, group_size
from ..runtime.machine import MACHINES
from ..runtime.tracing import AnyArray, Scalar
from .design import Rational

_SAMPLES_PER_POLE = 12


class Sieve(NamedTuple):
    weights: dict[int, AnyArray]  # of each σ (H - σ)⁻¹ x, by the count of shifts that are taken at once
    leak: Scalar  # the largest |p / q| in the window
    steepness: Scalar  # its largest slope there, over that value


def sieve_of(rational: Rational, omega: float) -> Sieve:
    """For a step whose window is [-ω, ω] at the time 1. Each machine may take the poles in groups of its own."""
    shifts, degree, dtype = 1j * np.asarray(rational.poles, complex), rational.poles.size, rational.poles.dtype
    sizes = {1, *(group_size(degree, machine.poles_at_once) for machine in MACHINES)}
    groupings = [rational.grouping] if rational.grouping else [Grouping.dealt(degree, size) for size in sizes]
    count, radius = _SAMPLES_PER_POLE * (degree + 8), abs(shifts).max()
    x = radius * np.tan(np.pi * ((np.arange(count) + 0.5) / count - 0.5))  # the whole axis, by even steps of an angle
    w, poles = _in_disc(x / omega), _in_disc(shifts / omega)
    target = math.prod(a * (1 - w * a.conj()) / (a - w) for a in poles)
    target += math.prod(a * (a.conj() - w) / (1 - a * w) for a in poles)
    least = abs(poles).prod()
    weights: dict[int, AnyArray] = {
        rows.shape[1]: _projected(target / (1 + least**2) - 1, x, np.hypot(x, radius), shifts[rows], is_used).astype(
            dtype
        )
        for rows, is_used in groupings
    }
    turning, real = ((1 - abs(poles) ** 2) / abs(1 - poles) ** 2).sum(), np.finfo(dtype).dtype.type
    return Sieve(weights, real(2 * least / (1 + least**2)), real(turning**2 / omega))


def _in_disc(x: np.ndarray) -> np.ndarray:
    """The w with (w + 1/w) / 2 = x and |w| ≤ 1."""
    return 1 / (x + np.sqrt(x - 1 + 0j) * np.sqrt(x + 1 + 0j))


def _projected(
    target: np.ndarray, x: np.ndarray, measure: np.ndarray, groups: AnyArray, is_used: AnyArray
) -> np.ndarray:
    """The weights that give this function. The solves of different groups are orthogonal on the real axis."""
    state, rest, weights = measure + 0j, measure * target, np.zeros(groups.shape, complex)
    for row, (group, used) in enumerate(zip(groups, is_used, strict=True)):
        shifts = group[used]
        solved = state[:, None] * shifts / (x[:, None] - shifts)
        weights[row, used] = np.linalg.lstsq(solved, rest)[0]
        rest = rest - solved @ weights[row, used]
        state = state * ((1 - x[:, None] / shifts.conj()) / (1 - x[:, None] / shifts)).prod(axis=1)
    return weights
