"""Steps with a unitary best approximant, whose window needs to cover only the energies that the state occupies.

They win where H is stiff and a direct solve is cheap. The search for the window has the cost of a fallback as its
budget, and where it gives up, the fallback takes over. A derivative may need a wider window than the state does, so its
check doubles the window at each level.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.kept import KEPT_BYTES
from ...operators.blocks import in_dtype_of, multiplied
from ...operators.layouts import laid_out_for_products
from ...operators.spectrum import gershgorin_bounds, lanczos_bounds, seems_hermitian
from ...propagation import table
from ...propagation.step import apply_poles
from ...propagation.within import least_error, states_within
from ...runtime.arrays import complex_type, eps_of, finite_or_zero
from ...runtime.devices import LONGEST_SECONDS
from ...runtime.loops import largest_in_batch, most_in_batch, surely
from ...runtime.meshes import eagerly, varying_like
from ...runtime.programs import shared_capacity
from ...runtime.progress import Pacing
from ...runtime.tracing import Scalar, pytree, static
from ...shifted.choice import Solves, prepared, solves_for
from ...shifted.host_lu import HostLU
from ...shifted.resolvent import Reuse, ShiftedSolver
from ..growth import cause_of
from ..limits import require_feasible, require_memory
from ..march import Totals, march
from ..method import MOST_STEPS, Candidate, Run, either
from ..refinement import Scales, with_checked_derivatives
from ..request import Request
from ..result import SOLVE_FAILED, TOO_LONG
from .equal_steps import EqualSteps, Grid, Taken, outcome_of
from .search import DEGREE, SearchLimits, find_steps, first_window

_USUAL_WIDTH = 32  # outputs that are formed at once
_MOST_BLIND_STEPS = 2**14  # for a derivative, if the whole spectrum is unknown or out of reach


def solves_of(request: Request) -> Solves:
    H, mass = request.constant.without_mass, request.mass
    return solves_for([H], mass, request.machine, Reuse.OFTEN, request.purpose.may_call_back, keeps_dense=mass is None)


def rational_run(request: Request, fallback: Candidate | None = None) -> Run:
    settings, real, H, v = request.settings, request.real, request.constant.without_mass, request.block
    if settings.spectrum is None and not H.has_product:
        raise TypeError("An Operator without a matvec says nothing of its spectrum. Pass spectrum=(low, high).")
    solves = solves_of(request)
    keeps_factors = DEGREE * solves.memory <= KEPT_BYTES and (solves.solver is HostLU or request.mass is None)
    step_seconds = DEGREE * (solves.seconds * v.shape[1] + (0 if keeps_factors else solves.factoring))
    # The search factors for two degrees in each of about two trials.
    seconds = real.type(np.inf) if fallback is None else largest_in_batch(fallback.seconds.astype(real))
    budget = (seconds - 4 * DEGREE * solves.factoring) / step_seconds
    if fallback and surely(budget < 3):
        return fallback.run()

    require_memory(request, solves.memory)
    resolvent = prepared(H, request.mass, solves.solver, real)
    has_loss: Any = np.True_ if request.is_general else None
    if request.may_lose and H.has_product:
        has_loss = ~seems_hermitian(laid_out_for_products(H), v)
    given = None if settings.spectrum is None or request.is_general else np.array(settings.spectrum, real)
    bounds = gershgorin_bounds(request.constant, real)
    most_steps = min(LONGEST_SECONDS / step_seconds, MOST_STEPS)
    window = eagerly(
        partial(first_window, not request.timeline.is_known), resolvent.H, v, bounds, given, has_loss, request.span
    )
    steps = window.radians / table.entry_at_rounding(DEGREE, real).omega
    if fallback and surely((steps + 2 > budget) | (steps > most_steps)):
        return fallback.run()
    if not request.is_general:
        require_feasible(request, steps * step_seconds, window.radians)

    is_imaginary = None if has_loss is None else request.is_imaginary
    limits = SearchLimits(real.type(settings.tol), real.type(most_steps), budget)
    grid, found = eagerly(find_steps, resolvent, v, window, limits, has_loss, is_imaginary)

    def by_steps() -> Run:
        count = request.timeline.times.size
        is_crowded = surely(count > 2 * _USUAL_WIDTH * grid.total.astype(real)) and request.state_bytes < 2**20
        width = min(shared_capacity(count, 1), _USUAL_WIDTH * (8 if is_crowded else 1))
        run = EqualSteps.of(
            Rational(resolvent, None if request.has_one_known_time else width, keeps_factors),
            grid,
            request,
        )
        checked = jax.tree_util.Partial(_with_checked_derivatives, window.bounds, limits.most_steps)
        details = {"spectrum": tuple(found), "degree": DEGREE, "steps": grid.total, "solves": DEGREE * grid.total}
        return Run("rational", partial(outcome_of, run, Pacing(settings.progress, step_seconds), checked), details)

    if fallback is None:
        return by_steps()
    return either((grid.cause == TOO_LONG) & (budget < np.inf), fallback.run, by_steps, request)


@pytree
class Rational:
    solves: ShiftedSolver
    width: int | None = static()
    keeps_factors: bool = static()

    def step(self, grid: Grid, sign: Scalar) -> "_Step":
        solves, length = self.solves.shifted(grid.centre), sign * grid.length
        poles = jnp.asarray(table.entry_at_rounding(DEGREE, length.dtype).poles, complex_type(length.dtype))
        factors = solves.factor(multiplied(1 / length, 1j * poles)) if self.keeps_factors else None
        return _Step(replace(self, solves=replace(solves, factors=factors)), length)

    def verdict(self, grid: Grid, error: Array, tol: Scalar) -> tuple[Array, Any]:
        """Return the error from norm growth beyond rounding and from outputs within a step, and the cause of a miss."""
        excused = 4 * tol + 100 * grid.error
        counted = jnp.where(error <= excused, 0, error)
        if self.width:  # an output within a step magnifies that step's rounding about three times, and has its own
            counted += 2 * grid.error / in_dtype_of(grid.total, error) + least_error(error.dtype)
        return counted, cause_of(error, excused, SOLVE_FAILED)


class _Step(NamedTuple):
    approximation: Rational  # about its centre
    length: Array

    def __call__(self, state: Array, parts: Array, has_outputs: Array) -> Taken:
        rational, length = self
        solves = rational.solves

        def without_outputs() -> tuple[Array, Array]:
            end = apply_poles(solves, table.entry_at_rounding(DEGREE, length.dtype).poles, length, state)[0]
            return end, jnp.broadcast_to(end, (parts.size - 1, *end.shape))

        def with_outputs() -> tuple[Array, Array]:
            end, states = states_within(solves, DEGREE, length, state, parts[:-1])
            return end, states + lax.stop_gradient(jnp.where(parts[:-1, None, None] == 0, state[None] - states, 0))

        end, states = (
            lax.cond(most_in_batch(has_outputs), with_outputs, without_outputs) if rational.width else without_outputs()
        )
        return Taken(end, states, 0.0)


def _with_checked_derivatives(bounds: Array, most_steps: Array, run: EqualSteps) -> Totals:
    return with_checked_derivatives(varying_like(_Widening(run, bounds, most_steps)))


class _Widening(NamedTuple):
    """Level 0 is the state's own steps, and each further one has twice as many.

    Far outside its window a step turns the phase only by its centre. The centres differ, so two levels disagree on
    anything that lies outside either window, however far.
    """

    run: EqualSteps
    bounds: Array  # of the spectrum
    most_steps: Array

    @property
    def own_level(self) -> int:
        return 0

    def scales(self) -> Scales:
        """A second derivative in time multiplies a faint part outside the window by E², unseen by any two levels."""
        run = self.run
        of_H_and_v, of_all = (frozenset(range(len(jax.tree.leaves(part)))) for part in (run[:2], run[:5]))
        span = run.grid.length * in_dtype_of(run.grid.total, self.bounds)
        return Scales(*run[:2], span, run.tol, of_H_and_v, of_all - of_H_and_v, self._stiffness)

    def _stiffness(self) -> Array:
        """Estimate the spectrum's width over the window's radius, or return 0 if nothing tells that width."""
        H, (low, high) = cast(Rational, self.run.approximation).solves.H, self.bounds
        if H.has_product:
            low, high = lanczos_bounds(H, self.run.v, low, high)
        return finite_or_zero(high - low) / self._grid_at(jnp.int32(0))[1]

    def marched(self, level: Array, is_idle: Array) -> Totals:
        stepper, position, totals, count = self.run._replace(grid=self._grid_at(level)[0]).begin(has_checksum=True)
        return march(stepper, position, totals, jnp.where(is_idle, 0, count))[1]

    def limits_at(self, level: Array) -> tuple[Array, Array]:
        (grid, radius), (low, high) = self._grid_at(level), self.bounds
        steps, blind = (in_dtype_of(count, low) for count in (grid.total, 16 * self.run.grid.total + _MOST_BLIND_STEPS))
        excess = jnp.maximum(grid.centre - low, high - grid.centre) / radius
        may_refine = (steps < blind) | (8 * excess * steps < self.most_steps)
        # Steps that cover the whole spectrum lose only the rounding of its phases.
        bound = jnp.where(excess <= 1, 40 * eps_of(steps) * steps, np.inf)
        return may_refine & ~(excess <= 1) & jnp.isfinite(grid.error).all(), bound

    def _grid_at(self, level: Array) -> tuple[Grid, Array]:
        """Return the grid with 2^level times the steps, and its window's radius. It widens towards the further end."""
        own, (low, high) = lax.stop_gradient((self.run.grid, self.bounds))
        factor, radius = in_dtype_of(1 << level, low), table.entry_at_rounding(DEGREE, low.dtype).omega / own.length
        shift = jnp.where(own.centre - low > high - own.centre, -radius, radius) * 0.618 * (factor - 1)
        grid = own._replace(centre=own.centre + shift, length=own.length / factor, total=own.total << level)
        return grid, factor * radius
