"""Choose the steps through a time-dependent or dissipative H, so that their errors add up to less than `tol`.

Each step is compared with two of half its length. Its exponentials are centred on the state's mean energy, so
a shorter step has a wider window too, and one control governs both errors. Now and then a neighbouring
scheme or degree tries a step that would be cheaper for its length, and takes over if that passes.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.kind import fold, in_dtype_of, unit_scale
from ...operators.time_dependent import Generator
from ...propagation import table
from ...runtime import hardware
from .schemes import DEGREES, FINE_FOURTH, FOURTH, ONE_EXPONENTIAL, ROOM, SIXTH, Rule, Step, turn

# Of tol: what is spread evenly over time, and what is there from the start for errors that do not shrink with a step.
_SPREAD, _RESERVE = 0.6, 0.15
_OUTLOOK = 256  # the trials after which the rest of the work is projected


class Taken(NamedTuple):
    step: Step
    centre: float
    error: float


def padded(rows: np.ndarray, room: int = ROOM) -> np.ndarray:
    return np.concatenate([rows, np.broadcast_to(rows[-1], (room - len(rows), rows.shape[1]))])


def _at(H: Generator, t: Array) -> Any:
    return H.mean(t[None], jnp.ones_like(t[None]))


@jax.jit
def _normalised(H: Generator, v: Array, t: Array) -> Array:
    v = v * in_dtype_of(unit_scale(v), v)
    norms = _at(H, t).norms(v)
    return v / in_dtype_of(jnp.where(norms > 0, norms, 1), v)[None]


@jax.jit
def _trial(H: Generator, state: Array, tracks: Array, counts: Array) -> tuple[Array, Array]:
    """The mean of the two tracks, then the centre, their largest distance, and the largest growth of a norm².

    The mean damps the parts on which they disagree. So a faint part far outside is paid for once, as it
    costs once, and not at every step.
    """
    middle = _at(H, tracks[0, 0, 1])
    before = middle.inner(state, state).real
    centre = middle.energy(state).sum() / jnp.maximum(before.sum(), float(jnp.finfo(before.dtype).tiny))

    def follow(track: tuple[Array, Array]) -> Array:
        rows, count = track
        return in_dtype_of(1 - 2 * (count % 2), state) * fold(
            lambda v, row: turn(H, v, row, centre), state, rows, count
        )

    coarse, fine = lax.map(follow, (tracks, counts))
    gap, after = (middle.inner(block, block).real for block in (coarse - fine, fine))
    error = jnp.where(jnp.isfinite(gap).all(), jnp.sqrt(gap.max()), jnp.inf)
    return (coarse + fine) / 2, jnp.stack([centre, error, (after - before).max()])


@dataclass
class _Gait:
    """How steps are taken on one sort of piece."""

    rule: Rule
    length: float = math.inf
    patience: int = 1  # the steps between two tries of a neighbour
    waited: int = 0
    change: int = 0  # which neighbour is next


class Controller:
    """The steps from one start in one direction."""

    def __init__(
        self, H: Generator, v: Any, start: float, span: float, tol: float, lossy: bool, seconds: float
    ) -> None:
        """`seconds` is the cost of one solve."""
        self.H, self.start, self.span, self.tol, self.seconds = H, start, span, tol, seconds
        self.t, self.norm = start, 0.0
        self.real = np.finfo(v.dtype).dtype
        self.eps, self.device = float(np.finfo(v.dtype).eps), hardware.device_of(v)
        self.state = _normalised(H, v, self.real.type(start))
        self.schemes = (FOURTH, FINE_FOURTH) if lossy else (FOURTH, FINE_FOURTH, SIXTH)
        first = Rule(FOURTH, 2) if tol > 1e-5 else Rule(self.schemes[-1], 3)
        self.gaits = {False: _Gait(first), True: _Gait(Rule(ONE_EXPONENTIAL, 4))}
        self.steps: list[Taken] = []
        self.spent = self.rounding = 0.0  # the errors so far, and the sum of the squares of the rounding errors
        self.trials, self.last_outlook = 0, start

    def advance(self, end: float, constant: bool, norm: float) -> None:
        """Take one step towards `end`, up to which H(t) is smooth and of this size."""
        gait, self.norm = self.gaits[constant], norm
        if constant and gait.rule.degree < DEGREES[-1]:
            gait.length = math.inf
        if gait.waited >= gait.patience and self._try_neighbour(gait, end):
            return
        gait.waited += 1
        while True:
            length = abs(end - self.t) / (count := self._count(gait, end))
            taken, ratio = self._try(gait.rule, end, count, may_borrow=True)
            higher = self._neighbours(gait.rule)[0]
            if not taken and constant and higher is not None:  # a long step of high degree is the cheapest
                gait.rule = higher
                continue
            factor = self._factor(gait.rule, ratio)
            gait.length = max(gait.length, length * factor) if factor > 1 and count == 1 else length * factor
            if taken:
                return
            if length < 64 * self.eps * max(abs(self.t), self.span):
                raise self._out_of_reach("steps would have to be shorter than the rounding of t")

    def _count(self, gait: _Gait, end: float) -> int:
        return max(math.ceil(abs(end - self.t) / gait.length - 0.05), 1)

    @staticmethod
    def _factor(rule: Rule, ratio: float) -> float:
        order = 8 if rule.scheme is ONE_EXPONENTIAL else min(rule.scheme.order, 2 * rule.degree)
        return min(max((0.7 / max(ratio, 1e-9)) ** (1 / order), 0.4), 2.5)

    def _neighbours(self, rule: Rule) -> list[Rule | None]:
        """A degree up and down, then a scheme up and down."""

        def beside(options: tuple[Any, ...], option: Any, by: int) -> Any:
            place = options.index(option) + by if option in options else -1
            return options[place] if 0 <= place < len(options) else None

        rules = [Rule(rule.scheme, beside(DEGREES, rule.degree, by)) for by in (1, -1)]
        rules += [Rule(beside(self.schemes, rule.scheme, by), rule.degree) for by in (1, -1)]
        return [rule if None not in rule and rule.fits else None for rule in rules]

    def _try_neighbour(self, gait: _Gait, end: float) -> bool:
        neighbours = self._neighbours(gait.rule)
        # Near the end of a piece, the count of the steps that are left hides their length.
        steps = max(abs(end - self.t) / gait.length, 1)
        for _ in neighbours:
            rule = neighbours[gait.change]
            if rule is not None and (count := math.floor(0.92 * steps * gait.rule.solves / rule.solves)):
                break
            gait.change = (gait.change + 1) % len(neighbours)
        else:
            return False
        count = 1 if rule.scheme is ONE_EXPONENTIAL else count
        length = abs(end - self.t) / count
        taken, ratio = self._try(rule, end, count, may_borrow=False)
        if taken:
            gait.rule, gait.length, gait.patience = rule, length * self._factor(rule, ratio), 1
        else:
            gait.change, gait.patience = (gait.change + 1) % len(neighbours), min(gait.patience + 2, 16)
        gait.waited = 0
        return taken

    def _try(self, rule: Rule, end: float, count: int, may_borrow: bool) -> tuple[bool, float]:
        """Take the first of `count` steps to `end` if it is good enough. Also its error over what is allowed."""
        self._look_ahead(rule)
        end = end if count == 1 else self.t + (end - self.t) / count
        length = abs(end - self.t)
        allowed = _SPREAD * self.tol * length / self.span
        step = Step(self.t, end, rule, table.level_below(allowed / (20 * len(rule.scheme.exponentials))))
        tracks = step.factors(), step.finer_factors(odd=True)
        counts = np.array([len(rows) for rows in tracks], np.int32)
        state, numbers = _trial(self.H, self.state, np.array([*map(padded, tracks)], self.real), counts)
        centre, error, growth = np.asarray(numbers).tolist()
        if not math.isfinite(centre):
            raise ValueError(
                f"H(t) must be finite and keep one structure, but it does not at t = {(self.t + end) / 2:.6g}."
            )

        rounding = self.eps * (2 * math.sqrt(counts.sum()) + self.norm * length / 4)
        error = max(error - rounding, 0)
        saved = (_RESERVE + _SPREAD * abs(self.t - self.start) / self.span) * self.tol - self.spent
        if taken := error <= allowed + may_borrow * saved / 8:
            if growth > 10 * (self.tol + rounding):
                raise ValueError(f"H must be Hermitian or dissipative, but the norm grows at t = {self.t:.6g}.")
            self.rounding += (rounding / 2) ** 2
            if self.rounding > (self.tol / 2) ** 2:
                raise self._out_of_reach(f"rounding in {self.real} has used it up")
            self.steps.append(Taken(step, centre, error + rounding))
            self.state, self.t, self.spent = state, end, self.spent + error
        return taken, error / allowed

    def _look_ahead(self, rule: Rule) -> None:
        self.trials += 1
        if self.trials % _OUTLOOK:
            return
        pace, self.last_outlook = abs(self.t - self.last_outlook) / _OUTLOOK, self.t
        steps = (self.span - abs(self.t - self.start)) / pace if pace else math.inf
        seconds = steps * (3e-4 + 4 * rule.solves * self.seconds)
        if seconds > hardware.time_limit(self.device) or 200 * steps * rule.solves > 10 * hardware.memory_limit(
            self.device
        ):
            raise self._out_of_reach(f"at the present pace the rest would take {steps:.1g} steps")

    def _out_of_reach(self, reason: str) -> ValueError:
        return ValueError(
            f"tol = {self.tol:.3g} is out of reach. The run got as far as t = {self.t:.9g}, where {reason}. "
            "Allow a larger tol, or check H there."
        )
