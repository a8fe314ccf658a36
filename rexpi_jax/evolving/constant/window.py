"""Find the energies that a state occupies.

Begin at the mean energy ± 8 standard deviations, and double the width until single steps of two
neighbouring degrees agree. They disagree on any part of the state outside, however faint and far. Their
edge is softer than that of a high degree, so the plan that will be used is checked in the same way.
"""

from collections.abc import Callable

import numpy as np

from ...operators.spectrum import mean_and_spread
from ...propagation import table
from ...runtime.meshes import gathered
from ...runtime.tracing import AnyArray, namespace
from .problem import HEADROOM, Problem, Window, half_width, widened

PROBE_DEGREE = 12
_BEYOND_PROBE = 1.4  # a high degree has a sharper edge than the probe, so its window is wider by this factor
_FOR_REUSE = 1.5  # and that of a plan by this one too


def occupied_window(
    problem: Problem, probed: Callable[[Window, int, float], float], missed: Callable[[Window, float], float]
) -> tuple[Window, float]:
    """A window for a concrete H and v, and the error that its plan shows on them.

    `probed(window, number, level)` compares single steps. `missed(window, enough)` checks a whole plan.
    """
    bounds, goal, least = problem.loose_bounds or problem.tight_bounds, problem.tol / 4, 4 / problem.times.span
    column = _mixed(problem.v)
    mean, spread = mean_and_spread(problem.H, column)
    reach = max(8 * spread, least)

    def window_at(reach: float) -> Window:
        nonlocal bounds
        if reach > half_width(bounds) / 4 and problem.rounding(bounds) > problem.tol / 100:
            bounds = problem.tight_bounds  # discs may be far too wide
        slack = (HEADROOM - 1) * min(reach, half_width(bounds)) if problem.reusable else 0
        return max(mean - reach, bounds[0] - slack), min(mean + reach, bounds[1] + slack)

    def is_whole(window: Window) -> bool:
        return window[0] <= bounds[0] and window[1] >= bounds[1]

    probes, level = 1, table.level_below(max(goal / 100, problem.eps))
    while not is_whole(window := window_at(reach)):
        if not probed(window, probes, level) > max(goal, 50 * problem.eps):
            break
        reach, probes = 2 * reach, probes + 1
    reach *= _BEYOND_PROBE

    if problem.reusable:
        reach = _FOR_REUSE * max(reach, _neighbouring_reach(problem, column, mean) if 8 * spread < least else 0)

    # Rounding in the solves shows too, and a wider window does not lessen it.
    noise, previous = problem.rounding(widened(bounds, 2)), np.inf
    while True:
        window = window_at(reach)
        error = missed(window, goal)
        if not error > goal or is_whole(window) or previous / 2 < error <= noise:
            return window, error if error <= problem.tol else missed(window, 0)
        reach, previous = 1.5 * reach, error


def _mixed(v: AnyArray) -> AnyArray:
    """One column to which each column of v contributes equally."""
    largest = gathered(namespace(v).abs(v).max(axis=0))
    weights = np.exp(1j * np.arange(v.shape[1]) ** 2.0).astype(v.dtype)
    return (v / np.where(largest > 0, largest, 1).astype(v.dtype)[None] * weights[None]).sum(axis=1, keepdims=True)


def _inner(x: AnyArray, y: AnyArray) -> complex:
    return complex((x.conj() * y).sum())


def _neighbouring_reach(problem: Problem, column: AnyArray, mean: float) -> float:
    """How far from a stationary state's energy a smooth potential takes it.

    Such a state alone would get a window too narrow for any other H, and for derivatives in H.
    """
    reaches, angles = [], 2 * np.pi * np.arange(len(column))[:, None] / len(column)
    for potential in (np.sin(angles), np.cos(angles)):
        moved = column * potential.astype(column.dtype)
        moved -= column * column.dtype.type(_inner(column, moved) / max(_inner(column, column).real, 1))
        if _inner(moved, moved).real > problem.eps:
            other, spread = mean_and_spread(problem.H, moved)
            reaches.append(abs(other - mean) + 4 * spread)
    return _BEYOND_PROBE * max(reaches, default=np.inf)
