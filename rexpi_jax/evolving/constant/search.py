"""Find the rational step that suits a state, on the device.

A constant Hermitian H keeps the state's weight at each energy, so a step that suits it once suits it for ever. The
search widens a window until steps of two neighbouring degrees agree. Outside the window their phases level off π apart,
so they disagree on any part of the state that lies there, however faint and far.

The same holds for the tangent from a change dH. With [H, X] = dH, it is U X v - X U v, so its error is that of the
steps on the fixed vector X v.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.blocks import chirp, in_dtype_of, unit_scale
from ...operators.kind import Kind
from ...operators.spectrum import irregular_column
from ...propagation import table
from ...propagation.phases import offset_rounding
from ...propagation.step import Product
from ...runtime.loops import fold, where, while_any
from ...runtime.meshes import on_mesh, varying_like
from ...runtime.programs import program
from ...runtime.tracing import AnyArray, Changes, Scalar, derivative_along, namespace, static
from ...shifted.resolvent import Resolvent
from ..growth import is_imaginary
from ..result import RunStatus
from ..window import centred
from .repeating import Steps, shared_count

SPREADS = 11  # a first window reaches this many standard deviations from the mean energy
ALL_POLES = max(table.STORED_DEGREES)
_LEAST_GROWTH = 1.5  # of the window, from one trial to the next
_OUTSIDE, _FARTHEST = 0.98, 16  # distances: the edge with a margin for rounding, and the most that the filter can tell
_ROUNDING = 8  # of a step that was not checked, in eps
_KEPT, _COMPARED, _FILTER = range(3)


class StepPoles(NamedTuple):
    """An entry of the table with its companions, or a stack of them."""

    poles: AnyArray  # rows for its own, those of the next degree, and the one of a filter, all padded alike
    omega: AnyArray
    error: AnyArray


@cache
def approximants(degree: int, level: float, room: int, dtype: np.dtype) -> StepPoles:
    """Two of one degree: at the level that was planned, and at the one for any count of steps."""

    def with_companions(level: float) -> StepPoles:
        own, following = table.entry(degree, level), table.entry(degree + 1, level)
        rows = [np.pad(poles, (0, room - len(poles)), "edge") for poles in (own.poles, following.poles, [own.omega])]
        return StepPoles(np.array(rows, np.result_type(dtype, np.complex64)), dtype.type(own.omega), dtype.type(level))

    levels = level, min(level, table.level_below(float(np.finfo(dtype).eps)))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(with_companions, levels))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Search:
    """What is fixed before the state is seen."""

    approximants: StepPoles
    degree: Scalar
    span: Scalar
    multiple: Scalar  # the count of steps is a multiple of this, so that they end on evenly spaced times
    least: AnyArray | None  # the window (low, high) to begin with, or None for one about the state's mean energy
    bounds: AnyArray  # of the whole spectrum. They may be infinite.
    tol: Scalar
    most_steps: Scalar  # more would take days
    budget: Scalar  # the steps that cost as much as another method
    factoring: Scalar  # the steps that cost as much as factoring for one degree
    has_loss: AnyArray | None  # which changes the weights of the energies, so every step is checked. None if it cannot.
    is_centred: bool = static(False)  # on 0
    has_traced_times: bool = static(False)

    @property
    def goal(self) -> Scalar:
        return self.tol / 4


class Found(NamedTuple):
    steps: Steps  # their cause is TOO_LONG if the search gave up
    choice: AnyArray  # among the approximants
    window: Array
    spare: Array  # by this factor the window could grow before it needs another step


class _Drift(NamedTuple):
    """Of the steps from those of the next degree."""

    error: Array  # for each column, over its size
    sizes: Array  # the norm of a state, or the largest of a tangent
    distance: Array  # from the centre to the energies in which the worst column differs. The steps reach to 1.
    taken: Array  # the steps of each degree that it took to see this


class _Trial(NamedTuple):
    reach: Array
    found: Found
    drift: _Drift
    spent: Array  # on the trials that failed, in steps of each degree
    is_last: Array  # the window stays, and only a sharper estimate is wanted
    is_done: Array


@program
def find_steps(search: Search, solves: Resolvent, v: Array, changes: Changes | None) -> Found:
    """Each column of v is followed within a quarter of tol, unless rounding does not allow that.

    With `changes` of the solves, the second half of the columns are the tangents of the first.
    """
    search, solves, v, changes = lax.stop_gradient(varying_like((search, solves, v, changes)))
    scale = jnp.tile(unit_scale(v[:, : v.shape[1] // 2]), (1, 2)) if changes else unit_scale(v)
    H, v = solves.H, v * in_dtype_of(scale, v)
    middle, reach = _first_window(search, H, v)
    span = jnp.asarray(search.span)
    # A derivative in a time is that of the interpolant, which a tiny step would drown in rounding.
    if search.has_traced_times:
        span = jnp.maximum(span, _natural_time(search, H, v, abs(middle) + reach))

    def try_window(trial: _Trial) -> _Trial:
        found = _steps_for(search, span, middle, trial.reach, trial.spent)
        drift = _drift(search, solves, changes, v, found, trial, jnp.where(trial.is_last, 0, search.goal))
        (low, high), worst = found.window, drift.error.max()
        is_whole = (low <= _bounds(search)[0]) & (high >= _bounds(search)[1])
        # Rounding in the solves shows too. It lies inside the window, and a wider one does not lessen it.
        may_gain = (drift.distance > _OUTSIDE) | (worst < trial.drift.error.max() / 2)
        is_sound = ~_has_given_up(found) & jnp.isfinite(drift.error).all() & ~trial.is_last
        widens = is_sound & (worst > search.goal) & may_gain & ~is_whole
        sharpens = is_sound & ~widens & (worst > search.tol)
        to_difference = abs(found.steps.centre - middle) + drift.distance * found.spare * (high - low) / 2
        wider = jnp.maximum(_LEAST_GROWTH * found.spare * trial.reach, to_difference)
        reach, spent = where(widens, (wider, trial.spent + drift.taken + search.factoring), (trial.reach, trial.spent))
        return where(trial.is_done, trial, _Trial(reach, found, drift, spent, sharpens, ~widens & ~sharpens))

    no, none, reach = jnp.bool(False), jnp.int32(0), jnp.maximum(reach, 1 / span)
    kinds = jax.eval_shape(_steps_for, search, span, middle, reach, none)
    blank = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), kinds)
    unknown = _Drift(jnp.full(v.shape[1], np.inf, reach.dtype), _norms(H, v), jnp.zeros_like(reach), none)
    first = on_mesh(varying_like(_Trial(reach, blank, unknown, none, no, no), H, v))
    _, found, drift, *_ = while_any(lambda trial: ~trial.is_done, try_window, first)

    found = _for_batch(search, found, span)
    error = drift.error + found.steps.error + offset_rounding(H, found.steps.centre, span, v.dtype)
    has_verdict = jnp.isfinite(drift.error).all() | _has_given_up(found)
    steps = found.steps._replace(
        error=jnp.where(_has_given_up(found), np.inf, error),
        cause=jnp.where(has_verdict, found.steps.cause, int(RunStatus.SOLVE_FAILED)),
    )
    return found._replace(steps=steps)


def chosen(pair: AnyArray, choice: AnyArray) -> Array:
    """`pair[choice]`, which JAX could not shard for a batch on an explicit mesh."""
    return namespace(pair, choice).where(choice == 0, pair[0], pair[1])


def _has_given_up(found: Found) -> Array:
    return jnp.asarray(found.steps.cause == int(RunStatus.TOO_LONG))


def _has_loss(search: Search) -> Array:
    return jnp.asarray(False if search.has_loss is None else search.has_loss)


def _bounds(search: Search) -> Array:
    """Of any window. A loss takes the energies off the real axis, where they may need a wider one than the spectrum."""
    low, high = jnp.asarray(search.bounds)
    if search.least is not None:
        low, high = jnp.minimum(low, search.least[0]), jnp.maximum(high, search.least[1])
    return jnp.where(_has_loss(search), np.array([-np.inf, np.inf], low.dtype), jnp.stack([low, high]))


def mixed(v: AnyArray) -> Array:
    """One column to which each column of v contributes in proportion to its size."""
    return (v * chirp(v.shape[1], v.dtype, xp=np)[None]).sum(axis=1, keepdims=True)


def _norms(H: Kind, block: Array) -> Array:
    """Of columns of moderate size."""
    return jnp.sqrt(H.inner(block, block).real)


def _first_window(search: Search, H: Kind, v: Array) -> tuple[Array, Array]:
    """Its middle, and how far it reaches to either side."""
    if search.least is not None:
        low, high = jnp.asarray(search.least)
        return (low + high) / 2, (high - low) / 2
    column = mixed(v)
    norm = _norms(H, column)
    column = column / in_dtype_of(jnp.where(norm > 0, norm, 1), column)[None]
    image = H.product(column)
    mean = H.inner(column, image).real[0]
    return mean, SPREADS * H.norms(image - in_dtype_of(mean, column) * column)[0]


def _natural_time(search: Search, H: Kind, v: Array, energy: Array) -> Array:
    """In which the state turns by about a radian, but not so long that the rounding of H would show."""
    if H.has_product:
        rough = jnp.zeros_like(v[:, :1]) + chirp(len(v), v.dtype)[:, None]
        size = H.norms(H.product(rough))[0] / _norms(H, rough)[0]
        energy = jnp.maximum(energy, float(jnp.finfo(v.dtype).eps) ** 0.25 * size)
    return 1 / jnp.where(energy > 0, energy, 1)


def _steps_for(search: Search, span: Array, middle: Array, reach: Array, spent: Array) -> Found:
    """The fewest that cover this window. Their error is that of the approximant."""
    bounds = _bounds(search)
    low, high = jnp.maximum(middle - reach, bounds[0]), jnp.minimum(middle + reach, bounds[1])
    if search.is_centred:
        low, high = -jnp.maximum(-low, high), jnp.maximum(-low, high)
    # Even for a single energy, the window keeps some width, so that derivatives in H are right.
    missing = jnp.maximum(1 / span - (high - low) / 2, 0)
    centre, radius = centred(low - missing, high + missing)

    omegas, errors = (jnp.asarray(column) for column in search.approximants[1:])
    counts = jnp.ceil(span * radius / omegas / search.multiple) * search.multiple
    needs_sharper = counts[0] * errors[0] > search.tol / 8
    # A trial takes two steps more. Half of what was spent counts too, so that giving up late costs little as well.
    price = jnp.where(needs_sharper, counts[1], counts[0]) + 2 + spent.astype(counts.dtype)
    is_too_long = (counts.max() > search.most_steps) | (price > search.budget)
    is_needed = jnp.isfinite(counts).all() & ~is_too_long
    choice = (is_needed & needs_sharper).astype(np.int32)
    count = jnp.where(is_needed, chosen(counts, choice), search.multiple).astype(np.int32)
    cause = jnp.where(is_too_long, int(RunStatus.TOO_LONG), int(RunStatus.ROUNDING)).astype(np.int32)
    steps = Steps(
        centre, span / count.astype(span.dtype), count, count.astype(span.dtype) * chosen(errors, choice), cause
    )
    return Found(
        steps, choice, jnp.stack([low, high]), chosen(counts, choice) * chosen(omegas, choice) / (span * radius)
    )


def _for_batch(search: Search, own: Found, span: Array) -> Found:
    """Steps that cover at least what each member's own did. Any further ones add their rounding."""
    omegas, errors = (jnp.asarray(column) for column in search.approximants[1:])
    choice, total = shared_count(own.choice, search.span), own.steps.total.astype(span.dtype)
    enough = jnp.ceil(total * (chosen(omegas, own.choice) / chosen(omegas, choice)) / search.multiple) * search.multiple
    count = shared_count(jnp.where(choice == own.choice, own.steps.total, enough.astype(np.int32)), search.span)
    shared = count.astype(span.dtype)
    error = shared * chosen(errors, choice) + _ROUNDING * float(jnp.finfo(span.dtype).eps) * (shared - total)
    return own._replace(steps=own.steps._replace(length=span / shared, total=count, error=error), choice=choice)


