"""Held samples on a small H: the exponentials of all slices at once, which are exact and need no control.

The slices lie between the breaks. Their exponentials are multiplied up, and an output takes one more, from the start
of its own slice. The slices are on the last axis, since a small product fills no vector register by itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.dense import matmul
from ..operators.blocks import in_dtype_of, multiplied
from ..operators.dense import Dense
from ..operators.kind import Matrix, column_norms
from ..operators.sums import as_dense
from ..operators.time_dependent import Terms
from ..propagation.phases import phase_of_step
from ..runtime import costs
from ..runtime.checkpointed import checkpointed_loop
from ..runtime.forms import scan_in_blocks
from ..runtime.meshes import gathered, varying_like
from ..runtime.programs import program, shared_capacity
from ..runtime.tracing import is_tracing
from .adaptive import offers as adaptive
from .constant.expm import MOST_SQUARINGS, TAYLOR_TERMS, TICK, less_one
from .facts import Drive, Facts
from .growth import cause_of, growth
from .observers import Observer
from .plan import Offer, Outcome, Plan
from .request import Request
from .times import Timeline, leading

_LARGEST, _LARGEST_UNCOMPARED = 64, 16  # rows, with and without a known cost of the steps to compare with
_GUESSED_RADIANS = 1e4
_LARGEST_UNROLLED = 8
_ENTRIES_AT_ONCE = 2**15
_MOST_STATE_BYTES = 2**28


def offers(facts: Facts) -> Iterator[Offer]:
    """Beside those of adaptive steps."""
    for steps in adaptive.offers(facts):
        yield steps
        if isinstance(steps, Plan) and facts.drive is not None and _is_suited(facts, facts.drive, steps):
            count = facts.break_count + facts.time_count
            squarings = math.log2(1 + np.nan_to_num(facts.drive.width * facts.span) / (count * TICK))
            work, machine = costs.SLICE.of((TAYLOR_TERMS + squarings) * facts.size**3), facts.machine
            yield SlicesPlan(count * machine.seconds(work, kernels=2, waits=1 / machine.series_turns), steps)


def _is_suited(facts: Facts, drive: Drive, steps: Plan) -> bool:
    """A state that shrinks and grows back would lose digits here, so H must be Hermitian or lossy."""
    if not drive.structure.is_stored or facts.has_mass or not facts.settings.hermitian:
        return False
    # The rounding goes with the whole spectrum, where that of steps goes with the state's energies. If a part of H is
    # traced, there must be room for a large one.
    is_known = drive.knows_all_terms and drive.frequency is not None
    radians = max(np.nan_to_num(drive.width * facts.span), 0 if is_known else _GUESSED_RADIANS)
    largest = _LARGEST if math.isfinite(steps.seconds) else _LARGEST_UNCOMPARED
    fits = facts.size <= largest and (facts.break_count + facts.time_count) * facts.state_bytes <= _MOST_STATE_BYTES
    return fits and 4 * facts.eps * radians <= facts.tol


@dataclass(frozen=True, eq=False)
class SlicesPlan(Plan):
    method = "expm"
    seconds: float
    otherwise: Plan  # for an H that is not held, or is too stiff, which a plan may meet later

    def run(self, request: Request) -> Outcome:
        H, timeline, real = request.generator, request.timeline, request.settings.dtype
        if not isinstance(H, Terms) or set(H.orders) != {0} or not all(isinstance(term, Matrix) for term in H.matrices):
            return self.otherwise.run(request)
        start, times, breaks = timeline.astype(real)
        signs = (1, -1) if not timeline.is_known or (times < start).any() else (1,)
        if not is_tracing():  # so that other counts seldom compile again
            times, breaks = (
                np.pad(part, (0, shared_capacity(part.size, 8) - part.size), "edge") for part in (times, breaks)
            )
        H = replace(H, matrices=as_dense(H.matrices))
        outcome = _run(H, request.block, Timeline(start, times, breaks), request.observer, signs, request.precision)
        if not is_tracing() and not gathered(outcome.error).max() <= request.settings.tol:
            return self.otherwise.run(request)
        return outcome._replace(outputs=leading(outcome.outputs, timeline.times.size))


class _Side(NamedTuple):
    """The run in one direction of time."""

    states: Array  # at all the times. Those on the other side have the first state.
    rounding: Array
    growth: Array  # for each column, relative to its norm
    spoiled_at: Array  # the first time at which the state is not finite, or infinity


def _whole_run(
    H: Terms, v: Array, timeline: Timeline, observer: Observer, signs: tuple[int, ...], precision: float
) -> Outcome:
    H, v, timeline = varying_like((H, v, timeline))
    side = _one_way(H, v, timeline, 1)
    if -1 in signs:
        back = _one_way(H, v, timeline, -1)
        states = jnp.where((timeline.times < timeline.start)[:, None, None], back.states, side.states)
        rounding, grown = jnp.maximum(side.rounding, back.rounding), jnp.maximum(side.growth, back.growth)
        side = _Side(states, rounding, grown, jnp.minimum(side.spoiled_at, back.spoiled_at))
    # Entries that were computed are Hermitian only to their own rounding, which is no fault.
    excused = 100 * side.rounding * (precision / float(jnp.finfo(v.dtype).eps))
    has_nan = jnp.isnan(timeline.times).any() | jnp.isnan(timeline.breaks).any()
    is_finite = (side.spoiled_at == np.inf) & ~has_nan
    grown = jnp.where(is_finite, side.growth, np.inf)
    error, cause = side.rounding + grown, cause_of(grown, excused)
    return Outcome(observer.at_each(jnp.asarray(timeline.times), side.states), error, cause, 0, side.spoiled_at)


_run = program(_whole_run, static_argnums=(4, 5))


def _one_way(H: Terms, v: Array, timeline: Timeline, sign: int) -> _Side:
    """Of breaks at the same time the first has the derivative, and an output at a break lies in the slice before it."""
    start, times, breaks = timeline
    times = jnp.where(times >= start if sign > 0 else times < start, times, start)
    last = lax.stop_gradient(sign * (sign * times).max())
    breaks = breaks[jnp.argsort(sign * lax.stop_gradient(breaks))]
    is_ahead = sign * breaks > sign * start
    edges = jnp.where(is_ahead, jnp.where(sign * breaks < sign * last, breaks, last), start)
    starts, ends = jnp.append(start, edges), jnp.append(edges, last)
    # A slice of no length is read just after its start, as the run goes.
    early, late = lax.stop_gradient((starts, ends))
    nudge = 4 * float(jnp.finfo(early.dtype).eps) * abs(early) + float(jnp.finfo(early.dtype).tiny)
    within = jnp.where(early == late, early + sign * nudge, early / 2 + late / 2)
    amplitudes = H.samples(within)

    def through_slices(state: Array, block: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        changes, phases, angles = _exponentials(H, *block)

        def apply(state: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
            return piece[1] * (state + Dense(piece[0]).product(state)), state

        state, states = scan_in_blocks(apply, state, (jnp.moveaxis(changes, -1, 0), phases))
        return state, (states, angles)

    def to_outputs(_: None, block: tuple[Array, ...]) -> tuple[None, Array]:
        states, (changes, phases, _angles) = jnp.moveaxis(block[0], 0, -1), _exponentials(H, *block[1:])
        return None, jnp.moveaxis(phases[None, None] * (states + _product(changes, states)), -1, 0)

    firsts, angles = _in_blocks(through_slices, v, (amplitudes, starts, ends), len(v))
    places = jnp.maximum(
        jnp.searchsorted(sign * edges, sign * lax.stop_gradient(times)), (~is_ahead).sum(dtype=np.int32)
    )
    states = _in_blocks(to_outputs, None, (firsts[places], amplitudes[places], starts[places], times), len(v))

    norms, at_outputs = (jax.vmap(column_norms, (0, None))(lax.stop_gradient(part), None) for part in (firsts, states))
    least = lax.cummin(norms)
    grown = growth(jnp.concatenate([least, least[places]]), jnp.concatenate([norms, at_outputs]), norms[:1])
    is_spoiled = ~jnp.isfinite(grown).all(axis=1)
    culprits = jnp.concatenate([jnp.roll(within, 1).at[0].set(within[0]), within[places]])
    spoiled_at = jnp.where(is_spoiled.any(), culprits[jnp.argmax(is_spoiled)], np.inf)
    rounding = float(jnp.finfo(v.dtype).eps) * (8 + 2 * angles.size**0.5 + 2 * angles.sum())
    return _Side(states, rounding, grown.max(axis=0), spoiled_at)


def _in_blocks(function: Any, carry: Array | None, items: tuple[Array, ...], size: int) -> Any:
    """The results of `function(carry, block)` for all items, with few matrices of this size in memory at once."""
    count, width = len(items[0]), max(_ENTRIES_AT_ONCE // size**2, 8)
    if count <= width:
        return function(carry, items)[1]
    blocks = -(-count // width)
    places = np.minimum(np.arange(blocks * -(-count // blocks), dtype=np.int32), count - 1).reshape(blocks, -1)
    results = lax.scan(jax.checkpoint(function, prevent_cse=False), carry, tuple(item[places] for item in items))[1]
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:count], results)


def _product(a: Array, b: Array) -> Array:
    """Of matrices that are stacked on the last axis."""
    if len(a) > _LARGEST_UNROLLED:
        return jnp.moveaxis(matmul(jnp.moveaxis(a, -1, 0), jnp.moveaxis(b, -1, 0)), 0, -1)
    return sum((a[:, k, None] * b[None, k] for k in range(1, len(b))), a[:, 0, None] * b[None, 0])


def _exponentials(H: Terms, amplitudes: Array, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
    """For each slice: exp(-ih(H - centre)) - 1, the phase of the centre, and the angle by which the rest can turn."""
    dtype, lengths = np.result_type(starts.dtype, np.complex64), ends - starts
    first, *others = (jnp.asarray(term.dense(), dtype)[..., None] for term in H.matrices)
    matrices = sum((multiplied(amplitudes[None, None, :, k], term) for k, term in enumerate(others)), first)
    identity = np.eye(len(first), dtype=dtype)[..., None]
    centres = lax.stop_gradient((identity * matrices).real.sum(axis=(0, 1)) / len(first))
    exponents = -1j * multiplied(lengths[None, None], matrices - identity * in_dtype_of(centres, matrices)[None, None])

    sizes = lax.stop_gradient(abs(exponents.real) + abs(exponents.imag))
    norms = sizes.sum(axis=0).max(axis=0)
    largest = jnp.where(jnp.isfinite(norms), norms, 0).max()
    count = jnp.clip(jnp.frexp(largest / TICK)[1], 0, MOST_SQUARINGS)
    changes = less_one(multiplied(jnp.ldexp(jnp.ones_like(largest), -count), exponents), _product)
    changes = checkpointed_loop(_square, count, changes, None, count, MOST_SQUARINGS)[0]
    # The decay of a single entry turns no phase.
    angles = (sizes - identity.real * abs(lax.stop_gradient(exponents.real))).sum(axis=0).max(axis=0)
    return changes, phase_of_step(centres, starts, ends), jnp.where(norms < TICK * 2.0**MOST_SQUARINGS, angles, np.inf)


def _square(count: Array, changes: Array, _: None, number: Array) -> tuple[Array, None]:
    """Past its own count, a member of a batch stays as it is."""
    needed = jnp.where(number < count, changes, 0)
    return changes + needed + _product(needed, needed), None
