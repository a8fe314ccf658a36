"""An interval of energies."""

import math

import numpy as np

Window = tuple[float, float]

HEADROOM = 1.15  # a reusable plan widens the spectrum by this factor, to suit an H that differs a little


def half_width(window: Window) -> float:
    return (window[1] - window[0]) / 2


def widened(window: Window, factor: float, least: float = 0.0) -> Window:
    """`factor` times as wide, and at least `least` to either side of its middle."""
    extra = max(factor * half_width(window), least) - half_width(window)
    return window[0] - extra, window[1] + extra


def centred(window: Window, dtype: np.dtype) -> tuple[float, float]:
    """A centre and a radius that cover the window. The centre has so few bits that subtracting it is exact."""
    middle, radius = (window[0] + window[1]) / 2, half_width(window)
    unit = max(2.0 ** (math.frexp(radius)[1] - 9) if radius else 0, math.ulp(middle))
    centre = float(dtype.type(round(middle / unit) * unit))
    return centre, radius + abs(centre - middle)
