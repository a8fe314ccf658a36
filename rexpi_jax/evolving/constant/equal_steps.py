"""Repeat one step, and write the outputs that lie in each. The series and the approximant differ in the step alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.abstract import AbstractOperator, norms_of_each
from ...operators.blocks import rounded_off
from ...propagation.phases import phase_factor
from ...runtime.arrays import eps_of, xp
from ...runtime.loops import combined_if_shared
from ...runtime.meshes import on_mesh, varying_like
from ...runtime.primitives import stored
from ...runtime.programs import program
from ...runtime.progress import Pacing, fraction_of, in_stretches
from ...runtime.tracing import AnyArray, Scalar, detached, is_tracing, pytree, static
from ..growth import growth
from ..march import Event, Totals, march, random_phase
from ..method import Outcome
from ..observers import Observer
from ..request import Request
from ..times import NOWHERE, Stops


class Grid(NamedTuple):
    """The equal steps of a run. They have no derivative."""

    centre: Any  # the energy that is taken out of H
    length: Any
    total: Any  # their count
    error: AnyArray  # that is foreseen for each column. It is infinite if they will not reach the end.
    cause: Scalar  # the `RunStatus` if that misses tol


class Taken(NamedTuple):
    end: Array
    states: Array
    error: Array | float  # that was not foreseen, for each column


class Step(Protocol):
    def __call__(self, state: Array, parts: Array, has_outputs: Array, /) -> Taken:
        """Take a step, with outputs at the fractions `parts[:-1]`. `parts[-1]` is 1, or 0 if the end is not needed."""
        ...


class Approximation(Protocol):
    """Of exp(-itH), as a pytree."""

    @property
    def width(self) -> int | None:
        """The outputs that are formed at once within a step, or None if the only output is the end of the run."""
        ...

    def step(self, grid: Grid, sign: Scalar) -> Step: ...

    def verdict(self, grid: Grid, error: Array, tol: Scalar) -> tuple[Array, Array]:
        """From the sum of what the steps reported, return the part that counts, and the cause if tol is missed."""
        ...


class EqualSteps(NamedTuple):
    approximation: Approximation
    v: Array
    grid: Grid
    stops: Stops
    elapsed: AnyArray  # until each stop, as two rows whose difference it is, since float32 could not hold it
    observer: Observer
    tol: Scalar
    masses: list[AbstractOperator | None]  # the one in whose norm the growth of the state is watched, if H is unchecked

    @classmethod
    def of(cls, approximation: Approximation, grid: Grid, request: Request) -> "EqualSteps":
        real, start = request.real, request.timeline.start
        times = request.padded_times(16) if approximation.width else request.timeline.times
        ends = times, start + 0 * detached(times)
        if times.dtype != real:
            ends = (times - start).astype(real), -rounded_off(times - start, real)
        given = (
            grid,
            request.stops(times),
            xp.stack(ends),
            request.observer,
            real.type(request.tol),
        )
        return cls(approximation, request.block, *given, [request.mass] * request.is_unchecked)

    def begin(self, has_checksum: bool = False) -> tuple["_Stepper", "_Position", Totals, Array]:
        """Return the arguments for `march`."""
        approximation, v, grid, stops, elapsed, observer, _, masses = self
        width, indices = approximation.width or 1, jnp.arange(stops.times.size, dtype=np.int32)
        lengths = stops.sign * (elapsed[0] - elapsed[1]) / grid.length
        steps = jnp.clip(lengths.astype(np.int32), 0, grid.total - 1)
        # An iteration for each step up to the last output's, and one more whenever `width` of a step's are written.
        ranks = indices - lax.cummax(jnp.where(steps != jnp.roll(steps, 1), indices, 0))
        count = steps[-1] + 1 + ((indices < stops.total) & (ranks > 0) & (ranks % width == 0)).sum(dtype=np.int32)
        parts, steps = lengths - steps.astype(lengths.dtype), jnp.where(indices < stops.total, steps, NOWHERE)
        step = approximation.step(grid, stops.sign)
        stepper = _Stepper(step, observer, steps, parts, stops.times, elapsed, grid.centre, masses, width)
        return stepper, _Position(v, jnp.int32(0), jnp.int32(0)), Totals.blank(observer, stops, v, has_checksum), count

    def outcome(self, totals: Totals) -> Outcome:
        grid, has_run = self.grid, jnp.isfinite(self.grid.error).all()
        error, cause = self.approximation.verdict(grid, lax.stop_gradient(totals.error), self.tol)
        count, stopped_at = jnp.where(has_run, grid.total, 0), jnp.where(has_run, np.inf, self.stops.start)
        return Outcome(totals.outputs, grid.error + error, jnp.where(has_run, cause, grid.cause), count, stopped_at)


def shared_count(count: Array, span: Array) -> Array:
    """Give the members of a batch that share their span the most steps of any, so that their outputs lie in the same.

    The others keep their own, since many tiny steps would drown a derivative in time in rounding.
    """
    return combined_if_shared(lambda counts: counts.max(axis=0, initial=np.int32(0)), count, span)


class _Position(NamedTuple):
    state: Array
    taken: Array  # the steps so far
    done: Array  # the outputs so far


@pytree
class _Stepper:
    """An iteration is one step with its next few outputs. A step that has more of them is taken again."""

    step: Step
    observer: Observer
    step_of_output: Array
    parts: Array  # of those steps
    times: AnyArray
    elapsed: AnyArray
    centre: Scalar
    masses: list[AbstractOperator | None]
    width: int = static()

    def __call__(self, position: _Position, _: Array) -> Event:
        (state, taken, done), indices = position, position.done + np.arange(self.width + 1, dtype=np.int32)
        coming = self.step_of_output.at[indices].get(mode="fill", fill_value=NOWHERE)
        indices, is_due = indices[:-1], coming[:-1] == taken
        parts, times, *ends = (row[indices] for row in (self.parts, self.times, *self.elapsed))
        parts, due = jnp.where(is_due, parts, 0), is_due.sum(dtype=np.int32)
        goes_on = (coming[-1] != taken) & (coming[due] != NOWHERE)
        end, states, error = self.step(state, jnp.append(parts, goes_on.astype(parts.dtype)), is_due[0])
        for mass in self.masses:
            error += growth(norms_of_each(state, mass), norms_of_each(jnp.where(goes_on, end, states[due - 1]), mass))
        states *= stored(phase_factor(self.centre, *ends))[:, None, None]
        error = jnp.where(jnp.isfinite(states).all(axis=(0, 1)), jnp.where(coming[0] == NOWHERE, 0, error), np.inf)
        weights = jnp.where(is_due, random_phase(indices, state), 0) / self.times.size**0.5
        moved = _Position(jnp.where(goes_on, end, state), taken + goes_on.astype(np.int32), done + due)
        checksum = (weights[:, None, None] * states).sum(axis=0)
        return Event(moved, times, states, jnp.where(is_due, indices, NOWHERE), checksum, lax.stop_gradient(error))


def outcome_of(run: EqualSteps, pacing: Pacing, in_one_piece: Callable[[EqualSteps], Totals] | None = None) -> Outcome:
    """Take all steps: as one program under a trace, and otherwise in stretches, for the progress bar and Ctrl-C."""
    if is_tracing():
        return _in_one_piece(run, in_one_piece)
    stepper, position, totals, count = _begin(run)
    (_, totals, _), outcome = in_stretches(_stretch, (stepper, run, count), (position, totals, np.int32(0)), pacing)
    return outcome._replace(outputs=totals.outputs)


@jax.jit
def _in_one_piece(run: EqualSteps, marched: Callable[[EqualSteps], Totals] | None) -> Outcome:
    run = varying_like(on_mesh(run))
    return run.outcome(marched(run) if marched else march(*run.begin())[1])


_begin = program(EqualSteps.begin)


@partial(program, donate_argnums=(1,))
def _stretch(fixed: tuple[_Stepper, EqualSteps, Array], state: Any, iterations: Array) -> tuple[Any, Array, Outcome]:
    (stepper, run, count), (position, totals, done) = fixed, state
    position, totals = march(stepper, position, totals, taken := jnp.minimum(iterations, count - done))
    return (
        (position, totals, done + taken),
        fraction_of(done + taken, count),
        run.outcome(totals)._replace(outputs=None),
    )


def centred(low: Any, high: Any) -> tuple[Any, Any]:
    """Return a centre and a radius that cover these energies and their rounding.

    The centre has so few bits that subtracting it is exact.
    """
    middle = low / 2 + high / 2
    radius = high / 2 - low / 2 + eps_of(low) * xp.maximum(abs(low), abs(high))
    coarse = radius / (512 * eps_of(low))  # whose last digit is worth about radius / 512
    centre = (middle + coarse) - coarse
    return centre, radius + abs(centre - middle)
