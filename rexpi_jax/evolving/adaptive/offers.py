"""Offer explicit or Magnus steps, by stiffness and the cost of a solve, from whatever is concrete."""

import math
from collections.abc import Iterator

from ...runtime import costs
from ...shifted.choice import cheapest_solver, solve_cost
from ...shifted.dense_lu import DenseLU
from ...shifted.iterative import Iterative
from ...shifted.own import OwnSolve
from ...shifted.resolvent import Reuse, Solver
from ..facts import Drive, Facts, Look, Question
from ..plan import Offer
from .interpolation import FEWEST_TIMES
from .plan import AdaptivePlan, Products

_PRODUCTS_PER_STEP, _SOLVES_PER_STEP = 12, 48
_CONTROL_KERNELS = 30
_STABLE_STEP = 5.7  # the longest explicit step, times the largest energy
# At tol = 1e-8, for each radian that the state and the drive turn.
_EXPLICIT_STEPS, _MAGNUS_STEPS, _CONSTANT_MAGNUS_STEPS = 5.0, 3.0, 0.6
_GUESSED_RADIANS = 4  # of a drive that is traced, over the whole run


def offers(facts: Facts) -> Iterator[Offer]:
    """The seconds are infinite where too little is known."""
    if (drive := facts.drive) is None:
        yield Question(0.0, Look.DRIVE)
        return
    facts.require_affordable(0, 32 * facts.state_bytes)
    solver, entries = (
        cheapest_solver(drive.structure, Reuse.NEVER, facts.purpose.may_call_back),
        facts.size * facts.columns,
    )
    machine = facts.machine
    control = machine.seconds(costs.STEP_CONTROL, kernels=_CONTROL_KERNELS, waits=1)
    stage = machine.seconds(costs.EXPLICIT_STAGE.of(entries) + drive.product_seconds, kernels=2)
    solve = machine.seconds(costs.MAGNUS_SOLVE.of(entries), kernels=2, waits=1 / 3)
    solve += solve_cost(solver, drive.structure, facts.columns).once
    explicit_step, magnus_step = control + _PRODUCTS_PER_STEP * stage, control + _SOLVES_PER_STEP * solve
    explicit_rate, magnus_rate = _steps_per_time(facts, drive)

    is_explicit = _is_explicit_by_rule(facts, drive, solver)
    if is_explicit is None:
        is_explicit = explicit_rate * explicit_step <= magnus_rate * magnus_step
    rate, step = (explicit_rate, explicit_step) if is_explicit else (magnus_rate, magnus_step)
    is_known = drive.knows_all_terms and not facts.has_mass and facts.stops is not None
    seconds = facts.span * rate * step if is_known else math.inf
    # Following the errors takes more columns. So if a trace hides H, that is only for a constant one that may be -iA.
    is_likely = facts.is_constant and not facts.cannot_lose and not facts.has_loss_by_type
    imaginary = drive.is_imaginary, is_likely if drive.is_imaginary is None else drive.is_imaginary
    if not is_explicit:
        yield AdaptivePlan("magnus", seconds, step, solver, drive.loss, *imaginary)
    elif facts.has_product:
        yield AdaptivePlan(
            "explicit", seconds, step, Products.for_terms(drive.structure, facts.purpose), 0.0, *imaginary
        )
    else:
        raise TypeError("An Operator needs a matvec to be combined with another matrix or time.")


def _is_explicit_by_rule(facts: Facts, drive: Drive, solver: Solver) -> bool | None:
    """None if the costs decide."""
    if facts.settings.method != "auto":
        return facts.settings.method == "explicit"
    if facts.has_mass or solver is OwnSolve:
        return False  # each product would need a solve too, or the user has given one
    if solver is Iterative:
        return True  # iterative solves take more products than explicit steps do
    if drive.has_gain_apart:
        return True  # Magnus steps would not follow a faint part of the state there, and so miss its growth
    if not drive.knows_first_term:
        return solver is DenseLU or facts.size <= costs.LARGEST_FUSED_MATRIX
    return None


def _steps_per_time(facts: Facts, drive: Drive) -> tuple[float, float]:
    """Explicit ones, and Magnus steps."""
    accuracy, per_run = 1e-8 / facts.tol, 0.0 if facts.stops is None else 1 / facts.span
    turning = drive.spread + (_GUESSED_RADIANS * per_run if drive.frequency is None else drive.frequency)
    explicit = max(drive.width / _STABLE_STEP, _EXPLICIT_STEPS * turning * accuracy ** (1 / 7))
    magnus = turning * (_CONSTANT_MAGNUS_STEPS if facts.is_constant else _MAGNUS_STEPS * accuracy ** (1 / 6))
    # A step ends at each break, and at each output or, where there are many, at each node of their interpolation.
    stops = max(min(facts.time_count, FEWEST_TIMES), facts.break_count) * per_run
    return max(explicit, stops), max(magnus, stops)
