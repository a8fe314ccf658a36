"""Repeat the rational step that the search found, and differentiate that.

The record of a run is a centre, a length and a count, so a derivative needs no tape. But the step suits the energies of
the state, and a derivative may have others. `Derivative` says how those are covered.
"""

from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ... import checks
from ...operators.kind import DenseFactors, Kind, chirp
from ...operators.real_skew import RealSkew
from ...propagation.step import Product
from ...propagation.within import expanded
from ...runtime.loops import most_in_batch
from ...runtime.meshes import gathered, on_mesh, varying_like
from ...runtime.tracing import AnyArray, Scalar, is_tracing, namespace, static, with_leaves
from ..plan import DERIVATIVE_SLACK, Outcome
from ..result import RunStatus
from ..times import NOWHERE, Side
from .events import Chain, Event, Pacing, Writer, follow_events
from .search import Search, Steps, find_steps, mixed


class Derivative(Enum):
    IN_WINDOW = "the window was fixed on the host, and must hold the derivative's energies too"
    OWN_RUN = "only v is traced, so the run is linear, and a tangent or a cotangent gets a search of its own"
    WHOLE_SPECTRUM = "the steps suit a rough state too, and so any change of H or v"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Run:
    """All that the device is given."""

    H: Kind
    v: AnyArray
    search: Search
    sides: list[Side]
    writer: Writer
    coefficients: AnyArray | None  # for outputs within a step
    degree: int | None = static()  # None if the poles are padded, so that one program serves every degree
    width: int = static(1)  # the outputs that are formed at once
    factors: int = static(0)  # how many dense factorisations to keep, or 0 for none
    derivative: Derivative = static(Derivative.IN_WINDOW)
    room: int = static(0)  # for steps under differentiation


def outcome_of(run: Run, pacing: Pacing) -> Outcome:
    """Its outputs are by their slots."""
    if is_tracing():
        return _traced(on_mesh(run))
    steps = jax.tree.map(gathered, find_steps(run.search, run.H, run.v))
    return _repeated(run, steps, pacing)


@jax.jit
def _traced(run: Run) -> Outcome:
    return _with_derivatives(varying_like(run))


@jax.custom_jvp
def _with_derivatives(run: Run) -> Outcome:
    return _repeated(run, find_steps(run.search, run.H, run.v))


def _derivatives(primals: tuple[Run], tangents: tuple[Run]) -> tuple[Outcome, Outcome]:
    (run,), (changes,) = primals, tangents
    if run.derivative is Derivative.OWN_RUN:
        outcome = _with_derivatives(run)
        unchanged = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), outcome)
        return outcome, unchanged._replace(outputs=_linear_run(run, jnp.asarray(changes.v)))
    block = lax.stop_gradient(jnp.asarray(run.v))
    moves_state = not all(isinstance(change, SymbolicZero) for change in jax.tree.leaves((changes.H, changes.v)))
    if run.derivative is Derivative.WHOLE_SPECTRUM and moves_state:
        block = jnp.concatenate([block, jnp.zeros_like(block[:, :1]) + chirp(len(block), block.dtype)[:, None]], axis=1)
    steps = _steps_with_room(run, block)
    steps = steps._replace(error=steps.error[: run.v.shape[1]])
    leaves = jax.tree.leaves(run)
    moving = {i: change for i, change in enumerate(jax.tree.leaves(changes)) if not isinstance(change, SymbolicZero)}

    def repeated(moved: dict[int, Array]) -> Outcome:
        return _repeated(with_leaves(run, moved), steps, has_room=True)

    return jax.jvp(repeated, ({i: leaves[i] for i in moving},), (moving,))


_with_derivatives.defjvp(_derivatives, symbolic_zeros=True)


def _steps_with_room(run: Run, block: Array) -> Steps:
    has_little_room = run.room < run.search.most_steps
    search = replace(run.search, most_steps=jnp.minimum(run.search.most_steps, run.room))
    steps = find_steps(*lax.stop_gradient((search, run.H, block)))
    lacks_room = has_little_room & (steps.cause == int(RunStatus.TOO_LONG))
    return steps._replace(cause=jnp.where(lacks_room, int(RunStatus.TOO_MANY_STEPS), steps.cause))


def _linear_run(run: Run, change: Array) -> Array:
    """The states from a change of v.

    As the "solve" of a linear system, a function may have a transpose of its own. It must keep the shape, so v is the
    first of as many blocks as there are times.
    """
    run = varying_like(replace(run, search=replace(run.search, tol=DERIVATIVE_SLACK * run.search.tol)), change)
    states = lax.custom_linear_solve(
        lambda blocks: blocks,
        varying_like(_padded(run, change), run),
        lambda _, blocks: _forwards(run, blocks),
        lambda _, cotangents: _backwards(run, cotangents),
    )
    return states.reshape(len(states), *run.writer.observer.shape)


def _padded(run: Run, block: Array) -> Array:
    return jnp.pad(block[None], ((0, run.writer.times.size - 1), (0, 0), (0, 0)))


def _unless_failed(steps: Steps, block: Array) -> Array:
    return block * checks.nan_unless(jnp.isfinite(steps.error).all(), block.dtype)


@jax.jit
def _forwards(run: Run, blocks: Array) -> Array:
    steps = find_steps(run.search, run.H, blocks[0])
    return _unless_failed(steps, _repeated(replace(run, v=blocks[0]), steps).outputs.reshape(blocks.shape))


