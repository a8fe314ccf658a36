"""Cayley factors, three at a time, as partial fractions whose solves are independent.

Π (H - conj σ) / (H - σ) over three shifts σ is its value at 0 times 1 + Σ w H / (H - σ). Written so, the rounding of
the weights w vanishes with H and does not add up over many short steps. The fractions hardly cancel if the three
shifts lie far apart.
"""

from typing import Any, NamedTuple

import numpy as np

from ..runtime.tracing import AnyArray, namespace

SIDE_BY_SIDE = 3


class Fractions(NamedTuple):
    """The function 1 + Σ w H / (H - σ), or a stack of them. A weight of 0 marks a shift that is only padding."""

    shifts: AnyArray
    weights: AnyArray


def triple_count(count: Any) -> Any:
    return (count + SIDE_BY_SIDE - 1) // SIDE_BY_SIDE


def cayley_fractions(shifts: AnyArray, count: AnyArray | int) -> tuple[Fractions, AnyArray]:
    """A stack whose first `triple_count(count)` functions make up the first `count` Cayley factors, and the value of
    those factors at 0, which the stack leaves out. The shifts must be sorted by their real parts."""
    xp, index = namespace(shifts, count), np.int32
    rows, lanes = np.indices((triple_count(shifts.size), SIDE_BY_SIDE), dtype=index)
    places = rows + triple_count(count) * lanes
    is_used = (places < count) & (rows < triple_count(count))
    triples = shifts[xp.where(is_used, places, 0)]

    own, other = triples[:, :, None], triples[:, None, :]
    is_pair = is_used[:, :, None] & is_used[:, None, :] & ~np.eye(SIDE_BY_SIDE, dtype=bool)[None]
    other_factors = xp.where(is_pair, (own - other.conj()) / xp.where(is_pair, own - other, 1), 1)
    residues = (triples - triples.conj()) * other_factors.prod(axis=2)
    at_zero = xp.where(is_used, triples.conj() / triples, 1).prod(axis=1)
    return Fractions(triples, xp.where(is_used, residues / (triples * at_zero[:, None]), 0)), at_zero.prod()
