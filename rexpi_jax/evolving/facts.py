"""What is known of a problem when its method is chosen, as plain numbers. None stands for what is not known."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..operators.structure import Structure
from ..runtime.devices import LONGEST_SECONDS, duration
from ..runtime.machine import Machine
from .request import Purpose, Settings
from .times import Stops
from .window import Window, half_width


class Look(Enum):
    """A closer look at the problem, which takes some time."""

    SOLVES = "reorder a constant H to learn what its solves cost, and apply it to the state to learn how many it takes"
    SPECTRUM = "bound its spectrum by Lanczos"
    DRIVE = "sample H(t), and check that it is Hermitian or lossy"


class Question(NamedTuple):
    """What a method offers while it lacks a fact."""

    seconds: float  # that it would take at best
    look: Look


class Unsuited(Exception):
    """Why a method cannot do it, and the remedy."""


class Energies(NamedTuple):
    """Of the state."""

    mean: float
    spread: float


class Drive(NamedTuple):
    """What adaptive steps would meet, from samples of H(t). A part that is traced counts as 0."""

    structure: Structure  # of any sum of its terms
    product_seconds: float  # of one core, with all its terms
    width: float  # of the spectrum
    spread: float  # of the state's energy
    frequency: float | None  # a typical one of the amplitudes
    loss: float
    knows_first_term: bool
    knows_all_terms: bool
    is_imaginary: bool | None = False  # whether iH is Hermitian
    has_gain_apart: bool = False  # at energies far from the state's


@dataclass(frozen=True)
class Facts:
    settings: Settings
    purpose: Purpose
    machine: Machine
    size: int
    columns: int
    time_count: int
    stops: Stops | None
    break_count: int = 0
    keeps_states: bool = True
    knows_state: bool = True

    is_constant: bool = True
    is_held: bool = False  # H(t) is constant between its breaks
    is_general: bool = False  # a constant H has a loss, or the user allows it to be any matrix
    knows_H: bool = True  # and its mass
    is_stored: bool = True
    is_dense: bool = False
    is_real: bool = False
    cannot_lose: bool = True  # H is known to have no loss, by its entries or by their type
    has_loss_by_type: bool = False  # a traced H is complex where a Hermitian one is real
    has_product: bool = True
    has_mass: bool = False
    product_seconds: tuple[float, float] = (math.inf, math.inf)  # of a constant H with one column, and with all
    norm: float | None = None  # the largest sum over a column of a constant H that need not be Hermitian
    loose_bounds: Window | None = None  # Gershgorin's

    state_bytes: int = 0  # on one device
    memory_limit: float = math.inf

    # What the closer looks have found.
    structure: Structure | None = None
    is_real_skew: bool = False
    tight_bounds: Window | None = None
    energies: Energies | None = None
    drive: Drive | None = None

    @property
    def tol(self) -> float:
        return self.settings.tol

    @property
    def dtype(self) -> np.dtype:
        return self.settings.dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def span(self) -> float:
        """The longest time from the start, or NaN if it is traced."""
        return math.nan if self.stops is None else self.stops.span

    @property
    def sees_all(self) -> bool:
        """Whether the search for a window can run before any program of the caller's."""
        return self.purpose is not Purpose.TRACED_CALL and self.knows_H and self.knows_state

    @property
    def bounds(self) -> Window | None:
        return self.tight_bounds or self.loose_bounds

    @property
    def is_reusable(self) -> bool:
        return self.purpose is Purpose.PLAN

    @property
    def output_bytes(self) -> int:
        """Of the states that a run keeps. What is observed in their place is taken to be small."""
        return self.time_count * self.state_bytes * self.keeps_states

    def rounding(self, window: Window) -> float:
        """What rounding the energies costs the phases."""
        return self.eps * (32 + half_width(window) * self.span)

    def require_reachable(self, floor: float) -> None:
        if self.tol < floor:
            raise Unsuited(
                f"tol = {self.tol:.3g} is out of reach: over this time and spectrum, rounding in {self.dtype} leaves "
                f"about {floor:.2g}. Allow a larger tol, or take a shorter time."
            )

    def require_affordable(self, seconds: float, memory: float) -> None:
        """Refuse days of work, or most of the memory. `memory` is what a method needs beside the states."""
        memory += 2 * self.output_bytes + 8 * self.state_bytes
        if memory > self.memory_limit:
            raise Unsuited(
                f"It would need {memory / 1e9:.3g} GB, above the limit of {self.memory_limit / 1e9:.3g} GB on the "
                f"{self.machine.name}'s memory. Ask for fewer times or columns at once, keep less with observe, or "
                "use a smaller or sparser H."
            )
        if seconds > LONGEST_SECONDS:
            raise Unsuited(
                f"It would take about {duration(seconds)} on a {self.machine.name}. Take a shorter time or a coarser "
                "grid, or evolve piece by piece with t0."
            )
