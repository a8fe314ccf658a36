"""The phase of a mean energy, which may be far larger than the spread of energies about it."""

import math
from typing import Any

import numpy as np

from ..operators.abstract import AbstractOperator
from ..runtime.arrays import complex_type, eps_of, xp
from ..runtime.tracing import Scalar, detached


def phase_factor(energy: Scalar, t: Scalar, t0: Scalar | None = None) -> Any:
    """exp(-i · energy · (t - t0)), to rounding however large the angle is. All three have one dtype.

    A rounded product would cost eps times the angle. Halves of the factors multiply exactly, so each product of
    halves gets an exponential of its own.
    """
    dtype = complex_type(t.dtype)
    parts = _halves(t) if t0 is None else (*_halves(t), *_halves(-t0))
    angles = (half * part for half in _halves(energy) for part in parts)
    return math.prod(xp.cos(angle).astype(dtype) - 1j * xp.sin(angle).astype(dtype) for angle in angles)


def _halves(x: Any) -> tuple[Any, Any]:
    """Split x into two numbers that add up to it, each with about half of its bits."""
    info = np.finfo(x.dtype)
    leading = (detached(x).view(f"int{info.bits}") & -(2 ** (info.nmant // 2 + 1))).view(x.dtype)
    return leading, x - leading


def offset_rounding(H: AbstractOperator, energy: Any, duration: Any, dtype: np.dtype) -> Any:
    """What it costs to take the mean energy out of H. That is exact only for a stored matrix without a mass."""
    return 0.0 if H.is_shifted_exactly else eps_of(dtype) / 2 * abs(energy * duration)
