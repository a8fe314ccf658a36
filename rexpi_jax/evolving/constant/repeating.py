"""Repeat the rational step that the search found, and differentiate that.

The record of a run is a centre, a length and a count, so a derivative needs no tape. But the step suits the energies of
the state, and a derivative may have others. `Derivative` says how those are covered.
"""

from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import checks
from ...operators.blocks import chirp, in_dtype_of, multiplied, unit_scale
from ...operators.observers import States
from ...operators.pencil import Pencil
from ...propagation.step import Product
from ...propagation.within import states_within
from ...runtime.loops import most_in_batch
from ...runtime.meshes import gathered, on_mesh, varying_like
from ...runtime.primitives import linear_map, opaque
from ...runtime.progress import Pacing
from ...runtime.tracing import (
    AnyArray,
    Changes,
    Scalar,
    derivative_along,
    is_tracing,
    namespace,
    perturbed,
    static,
    tangent_of,
    with_leaves,
)
from ...shifted.real_skew import RealSkew
from ...shifted.resolvent import Factors, Resolvent
from ..growth import cause_of, growth
from ..plan import DERIVATIVE_SLACK, Outcome
from ..result import RunStatus
from ..times import NOWHERE, Side
from .events import Chain, Event, Writer, follow_events
from .search import Search, Steps, find_steps, mixed

_SMOOTH_WAVES = 16  # over all rows, in a change that counts as smooth


class Derivative(Enum):
    IN_WINDOW = "the window was fixed on the host, and must hold the derivative's energies too"
    OWN_RUN = "only v is traced, so the run is linear, and a tangent or a cotangent gets a search of its own"
    SMOOTH = "a cotangent of the states gets a search too. Otherwise the steps suit smooth changes of H and v"
    WHOLE_SPECTRUM = "the steps suit a rough state too, and so any change of H or v"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Run:
    """All that the device is given."""

    solves: Resolvent
    v: AnyArray
    search: Search
    sides: list[Side]
    writer: Writer
    degree: int | None = static()  # None if the poles are padded, so that one program serves every degree
    interpolates: bool = static()  # some outputs lie within a step
    width: int = static(1)  # the outputs that are formed at once
    factors: int = static(0)  # how many dense factorisations to keep, or 0 for none
    derivative: Derivative = static(Derivative.IN_WINDOW)
    checks_growth: bool = static(False)  # H could not be checked to be Hermitian or lossy


def outcome_of(run: Run, pacing: Pacing) -> Outcome:
    """Its outputs are by their slots."""
    if is_tracing():
        return _traced(on_mesh(run))
    steps = jax.tree.map(gathered, find_steps(run.search, run.solves, run.v))
    return _repeated(run, steps, pacing)


@jax.jit
def _traced(run: Run) -> Outcome:
    return _with_derivatives(varying_like(run))


@jax.custom_jvp
def _with_derivatives(run: Run) -> Outcome:
    return _repeated(run, find_steps(run.search, run.solves, run.v))


def _derivatives(primals: tuple[Run], tangents: tuple[Run]) -> tuple[Outcome, Outcome]:
    (run,), changes = primals, perturbed(*tangents)
    if run.derivative is Derivative.IN_WINDOW or not perturbed((tangents[0].solves, tangents[0].v)):
        return _with_tangent(run, changes, None)
    if run.derivative is Derivative.WHOLE_SPECTRUM:
        rough = jnp.zeros_like(run.v[:, :1]) + chirp(len(run.v), run.v.dtype)[:, None]
        return _with_tangent(run, changes, rough)
    if not isinstance(run.writer.observer, States):
        return _with_tangent(run, changes, _smooth_change(run))

    outcome = opaque(_with_derivatives, run)
    if run.derivative is Derivative.OWN_RUN:
        looser = replace(run, search=replace(run.search, tol=DERIVATIVE_SLACK * run.search.tol))
        moved = linear_map(_forwards, _backwards, lax.stop_gradient(looser), jnp.asarray(tangents[0].v))
    else:
        moved = linear_map(_pushed_forward, partial(_pulled_back, tuple(changes)), run, changes)
    return outcome, tangent_of(outcome, {0: moved})


