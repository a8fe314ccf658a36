"""What a method for a constant Hermitian H is asked to plan for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ...operators.kind import Kind
from ...operators.spectrum import spectrum_bounds
from ...runtime.meshes import placement
from ...runtime.tracing import is_traced
from ..limits import Unsuited, require_affordable
from ..request import Purpose
from ..times import Times

Window = tuple[float, float]

HEADROOM = 1.15  # a reusable plan widens the spectrum by this factor, to suit an H that differs a little


class CostsMore(Exception):
    """Another method is known to be cheaper."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A constant Hermitian H, which may be traced, and a block v, or only its shape if it is traced."""

    H: Kind
    v: Any  # a `Block`
    times: Times
    tol: float
    spectrum: Window | None
    purpose: Purpose
    output_bytes: int

    @property
    def reusable(self) -> bool:
        return self.purpose is Purpose.PLAN

    @property
    def may_call_back(self) -> bool:
        return self.purpose.may_call_back

    @property
    def dtype(self) -> np.dtype:
        return np.finfo(self.v.dtype).dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def columns(self) -> int:
        return self.v.shape[1]

    @property
    def knows_state(self) -> bool:
        return not isinstance(self.v, jax.ShapeDtypeStruct)

    @cached_property
    def loose_bounds(self) -> Window | None:
        """Gershgorin's, which cost no products, if the entries of H are known."""
        return self.H.gershgorin_bounds()

    @cached_property
    def tight_bounds(self) -> Window:
        """On the whole spectrum of a concrete H, at the cost of some products."""
        low, high = spectrum_bounds(self.H, self.dtype, placement(self.v))
        return (
            (low, high)
            if self.loose_bounds is None
            else (max(low, self.loose_bounds[0]), min(high, self.loose_bounds[1]))
        )

    def require_bounds(self) -> None:
        if is_traced(self.H):
            raise TypeError(
                "The spectrum of a traced H cannot be bounded in advance, as this method needs. Leave method out, "
                "plan on a concrete H with evolution, or pass spectrum=(low, high)."
            )
        if not self.H.has_product:
            raise TypeError("An Operator without a matvec says nothing of its spectrum. Pass spectrum=(low, high).")

    def rounding(self, window: Window) -> float:
        """What rounding the energies costs the phases."""
        return self.eps * (32 + half_width(window) * self.times.span)

    def require_reachable(self, floor: float) -> None:
        if self.tol < floor:
            raise Unsuited(
                f"tol = {self.tol:.3g} is out of reach: over this time and spectrum, rounding in {self.dtype} leaves "
                f"about {floor:.2g}. Allow a larger tol, or take a shorter time."
            )

    def require_affordable(self, seconds: float, memory: float, budget: float) -> None:
        """`memory` is what the method needs beside the states that it returns."""
        if seconds > budget:
            raise CostsMore
        require_affordable(seconds, memory + 2 * self.output_bytes, self.v)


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
