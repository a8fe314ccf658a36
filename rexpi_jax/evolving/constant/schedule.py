"""Choose the degree of the rational steps, and how they serve the output times. The device then finds their count."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...linear.fractions import group_size
from ...propagation import table, within
from ...shifted.resolvent import SolveCost
from ..times import Stops

# The part of tol that the approximant may use. The check against the next degree sees twice that, and needs a margin.
_SHARE = 1 / 8
_CHECKED_STEPS = 2  # one of each degree
_WIDTHS = (1, 8, 32, 256)  # how many outputs are formed at once


class Schedule(NamedTuple):
    degree: int
    level: float  # the error of one step
    multiple: int  # the count of steps is a multiple of this
    width: int | None  # the outputs that are formed at once within a step, or None if each lies at the end of one
    steps: int = 1  # if the window stays as it was taken to be
    seconds: float = 0.0


class Costs(NamedTuple):
    """Of the parts of a step."""

    solve: SolveCost
    solve_per_time: float  # what an iterative solve adds for each unit of its step's length
    term: float  # of adding one state to one output
    most_states: float  # that memory holds
    poles_at_once: int


def for_unknown_window(stops: Stops | None, count: int, eps: float) -> Schedule:
    """For `count` times, which may be traced, where nothing is known of the energies."""
    level = table.level_below(eps)
    if stops is not None and stops.even_parts == 1:
        return Schedule(32, level, 1, None)
    return Schedule(24, level, 1, int(_width(min(count, 32))))


@lru_cache(maxsize=4)  # the choice asks again after each closer look
def cheapest(stops: Stops, radius: float, tol: float, eps: float, costs: Costs) -> Schedule:
    """The schedule with the least work, for a window of this radius.

    Steps that end on all the times need nothing more. Otherwise, each step that holds a time is taken twice.
    """
    degrees, levels, omegas = table.choices()
    span, outputs, even = stops.span, sum(side.slots.size for side in stops.sides), stops.even_parts
    sides = np.array([side.durations[-1] / span for side in stops.sides])
    fewest = np.ceil(span * radius / omegas)

    def seconds_of(counts: np.ndarray, repeated: np.ndarray | int) -> np.ndarray:
        solves = np.ceil(counts[..., None] * sides).sum(axis=-1) + repeated + _CHECKED_STEPS
        solving = solves * (
            costs.solve.each(group_size(degrees, costs.poles_at_once)) + costs.solve_per_time * span / counts
        )
        return degrees * (solving + (sides.size + 1) * costs.solve.factor)

    widths = _width(np.minimum(outputs / fewest, costs.most_states / 4))
    expansions = np.maximum(np.minimum(fewest * sides.sum(), outputs), outputs / widths)
    repeated = expansions + np.maximum(expansions - fewest * sides.sum(), 0)
    interpolating = seconds_of(fewest, repeated) + expansions * (widths + 4) * 2 * degrees * costs.term
    fits = np.isin(degrees, within.DEGREES) & (2 * degrees <= max(costs.most_states / 4, 2 * min(within.DEGREES)))
    fits &= levels == table.level_below(eps)  # an output within a step keeps the norm only as well as it is right
    counts = np.stack([fewest, np.ceil(fewest / (even or 1)) * (even or 1)])
    seconds = np.stack([np.where(fits, interpolating, np.inf), seconds_of(counts[1], 0) if even else np.inf + fewest])

    errors = np.where(np.isfinite(seconds), counts * (levels / _SHARE + eps * (2 + degrees)), np.inf)
    seconds = np.where(errors <= max(tol, errors.min()), seconds, np.inf)
    lands, best = np.unravel_index(seconds.argmin(), seconds.shape)
    multiple, width = (even or 1, None) if lands else (1, int(widths[best]))
    return Schedule(
        int(degrees[best]), levels[best], multiple, width, int(counts[lands, best]), float(seconds[lands, best])
    )


def _width(outputs: ArrayLike) -> np.ndarray:
    return np.array(_WIDTHS)[np.searchsorted(_WIDTHS[:-1], outputs)]
