"""Cayley factors, a few at a time, as partial fractions whose solves are independent.

Π (H - conj σ) / (H - σ) over a group of shifts σ is its value at 0 times 1 + Σ w H / (H - σ). Written so, the rounding
of the weights w vanishes with H and does not add up over many short steps. The fractions hardly cancel if the shifts of
a group lie far apart, so neighbours are dealt to different groups.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import xp
from ..runtime.tracing import AnyArray


class Fractions(NamedTuple):
    """The function 1 + Σ w H / (H - σ), or a stack of them. A weight of 0 marks a shift that is only padding."""

    shifts: AnyArray
    weights: AnyArray


class Grouping(NamedTuple):
    """A row of indices of poles for each group, and which of them are not padding."""

    indices: np.ndarray
    is_used: np.ndarray

    @classmethod
    def dealt(cls, count: int, size: int) -> "Grouping":
        """Deal this many poles in turn to groups of this size."""
        indices = np.arange(-(-count // size) * size, dtype=np.int32).reshape(size, -1).T
        return cls(np.where(indices < count, indices, 0), indices < count)


def group_size(count: int, most: int) -> int:
    """Return 1 + √n for the n poles of an approximant, but at least three and at most `most`.

    The fractions cancel by Σ |w|, which then stays within about 200 + 3n: the least tolerance of a step, in eps. With
    eight at once it would reach 9000 at degree 8, and 2000 at degree 24.
    """
    return min(max(math.isqrt(count) + 1, 3), most)


def cayley_fractions(shifts: AnyArray, grouping: Grouping) -> Fractions:
    """Return the stack whose product is that of the Cayley factors, over its value at 0.

    The shifts must be sorted by their real parts.
    """
    indices, is_used = grouping
    groups = shifts[indices]
    own, other = groups[:, :, None], groups[:, None, :]
    is_pair = is_used[:, :, None] & is_used[:, None, :] & ~np.eye(groups.shape[1], dtype=bool)[None]
    other_factors = xp.where(is_pair, (own - other.conj()) / xp.where(is_pair, own - other, 1), 1)
    residues = (groups - groups.conj()) * other_factors.prod(axis=2)
    at_zero = xp.where(is_used, groups.conj() / groups, 1).prod(axis=1)
    return Fractions(groups, xp.where(is_used, residues / (groups * at_zero[:, None]), 0))


def pade_shifts(degree: int, other: int) -> np.ndarray:
    """Return the poles in H of Padé's approximant to exp(-iH), whose numerator has the other degree.

    Its zeros are minus the result for the two degrees exchanged.
    """
    denominator = [(-1) ** k * math.comb(degree, k) / math.perm(degree + other, k) for k in range(degree, -1, -1)]
    return np.sort_complex(1j * np.roots(denominator))


def fractions_of(shifts: np.ndarray, zeros: np.ndarray) -> Fractions:
    """Return Π (1 - H / ζ) / Π (1 - H / σ), for no more zeros than shifts."""
    residues = [
        np.prod(1 - shift / zeros) / np.prod(1 - shift / np.delete(shifts, j)) for j, shift in enumerate(shifts)
    ]
    return Fractions(shifts, -np.array(residues))