_with_derivatives.defjvp(_derivatives, symbolic_zeros=True)


def _steps_beside(run: Run, other: Array | None) -> Steps:
    """Those that suit the state and these other columns. Their error is the state's."""
    block = run.v if other is None else jnp.concatenate([run.v, other], axis=1)
    steps = find_steps(*lax.stop_gradient((run.search, run.solves, block)))
    return steps._replace(error=steps.error[: run.v.shape[1]])


def _with_tangent(run: Run, changes: Changes, typical_change: Array | None) -> tuple[Outcome, Outcome]:
    steps = _steps_beside(run, typical_change)
    return derivative_along(lambda run: _repeated(run, steps), run, changes)


def _smooth_change(run: Run) -> Array:
    v, size = jnp.asarray(run.v), len(run.v)
    waves = jnp.sin(jnp.arange(size, dtype=v.real.dtype) * (2 * np.pi * _SMOOTH_WAVES / size) + 1)
    return multiplied(waves[:, None], mixed(v * in_dtype_of(unit_scale(v), v)))


def _energies_of(run: Run, cotangents: Array) -> Array:
    """A block with those of the cotangents of all times. The transpose of M⁻¹H is conj(M (M⁻¹H) M⁻¹)."""
    block = mixed(cotangents.reshape(len(cotangents), -1).T.conj()).reshape(run.v.shape)
    return H.over_mass(block) if isinstance(H := run.solves.H, Pencil) else block


def _pushed_forward(run: Run, changes: Changes) -> Array:
    outcome, moved = _with_tangent(run, changes, _smooth_change(run))
    return _unless_failed(outcome.error, moved.outputs)


def _pulled_back(places: tuple[int, ...], run: Run, cotangents: Array) -> Changes:
    """Steps that suit both the state and the cotangent give every entry of a gradient in H."""
    steps, leaves = _steps_beside(run, _energies_of(run, cotangents)), jax.tree.leaves(run)
    moving = {place: leaves[place] for place in places}
    pull_back = jax.vjp(lambda moved: _repeated(with_leaves(run, moved), steps).outputs, moving)[1]
    return jax.tree.map(partial(_unless_failed, steps.error), *pull_back(cotangents))


def _unless_failed(error: AnyArray, block: Array) -> Array:
    return block * checks.nan_unless(jnp.isfinite(error).all(), block.dtype)


def _forwards(run: Run, change: Array) -> Array:
    """The states from a change of v."""
    outcome = _with_derivatives(replace(run, v=change))
    return _unless_failed(outcome.error, outcome.outputs)


def _backwards(run: Run, cotangents: Array) -> Array:
    block = _energies_of(run, cotangents)
    steps = find_steps(run.search, run.solves, block)
    pull_back = jax.vjp(lambda v: _repeated(replace(run, v=v), steps).outputs, jnp.zeros_like(block))[1]
    return _unless_failed(steps.error, *pull_back(cotangents))


def _repeated(run: Run, steps: Steps, pacing: Pacing | None = None) -> Outcome:
    chains = [_chain(run, steps, side) for side in run.sides]
    outputs, error = follow_events(chains, run.writer.about(steps.centre), run.v, pacing)
    xp = namespace(error, steps)
    # The events add only the growth of the norm, which counts if it is more than rounding.
    has_run, excused = xp.isfinite(steps.error).all(), 4 * run.search.tol + 100 * steps.error
    cause = xp.where(has_run, cause_of(error, excused, RunStatus.SOLVE_FAILED), steps.cause)
    error = xp.where(error <= excused, 0, error)
    count, stopped_at = xp.where(has_run, steps.total, 0), xp.where(has_run, np.inf, run.writer.start)
    return Outcome(outputs, steps.error + error, cause, count, stopped_at)


