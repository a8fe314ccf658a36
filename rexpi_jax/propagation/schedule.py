"""Plan an evolution: a chain of equal steps from 0, and one short side step to each time between them."""

from typing import NamedTuple

import numpy as np

from ..planning.estimates import estimate_degree
from .design import least_tolerance

_MAX_DEGREE = 1024
_MAX_LINKS = 10**6
_CANDIDATES = 48
_SHARE = 0.8  # of tol; the rest is left for rounding


class Schedule(NamedTuple):
    step: float
    tol: float  # for each step
    links: np.ndarray  # for each time, the full steps before it
    rests: np.ndarray  # and the length of its side step, or 0


def _split(durations: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Whole steps and the rest. A rest within the rounding of the time itself is none."""
    nearest = np.round(durations / step)
    on_chain = np.abs(durations - nearest * step) <= 2 * np.finfo(float).eps * durations
    links = np.where(on_chain, nearest, np.floor(durations / step))
    return links.astype(int), np.where(on_chain, 0, durations - links * step)


def plan(times: np.ndarray, half_width: float, tol: float, factor_cost: float, dtype: np.dtype) -> Schedule:
    """The schedule with the least work, for distinct times other than 0.

    `factor_cost` is the cost of factoring H - shift, counted in solves with the factors.
    """
    durations = np.abs(times)
    span = durations.max()
    counts = np.geomspace(1, _MAX_LINKS, _CANDIDATES).round()
    # Multiples of this count put evenly spaced times on the chain itself.
    even = np.round(span / max(np.diff(np.unique(durations), prepend=0).min(), span / _MAX_LINKS))
    steps = span / np.minimum(np.concatenate([counts, even * counts]), _MAX_LINKS)

    depths, solves = np.empty((2, steps.size))
    for i, step in enumerate(steps):
        links, rests = _split(durations, step)
        chains = np.array([links[side].max(initial=0) for side in (times > 0, times < 0)])
        depths[i] = (links + (rests != 0)).max()
        solves[i] = chains.sum() + factor_cost * np.count_nonzero(chains) + (1 + factor_cost) * np.count_nonzero(rests)

    omegas, tols = np.clip(steps * half_width, 1, 1e7), _SHARE * tol / depths
    degrees = np.asarray(estimate_degree(omegas, np.maximum(tols, np.finfo(dtype).eps), dtype=dtype))
    small = degrees <= _MAX_DEGREE
    if not small.any():
        raise ValueError(
            f"The longest time times half the width of the spectrum is {span * half_width:.3g}, which is too much work."
        )
    needed = np.where(small, least_tolerance(degrees, dtype) * depths / _SHARE, np.inf)
    if tol < needed.min():
        raise ValueError(
            f"tol = {tol:.3g} is out of reach: over this time and spectrum, rounding in {dtype} leaves about "
            f"{needed.min():.2g}. Allow a larger tol, or pass a narrower window as spectrum."
        )
    best = np.argmin(np.where(needed <= tol, solves * degrees, np.inf))
    return Schedule(float(steps[best]), float(tols[best]), *_split(durations, steps[best]))
