"""What a method is asked to plan for, and what it answers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import jax
import numpy as np
from jax import Array

from ...operators.kind import Kind
from ...operators.spectrum import spectrum_bounds
from ...runtime import hardware
from ...runtime.meshes import placement
from ...runtime.tracing import is_traced

Chosen = Literal["rational", "chebyshev", "eigh", "magnus"]
Window = tuple[float, float]

HEADROOM = 1.15  # by which a reusable plan widens the spectrum, for an H that differs a little


@dataclass(frozen=True, eq=False)
class Times:
    """The distinct times in ascending order, and for each time that was asked for, its place among them."""

    start: float
    distinct: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, start: float) -> Self:
        distinct, places = np.unique(times.astype(float).ravel(), return_inverse=True)
        return cls(start, distinct, places.reshape(times.shape))

    @cached_property
    def elapsed(self) -> np.ndarray:
        return self.distinct - self.start

    @cached_property
    def span(self) -> float:
        return float(np.abs(self.elapsed).max(initial=0))

    @cached_property
    def sides(self) -> list[tuple[int, np.ndarray]]:
        """For each direction in which there are times: its sign, and their places from the start outwards."""
        sides = [(sign, np.flatnonzero(sign * self.elapsed > 0)[::sign]) for sign in (1, -1)]
        return [(sign, slots) for sign, slots in sides if slots.size]

    def phases(self, energy: float) -> np.ndarray:
        """exp(-it·energy), from a product in extended precision."""
        angles = np.longdouble(energy) * (self.distinct.astype(np.longdouble) - self.start)
        return np.exp(-1j * angles).astype(complex)


class Unsuited(Exception):
    """Why a method cannot do it, and the remedy."""


class Dearer(Exception):
    """Another method is known to be cheaper."""


class Plan:
    """How one method gets from v to the states. It holds neither H nor v."""

    method: Chosen
    seconds: float  # on a CPU, by the cost model

    def details(self) -> dict[str, Any]:
        return {}

    def run(self, H: Any, v: Any, progress: bool | None, enough: float | None) -> tuple[Any, Any]:
        """The states at the flat times, and for each column an estimate of its error, over its norm.

        The estimate need not be sharp below `enough`. With None, the plan was checked on this H and v.
        """
        raise NotImplementedError

    def error(self, H: Any, v: Any) -> Array:
        """The sharpest estimate."""
        return self.run(H, v, False, 0.0)[1]


@dataclass(frozen=True, eq=False)
class Problem:
    """A constant Hermitian H, which may be traced, and a block v, or only its shape if it is traced."""

    H: Kind
    v: Any
    times: Times
    tol: float
    spectrum: Window | None
    reusable: bool  # the plan is for other H and v too
    on_host: bool  # solves may call SciPy back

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
    def discs(self) -> Window | None:
        return self.H.discs()

    @cached_property
    def tight_bounds(self) -> Window:
        """On the whole spectrum of a concrete H, at the cost of some products."""
        low, high = spectrum_bounds(self.H, self.dtype, placement(self.v))
        return (low, high) if self.discs is None else (max(low, self.discs[0]), min(high, self.discs[1]))

    def require_bounds(self) -> None:
        if is_traced(self.H):
            raise TypeError(
                "The spectrum of a traced H cannot be bounded in advance. Plan on a concrete H with evolution, "
                "or pass spectrum=(low, high)."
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
            raise Dearer
        require_affordable(seconds, memory, self.v, self.times)


def state_bytes(v: Any) -> int:
    """On one device."""
    layout = placement(v)
    return math.prod(v.shape if layout is None else layout.shard_shape(v.shape)) * v.dtype.itemsize


def require_affordable(seconds: float, memory: float, v: Any, times: Times) -> None:
    device = hardware.device_of(v)
    memory += (times.distinct.size + times.places.size + 8) * state_bytes(v)
    if memory > (limit := hardware.memory_limit(device)):
        raise Unsuited(
            f"It would need {memory / 1e9:.3g} GB, above the limit of {limit / 1e9:.3g} GB, which is three quarters "
            "of the device's memory. Ask for fewer times or columns at once, or use a smaller or sparser H."
        )
    if seconds > hardware.time_limit(device):
        raise Unsuited(
            f"It would take about {hardware.duration(seconds)} on a CPU. Take a shorter time or a coarser grid, "
            "or evolve piece by piece with t0."
        )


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