class _Position(NamedTuple):
    state: AnyArray
    taken: Scalar  # the steps so far
    done: Scalar  # the outputs so far


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Stepper:
    """An event is one step with its next few outputs. A step that has more of them is taken again."""

    solves: Resolvent
    product: Product
    length: AnyArray
    factors: Factors
    step_of_output: AnyArray  # the one that it lies in, or at the end of
    fractions: AnyArray  # of those steps
    slots: AnyArray
    interpolates: bool = static()
    width: int = static()
    checks_growth: bool = static()

    def __call__(self, position: _Position, _: Array) -> Event:
        state, length = jnp.asarray(position.state), jnp.asarray(self.length)
        places = position.done + np.arange(self.width + 1, dtype=np.int32)
        is_within = jnp.asarray(self.step_of_output).at[places].get(mode="fill", fill_value=NOWHERE) == position.taken
        places, is_due, has_more = places[:-1], is_within[:-1], is_within[-1]

        def without_outputs() -> tuple[Array, Array]:
            end = self.product.apply(self.solves, length, state, self.factors)
            return end, jnp.broadcast_to(end, (self.width, *end.shape))

        def with_outputs() -> tuple[Array, Array]:
            fractions = jnp.where(is_due, jnp.asarray(self.fractions).at[places].get(mode="clip"), 0)
            found = states_within(self.solves, self.product.shifts(length), state, fractions, self.factors)
            return self.solves.as_real_as(state, found) if isinstance(self.solves, RealSkew) else found

        if not self.interpolates:
            end, states = without_outputs()
        else:
            end, states = lax.cond(most_in_batch(is_due[0]), with_outputs, without_outputs)
        slots = jnp.where(is_due, jnp.asarray(self.slots).at[places].get(mode="clip"), NOWHERE)
        taken, done = position.taken + (~has_more).astype(np.int32), position.done + is_due.sum(dtype=np.int32)
        return Event(_Position(jnp.where(has_more, state, end), taken, done), states, slots, self._growth(state, end))

    def _growth(self, state: Array, end: Array) -> Array | float:
        if not self.checks_growth:
            return 0.0
        return growth(*(self.solves.H.norms(lax.stop_gradient(block)) for block in (state, end)))


_factor = jax.jit(Product.factor)


def _chain(run: Run, steps: Steps, side: Side) -> Chain:
    """NumPy does this arithmetic where the steps are concrete, since it compiles nothing."""
    xp = namespace(steps, side)
    poles = xp.asarray(run.search.approximants.poles)[steps.choice, 0]
    if run.degree is None:
        product = Product(poles[: run.factors or None], run.search.degree, steps.length)
    else:
        product = Product(poles[: run.degree], None, steps.length)
    solves, length = run.solves.shifted(steps.centre), side.sign * steps.length
    factors = _factor(product, solves, length) if run.factors else None

    lengths = side.durations / steps.length
    in_step = xp.floor(lengths) if run.interpolates else xp.round(lengths) - 1
    in_step = xp.clip(in_step.astype(np.int32), 0, steps.total - 1)
    fractions, in_step = lengths - in_step.astype(lengths.dtype), xp.where(side.slots == NOWHERE, NOWHERE, in_step)
    stepper = _Stepper(
        solves, product, length, factors, in_step, fractions, side.slots, run.interpolates, run.width, run.checks_growth
    )
    return Chain(stepper, _Position(run.v, np.int32(0), np.int32(0)), _event_count(in_step, run.width))


def _event_count(in_step: AnyArray, width: int) -> AnyArray:
    """One for each step up to the last output's, and one more whenever `width` outputs of a step have been written."""
    xp, places, is_output = namespace(in_step), np.arange(in_step.size, dtype=np.int32), in_step != NOWHERE
    firsts = xp.where(in_step != xp.roll(in_step, 1), places, 0)
    rank = places - (np.maximum.accumulate(firsts) if xp is np else lax.cummax(firsts))
    repeats = (is_output & (rank > 0) & (rank % width == 0)).sum(dtype=np.int32)
    return xp.where(is_output, in_step, -1).max() + 1 + repeats
