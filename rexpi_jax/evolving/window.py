"""An interval of energies."""

import numpy as np

from ..runtime.tracing import AnyArray, namespace

Window = tuple[float, float]

HEADROOM = 1.15  # a reusable plan widens the spectrum by this factor, to suit an H that differs a little


def half_width(window: Window) -> float:
    return (window[1] - window[0]) / 2


def widened(window: Window, factor: float, least: float = 0.0) -> Window:
    """`factor` times as wide, and at least `least` to either side of its middle."""
    extra = max(factor * half_width(window), least) - half_width(window)
    return window[0] - extra, window[1] + extra


def centred(low: AnyArray, high: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A centre and a radius that cover these energies and their rounding. The centre has so few bits that subtracting
    it is exact."""
    xp, middle = namespace(low, high), low / 2 + high / 2
    radius = high / 2 - low / 2 + float(np.finfo(middle.dtype).eps) * xp.maximum(abs(low), abs(high))
    coarse = radius * 2.0 ** (np.finfo(middle.dtype).nmant - 9)  # whose last digit is worth about radius / 512
    centre = (middle + coarse) - coarse
    return centre, radius + abs(centre - middle)
