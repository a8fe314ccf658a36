"""The rational method's steps: a chain of equal ones from the start, and one short side step to each time between."""

from typing import NamedTuple

import numpy as np

from ...operators.kind import SolveCost
from ...propagation import table
from ...runtime.tracing import AnyArray
from ..times import Times
from .events import NOWHERE, Events

# The part of tol that the approximant may use. The check against the next degree sees twice that, and needs a margin.
_SHARE = 1 / 8


class Schedule(NamedTuple):
    step: float
    depth: int  # the most steps from the start to an output
    degree: int
    level: float
    seconds: float


class Step(NamedTuple):
    length: AnyArray
    is_link: AnyArray  # the chain goes on from it. Otherwise it is a side step to an output.


def _on_chain(durations: np.ndarray, step: float) -> np.ndarray:
    """Whether each time is a whole number of steps, to its own rounding."""
    return np.abs(durations - np.round(durations / step) * step) <= 3 * np.finfo(float).eps * durations


def cheapest(times: Times, radius: float, tol: float, eps: float, cost: SolveCost, per_time: float) -> Schedule:
    """The schedule with the least work. A solve costs `per_time` more for each unit of its step's length."""
    durations, span = np.abs(times.elapsed[times.elapsed != 0]), times.span
    degrees, levels, omegas = table.choices()
    counts = np.ceil(span * radius / omegas)
    side_steps = np.full(counts.size, np.count_nonzero(durations < span))
    # Multiples of this count put evenly spaced times on the chain itself.
    even = np.round(span / max(np.diff(np.unique(durations), prepend=0).min(), span / 1e9))
    if side_steps[0] and _on_chain(durations, span / even).all():
        counts, side_steps = np.r_[counts, np.ceil(counts / even) * even], np.r_[side_steps, 0 * side_steps]
        degrees, levels = np.tile(degrees, 2), np.tile(levels, 2)

    links = sum(np.floor(counts * abs(times.elapsed[slots[-1]]) / span) for _, slots in times.sides)
    checked = 2  # steps that compare with the next degree
    solves, factorisations = links + side_steps + checked, len(times.sides) + side_steps + checked
    seconds = degrees * (solves * (cost.solve + per_time * span / counts) + factorisations * cost.factor)
    errors = counts * (levels / _SHARE + eps * (2 + degrees))
    best = np.argmin(np.where(errors <= max(tol, errors.min()), seconds, np.inf))
    return Schedule(span / counts[best], int(counts[best]), int(degrees[best]), levels[best], float(seconds[best]))


def events(times: Times, sign: int, slots: np.ndarray, step: float, dtype: np.dtype) -> Events:
    durations = sign * times.elapsed[slots]
    on_chain = _on_chain(durations, step)
    links = np.where(on_chain, np.round(durations / step), np.floor(durations / step)).astype(int)
    on_chain[1:] &= ~(on_chain[:-1] & (links[1:] == links[:-1]))  # a link has one slot
    between = ~on_chain
    chain_slots = np.full(links.max(), NOWHERE, np.int32)
    chain_slots[links[on_chain] - 1] = slots[on_chain]
    lengths = np.r_[np.full(links.max(), step), durations[between] - links[between] * step]
    order = np.argsort(np.r_[1 : links.max() + 1, links[between]], kind="stable")
    return Events(
        Step((sign * lengths[order]).astype(dtype), order < links.max()),
        np.r_[chain_slots, slots[between]][order, None].astype(np.int32),
    )