class _Comparison(NamedTuple):
    taken: Array
    tracks: Array  # the state by either degree, and their difference after the filter
    worst: Array  # distance between the two
    sizes: Array


def _drift(
    search: Search, solves: Resolvent, changes: Changes | None, v: Array, found: Found, before: _Trial, enough: Array
) -> _Drift:
    """A drift grows at most linearly, so the steps end as soon as it is known to stay below `enough`, or is above it.

    With `enough` = 0, all steps are taken. A tangent starts from 0, so its first trial goes on until its size is known.
    """
    H, steps, is_needed = solves.H, found.steps, ~_has_given_up(found) & ~before.is_done
    poles = chosen(search.approximants.poles, found.choice)
    degrees = jnp.stack([search.degree, search.degree + 1, jnp.ones_like(search.degree)])
    may_be_imaginary = search.has_loss is not None and H.has_product
    is_in_imaginary_time = is_imaginary(H.energy(irregular_column(v))) if may_be_imaginary else None
    is_patient = (enough == 0) | ((before.spent == 0) & bool(changes))

    def relative(so_far: _Comparison) -> Array:
        return so_far.worst / jnp.where(so_far.sizes > 0, so_far.sizes, 1)

    def extrapolated(so_far: _Comparison) -> Array:
        return relative(so_far) * (steps.total.astype(enough.dtype) / jnp.maximum(so_far.taken, 1).astype(enough.dtype))

    def undecided(so_far: _Comparison) -> Array:
        may_exceed = _has_loss(search) | (extrapolated(so_far) > enough).any()
        is_open = may_exceed & ((relative(so_far) <= enough).all() | is_patient)
        return is_needed & ((so_far.taken == 0) | ((so_far.taken < steps.total) & is_open))

    # One loop over the three tracks, so that the solve compiles once.
    def follow(tracks: Array, track: Array) -> Array:
        block = jnp.where(track == _FILTER, tracks[_KEPT] - tracks[_COMPARED], tracks[track])
        return tracks.at[track].set(
            _stepped(Product(poles[track], degrees[track], steps.length), steps, solves, changes, block)
        )

    def advance(so_far: _Comparison) -> _Comparison:
        tracks = fold(follow, so_far.tracks, np.arange(3, dtype=np.int32), None)
        if is_in_imaginary_time is not None:  # then an error counts against the norm that the state still has
            states = slice(v.shape[1] // (2 if changes else 1))
            norm = H.norms(tracks[_KEPT][:, states])
            factor = jnp.where(is_in_imaginary_time & (norm > 0), H.norms(v[:, states]) / norm, 1)
            tracks *= in_dtype_of(jnp.resize(factor, v.shape[1:]), v)[None, None]
        apart = norms(tracks[_KEPT] - tracks[_COMPARED])
        worst = jnp.maximum(so_far.worst, jnp.where(jnp.isfinite(apart), apart, np.nan))
        sizes = jnp.maximum(so_far.sizes, norms(tracks[_KEPT])) if changes else so_far.sizes
        return where(undecided(so_far), _Comparison(so_far.taken + 1, tracks, worst, sizes), so_far)

    def norms(block: Array) -> Array:
        return H.norms(block) if changes else _norms(H, block)

    start = _Comparison(jnp.int32(0), jnp.stack([v] * 3), jnp.zeros_like(before.drift.sizes), before.drift.sizes)
    end = while_any(undecided, advance, on_mesh(varying_like(start, H, steps, is_needed)))
    # The filter is 1 at the centre and -1 far from it. At a distance tan θ it changes a state by 2 sin θ of its norm.
    gap, worst = end.tracks[_KEPT] - end.tracks[_COMPARED], jnp.argmax(relative(end))
    changed, whole = norms(jnp.stack([gap[:, worst] - end.tracks[_FILTER][:, worst], gap[:, worst]], axis=1))
    sine = changed / jnp.where(whole > 0, 2 * whole, 1)
    # A narrow miss may be mended close by, even if most of it lies far out.
    farthest = jnp.clip(relative(end).max() / search.goal, 1, _FARTHEST)
    distance = jnp.minimum(sine / jnp.sqrt(jnp.maximum(1 - sine**2, 0)), farthest)
    return _Drift(jnp.minimum(extrapolated(end), 2), end.sizes, distance, end.taken)


def _stepped(product: Product, steps: Steps, solves: Resolvent, changes: Changes | None, block: Array) -> Array:
    def step(given: tuple[Resolvent, Array]) -> Array:
        return product.apply(given[0].shifted(steps.centre), jnp.asarray(steps.length), given[1])

    if not changes:
        return step((solves, block))
    states, tangents = jnp.split(block, 2, axis=1)
    moved = derivative_along(step, (solves, states), changes | {len(jax.tree.leaves(solves)): tangents})
    return jnp.concatenate(moved, axis=1)