@jax.jit
def _backwards(run: Run, cotangents: Array) -> Array:
    """The transpose of M⁻¹H is conj(M (M⁻¹H) M⁻¹), and the steps must suit the cotangent of each time."""
    columns = jnp.moveaxis(cotangents, 0, -1).conj()
    block = mixed(columns.reshape(-1, len(cotangents))).reshape(cotangents.shape[1:])
    if (mass := run.H.mass) is not None:
        block = mass.solve_with(None, jnp.zeros((), block.dtype), block)
    steps = _steps_with_room(run, block)

    def states(v: Array) -> Array:
        return _repeated(replace(run, v=v), steps, has_room=True).outputs.reshape(cotangents.shape)

    (pulled_back,) = jax.vjp(states, jnp.zeros_like(cotangents[0]))[1](cotangents)
    return _padded(run, _unless_failed(steps, pulled_back))


def _repeated(run: Run, steps: Steps, pacing: Pacing | None = None, has_room: bool = False) -> Outcome:
    chains = [_chain(run, steps, side, has_room) for side in run.sides]
    outputs, error = follow_events(chains, run.writer.about(steps.centre), run.v, pacing)
    xp = namespace(error, steps)
    cause = xp.where(
        xp.isfinite(error).all() | ~xp.isfinite(steps.error).all(), steps.cause, int(RunStatus.SOLVE_FAILED)
    )
    has_run = xp.isfinite(steps.error).all()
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

    H: Kind
    product: Product
    length: AnyArray
    factors: DenseFactors | None
    coefficients: AnyArray | None
    step_of_output: AnyArray  # the one that it lies in, or at the end of
    fractions: AnyArray  # of those steps
    slots: AnyArray
    width: int = static()

    def __call__(self, position: _Position, _: Array) -> Event:
        state, length = jnp.asarray(position.state), jnp.asarray(self.length)
        places = position.done + np.arange(self.width + 1, dtype=np.int32)
        is_within = jnp.asarray(self.step_of_output).at[places].get(mode="fill", fill_value=NOWHERE) == position.taken
        places, is_due, has_more = places[:-1], is_within[:-1], is_within[-1]

        def without_outputs() -> tuple[Array, Array]:
            end = self.product.apply(self.H, length, state, self.factors)
            return end, jnp.broadcast_to(end, (self.width, *end.shape))

        def with_outputs() -> tuple[Array, Array]:
            assert self.coefficients is not None
            expansion = expanded(self.H, self.product.shifts(length), state, self.factors)
            fractions = jnp.where(is_due, jnp.asarray(self.fractions).at[places].get(mode="clip"), 0)
            found = expansion.end, expansion.at(self.coefficients, fractions)
            return self.H.as_real_as(state, found) if isinstance(self.H, RealSkew) else found

        if self.coefficients is None:
            end, states = without_outputs()
        else:
            end, states = lax.cond(most_in_batch(is_due[0]), with_outputs, without_outputs)
        slots = jnp.where(is_due, jnp.asarray(self.slots).at[places].get(mode="clip"), NOWHERE)
        taken, done = position.taken + (~has_more).astype(np.int32), position.done + is_due.sum(dtype=np.int32)
        return Event(_Position(jnp.where(has_more, state, end), taken, done), states, slots, 0.0)


_factor = jax.jit(Product.factor)


def _chain(run: Run, steps: Steps, side: Side, has_room: bool) -> Chain:
    """NumPy does this arithmetic where the steps are concrete, since it compiles nothing."""
    xp = namespace(steps, side)
    poles = xp.asarray(run.search.approximants.poles)[steps.choice, 0]
    if run.degree is None:
        product = Product(poles[: run.factors or None], run.search.degree, steps.length)
    else:
        product = Product(poles[: run.degree], None, steps.length)
    H, length = run.H.shifted(steps.centre), side.sign * steps.length
    factors = _factor(product, H, length) if run.factors else None

    lengths = side.durations / steps.length
    in_step = xp.round(lengths) - 1 if run.coefficients is None else xp.floor(lengths)
    in_step = xp.clip(in_step.astype(np.int32), 0, steps.total - 1)
    fractions, in_step = lengths - in_step.astype(lengths.dtype), xp.where(side.slots == NOWHERE, NOWHERE, in_step)
    stepper = _Stepper(H, product, length, factors, run.coefficients, in_step, fractions, side.slots, run.width)
    room = run.room + in_step.size // run.width if has_room else None
    return Chain(stepper, _Position(run.v, np.int32(0), np.int32(0)), _event_count(in_step, run.width), room)


def _event_count(in_step: AnyArray, width: int) -> AnyArray:
    """One for each step up to the last output's, and one more whenever `width` outputs of a step have been written."""
    xp, places, is_output = namespace(in_step), np.arange(in_step.size, dtype=np.int32), in_step != NOWHERE
    firsts = xp.where(in_step != xp.roll(in_step, 1), places, 0)
    rank = places - (np.maximum.accumulate(firsts) if xp is np else lax.cummax(firsts))
    repeats = (is_output & (rank > 0) & (rank % width == 0)).sum(dtype=np.int32)
    return xp.where(is_output, in_step, -1).max() + 1 + repeats
