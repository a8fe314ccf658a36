"""One pass of the solver in arbitrary precision. The formulas and the layout are those of `kernels`."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.interpolation import phase_terms
from .numbers import each, flint, times

_MAX_POLISH_STEPS = 200


class Interpolant(NamedTuple):
    degree: int
    omega: Any
    support: np.ndarray
    cosine: np.ndarray
    sine: np.ndarray


class Peaks(NamedTuple):
    points: np.ndarray
    value: np.ndarray
    modulus_squared: np.ndarray


def _half_phase(degree: int, omega: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cosine, sine = each("cos", x * (omega / 2)), each("sin", x * (omega / 2))
    return (-sine, cosine) if degree % 2 else (cosine, sine)


def interpolate(degree: int, omega: Any, nodes: np.ndarray) -> Interpolant:
    cosine, sine = _half_phase(degree, omega, nodes)
    t, cos_t, sin_t = (v[1:degree:2, None] for v in (nodes, cosine, sine))
    y, cos_y, sin_y = (v[::2] for v in (nodes, cosine, sine))
    weights = np.full(y.size, flint().arb(1))
    if t.size:
        matrix = (t * sin_t * cos_y - cos_t * (y * sin_y)) / (t * t - y * y)
        left, right = (flint().arb_mat(part.tolist()) for part in (matrix[:, 1:], -matrix[:, :1]))
        weights[1:] = left.solve(right, algorithm="approx").entries()
    return Interpolant(degree, omega, y, each("mid", weights * cos_y), each("mid", weights * sin_y))


def _square_differences(x: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x² - centres², with 1 where they coincide, and those places."""
    same = x.astype(float)[:, None] == centres.astype(float)[None]
    return np.where(same, flint().arb(1), (x * x)[:, None] - (centres * centres)[None]), same


def _cauchy_sums(r: Interpolant, x: np.ndarray, powers: int) -> list[np.ndarray]:
    differences, same = _square_differences(x, r.support)
    kernel = np.where(same, flint().arb(0), 1 / differences)
    columns = np.stack([r.cosine, r.support * r.sine], axis=1)
    return [row for power in range(1, powers + 1) for row in times(kernel**power, columns)]


def find_peaks(r: Interpolant, nodes: np.ndarray, guess: np.ndarray, tol: Any) -> Peaks:
    """The extrema, polished until what is left to gain is below tol/100 of each peak."""
    x, low, high = guess, nodes, np.concatenate([guess[:1], nodes[:-1]])
    signs = -((-1) ** np.arange(x.size))
    for _ in range(_MAX_POLISH_STEPS):
        c, s, modulus_squared, phase_slope, curvature = phase_terms(
            x, _cauchy_sums(r, x, 3), *_half_phase(r.degree, r.omega, x)
        )
        # With the sign that C has while |e| < π, a pole near the axis shows as |e| > π.
        turn = (-1) ** ((np.arange(x.size) + 1) // 2)
        angle = np.frompyfunc(flint().arb.atan2, 2, 1)(turn * s, turn * c)
        value, slope = each("mid", -2 * angle), each("mid", phase_slope - r.omega)
        if (abs(slope * slope / (curvature * each("sin", value)))[1:] < tol / 50).all():
            return Peaks(x, value, modulus_squared)
        rising = signs * slope > 0
        low, high = np.where(rising, x, low), np.where(rising, high, x)
        newton = each("mid", x - slope / curvature * phase_slope / r.omega)
        x = np.where((low <= newton) & (newton <= high), newton, each("mid", (low + high) / 2))
        x[0] = guess[0]
    raise ArithmeticError("the extrema could not be located")


def newton_correction(r: Interpolant, nodes: np.ndarray, peaks: Peaks) -> np.ndarray:
    x, extrema = nodes[:-1], peaks.points

    def ratios(points: np.ndarray) -> np.ndarray:
        above, below = (_square_differences(points, roots)[0].prod(axis=1) for roots in (r.support, extrema))
        return above * above / below / (1 if r.degree % 2 else points * points)

    weights = peaks.modulus_squared * ratios(extrema) / extrema * peaks.value
    level = each("log", abs(peaks.value))
    change = weights * ((weights * level).sum() / weights.sum() - level)

    p0, q0, p1, q1 = _cauchy_sums(r, x, 2)
    index, u = np.arange(x.size), x * x
    is_support, cosine, sine = index % 2 == 0, r.cosine[index // 2], r.sine[index // 2]
    a, b = x * np.where(is_support, cosine, p0), np.where(is_support, x * sine, q0)
    a1, b1 = np.where(is_support, cosine + 2 * u * p0, p0 - 2 * u * p1), 2 * x * np.where(is_support, q0, -q1)
    slopes = 2 * (a * b1 - a1 * b) - r.omega * (a * a + b * b)
    (summed,) = times(1 / _square_differences(x, extrema)[0], change[:, None])
    return np.append(each("mid", x - x * summed / (slopes * ratios(x))), nodes[-1])
