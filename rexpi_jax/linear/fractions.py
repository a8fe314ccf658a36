"""Cayley factors, a few at a time, as partial fractions whose solves are independent.

Π (H - conj σ) / (H - σ) over a group of shifts σ is its value at 0 times 1 + Σ w H / (H - σ). Written so, the rounding
of the weights w vanishes with H and does not add up over many short steps. The fractions hardly cancel if the shifts of
a group lie far apart, so neighbours are dealt to different groups.
"""

from typing import Any, NamedTuple

import numpy as np

from ..runtime.tracing import AnyArray, namespace

FEWEST_AT_ONCE = 3


class Fractions(NamedTuple):
    """The function 1 + Σ w H / (H - σ), or a stack of them. A weight of 0 marks a shift that is only padding."""

    shifts: AnyArray
    weights: AnyArray


def group_size(count: Any, most: int) -> Any:
    """1 + √n for the n poles of an approximant, but at least three and at most `most`.

    The fractions cancel by Σ |w|, which then stays within about 200 + 3n: the least tolerance of a step, in eps. With
    eight at once it would reach 9000 at degree 8, and 2000 at degree 24.
    """
    xp, sizes = namespace(count), range(FEWEST_AT_ONCE + 1, most + 1)
    return sum((xp.asarray(count >= (size - 1) ** 2, np.int32) for size in sizes), FEWEST_AT_ONCE)


def group_count(count: Any, most: int) -> Any:
    return -(-count // group_size(count, most))


def group_places(room: int, count: AnyArray | int, most: int) -> tuple[AnyArray, AnyArray]:
    """For the first `count` of `room` shifts: a row of places for each group, and which of them are not padding."""
    rows, lanes = np.indices((group_count(room, most), group_size(room, most)), dtype=np.int32)
    places = rows + group_count(count, most) * lanes
    is_used = (places < count) & (rows < group_count(count, most))
    return namespace(count).where(is_used, places, 0), is_used


def cayley_fractions(shifts: AnyArray, count: AnyArray | int, most: int) -> tuple[Fractions, AnyArray]:
    """A stack whose first `group_count` functions make up the first `count` Cayley factors, and the value of those
    factors at 0, which the stack leaves out. The shifts must be sorted by their real parts."""
    xp, (places, is_used) = namespace(shifts, count), group_places(shifts.size, count, most)
    groups = shifts[places]

    own, other = groups[:, :, None], groups[:, None, :]
    is_pair = is_used[:, :, None] & is_used[:, None, :] & ~np.eye(groups.shape[1], dtype=bool)[None]
    other_factors = xp.where(is_pair, (own - other.conj()) / xp.where(is_pair, own - other, 1), 1)
    residues = (groups - groups.conj()) * other_factors.prod(axis=2)
    at_zero = xp.where(is_used, groups.conj() / groups, 1).prod(axis=1)
    return Fractions(groups, xp.where(is_used, residues / (groups * at_zero[:, None]), 0)), at_zero.prod()
