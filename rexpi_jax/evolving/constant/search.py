"""Find the rational step that suits a state, on the device.

A constant Hermitian H keeps the state's weight at each energy, so a step that suits it once suits it for ever. The
search widens a window until steps of two neighbouring degrees agree. Outside the window their phases level off π apart,
so they disagree on any part of the state that lies there, however faint and far.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.blocks import chirp, in_dtype_of, unit_scale
from ...operators.kind import Kind
from ...propagation.phases import offset_rounding
from ...propagation.step import Product
from ...runtime.loops import fold, most_in_batch, where, while_any
from ...runtime.meshes import on_mesh, varying_like
from ...runtime.programs import program
from ...runtime.tracing import AnyArray, Scalar, static
from ...shifted.resolvent import Resolvent
from ..result import RunStatus

SPREADS = 8  # a first window reaches this many standard deviations from the mean energy
MARGIN = 1.4  # by which a window is wider than a rough look at the state asks for
_KEPT, _COMPARED, _FILTER = range(3)


class StepPoles(NamedTuple):
    """An entry of the table with its companions, or a stack of them."""

    poles: AnyArray  # rows for its own, those of the next degree, and the one of a filter, all padded alike
    omega: AnyArray
    error: AnyArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Search:
    """What is fixed before the state is seen."""

    approximants: StepPoles  # two of one degree. The second is more accurate, for more steps than were planned.
    degree: Scalar
    span: Scalar
    multiple: Scalar  # the count of steps is a multiple of this, so that they end on evenly spaced times
    least: AnyArray | None  # the window (low, high) to begin with, or None for one about the state's mean energy
    bounds: AnyArray  # of the whole spectrum. They may be infinite.
    tol: Scalar
    most_steps: Scalar
    is_probe: AnyArray  # judge a single step of full length, which is a quick look at the energies
    is_centred: bool = static(False)  # on 0
    has_loss: bool = static(False)  # which changes the weights of the energies, so every step is checked
    has_traced_times: bool = static(False)


class Steps(NamedTuple):
    """The whole record of a run. A batch shares the count and the choice."""

    centre: Array
    length: Array
    total: Array  # their count
    choice: Array  # among the approximants
    window: Array
    error: Array  # for each column
    cause: Array  # the `RunStatus` if that misses tol


class _Trial(NamedTuple):
    reach: Array
    steps: Steps
    drift: Array  # for each column, and infinite before the first trial
    is_last: Array  # the window stays, and only a sharper estimate is wanted
    is_done: Array


@program
def find_steps(search: Search, solves: Resolvent, v: Array) -> Steps:
    """Each column of v is followed within a quarter of tol, unless rounding does not allow that."""
    search, solves, v = lax.stop_gradient(varying_like((search, solves, v)))
    H, v = solves.H, v * in_dtype_of(unit_scale(v), v)
    middle, reach = _first_window(search, H, v)
    span = jnp.asarray(search.span)
    # A derivative in a time is that of the interpolant, which a tiny step would drown in rounding.
    if search.has_traced_times:
        span = jnp.maximum(span, _natural_time(search, H, v, abs(middle) + reach))
    goal = search.tol / 4

    def try_window(trial: _Trial) -> _Trial:
        steps = _steps_for(search, span, middle, trial.reach)
        # The steps are those of the whole batch, so a member that was done is judged again.
        is_open = steps.cause != int(RunStatus.TOO_LONG)
        error, is_outside = _drift(search, solves, v, steps, jnp.where(trial.is_last, 0, goal), is_open)
        worst, is_whole = error.max(), (steps.window[0] <= search.bounds[0]) & (steps.window[1] >= search.bounds[1])
        # Rounding in the solves shows too. It lies inside the window, and a wider one does not lessen it.
        may_gain = is_outside | (worst < trial.drift.max() / 2)
        is_sound = is_open & jnp.isfinite(error).all() & ~trial.is_last
        widens = is_sound & (worst > goal) & may_gain & ~is_whole
        sharpens = is_sound & ~widens & (worst > search.tol) & jnp.logical_not(search.is_probe)
        growth = jnp.where(widens, jnp.where(search.is_probe, 2, 1.5), 1).astype(reach.dtype)
        return _Trial(growth * trial.reach, steps, error, trial.is_last | sharpens, ~widens & ~sharpens)

    no, unknown = jnp.bool(False), jnp.full(v.shape[1], np.inf, reach.dtype)
    blank = jax.tree.map(
        lambda kind: jnp.zeros(kind.shape, kind.dtype), jax.eval_shape(_steps_for, search, span, middle, reach)
    )
    first = _Trial(jnp.maximum(reach, 1 / span), blank, unknown, no, no)
    trial = while_any(lambda trial: ~trial.is_done, try_window, on_mesh(varying_like(first, H, v)))
    steps, is_finite = trial.steps, jnp.isfinite(trial.drift).all()
    is_too_long = steps.cause == int(RunStatus.TOO_LONG)
    error = trial.drift + steps.error + offset_rounding(H, steps.centre, span, v.dtype)
    return steps._replace(
        error=jnp.where(is_too_long, np.inf, error),
        cause=jnp.where(is_finite | is_too_long, steps.cause, int(RunStatus.SOLVE_FAILED)),
    )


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
    return mean, MARGIN * SPREADS * H.norms(image - in_dtype_of(mean, column) * column)[0]


def _natural_time(search: Search, H: Kind, v: Array, energy: Array) -> Array:
    """In which the state turns by about a radian, but not so long that the rounding of H would show."""
    if H.has_product and search.least is None:
        rough = jnp.zeros_like(v[:, :1]) + chirp(len(v), v.dtype)[:, None]
        size = H.norms(H.product(rough))[0] / _norms(H, rough)[0]
        energy = jnp.maximum(energy, float(jnp.finfo(v.dtype).eps) ** 0.25 * size)
    return 1 / jnp.where(energy > 0, energy, 1)


def _steps_for(search: Search, span: Array, middle: Array, reach: Array) -> Steps:
    """The fewest that cover this window for each member of a batch. Their error is that of the approximant."""
    low, high = jnp.maximum(middle - reach, search.bounds[0]), jnp.minimum(middle + reach, search.bounds[1])
    if search.is_centred:
        low, high = -jnp.maximum(-low, high), jnp.maximum(-low, high)
    # Even for a single energy, the window keeps some width, so that derivatives in H are right.
    radius = jnp.maximum((high - low) / 2, 1 / span)
    # The centre has so few bits that subtracting it is exact.
    unit = 2**-8 / unit_scale(radius[None])[0]
    centre = jnp.round((low + high) / 2 / unit) * unit
    radius += abs(centre - (low + high) / 2)

    omegas, errors = (jnp.asarray(column) for column in search.approximants[1:])
    counts = jnp.ceil(span * radius / omegas / search.multiple) * search.multiple
    is_too_long = counts.max() > search.most_steps
    is_needed = (counts <= search.most_steps).all() & ~search.is_probe
    choice = most_in_batch(is_needed & (counts[0] * errors[0] > search.tol / 8)).astype(np.int32)
    count = most_in_batch(jnp.where(is_needed, counts[choice], search.multiple).astype(np.int32))
    # A probe has no batch. Saying so keeps the length, and with it each output's step, the same for all members.
    length = jnp.where(search.is_probe, omegas[0] / most_in_batch(radius), span / count.astype(span.dtype))
    cause = jnp.where(is_too_long, int(RunStatus.TOO_LONG), int(RunStatus.ROUNDING)).astype(np.int32)
    return Steps(
        centre, length, count, choice, jnp.stack([low, high]), count.astype(span.dtype) * errors[choice], cause
    )


class _Comparison(NamedTuple):
    taken: Array
    tracks: Array  # the state by either degree, and their difference after the filter
    worst: Array


def _drift(
    search: Search, solves: Resolvent, v: Array, steps: Steps, enough: Array, is_needed: Array
) -> tuple[Array, Array]:
    """For each column, how far the steps get from those of the next degree, over its norm. And whether what the worst
    column differs by lies outside the window.

    A drift grows at most linearly, so the steps end as soon as it is known to stay below `enough`, or is above it.
    With `enough` = 0, all steps are taken.
    """
    H, solves, norms = solves.H, solves.shifted(steps.centre), _norms(solves.H, v)
    poles = jnp.asarray(search.approximants.poles)[steps.choice]
    degrees = jnp.stack([search.degree, search.degree + 1, jnp.ones_like(search.degree)])

    def extrapolated(so_far: _Comparison) -> Array:
        return so_far.worst * (steps.total.astype(norms.dtype) / jnp.maximum(so_far.taken, 1).astype(norms.dtype))

    def undecided(so_far: _Comparison) -> Array:
        may_exceed = search.has_loss | (extrapolated(so_far) > enough).any()
        is_open = may_exceed & ((so_far.worst <= enough).all() | (enough == 0))
        return is_needed & ((so_far.taken == 0) | ((so_far.taken < steps.total) & is_open))

    # One loop over the three tracks, so that the solve compiles once.
    def follow(tracks: Array, track: Array) -> Array:
        block = jnp.where(track == _FILTER, tracks[_KEPT] - tracks[_COMPARED], tracks[track])
        return tracks.at[track].set(
            Product(poles[track], degrees[track], steps.length).apply(solves, steps.length, block)
        )

    def advance(so_far: _Comparison) -> _Comparison:
        tracks = fold(follow, so_far.tracks, np.arange(3, dtype=np.int32), None)
        distance = _norms(H, tracks[_KEPT] - tracks[_COMPARED]) / jnp.where(norms > 0, norms, 1)
        distance = jnp.where(jnp.isfinite(distance), distance, np.nan)
        return where(
            undecided(so_far), _Comparison(so_far.taken + 1, tracks, jnp.maximum(so_far.worst, distance)), so_far
        )

    start = _Comparison(jnp.int32(0), jnp.stack([v] * 3), jnp.zeros_like(norms))
    end = while_any(undecided, advance, on_mesh(varying_like(start, H, steps, is_needed)))
    # The filter is 1 at the centre and -1 far from it. At the window's edge it changes a state by √2 times its norm.
    gap, worst = end.tracks[_KEPT] - end.tracks[_COMPARED], jnp.argmax(end.worst)
    changed, whole = _norms(H, jnp.stack([gap[:, worst] - end.tracks[_FILTER][:, worst], gap[:, worst]], axis=1))
    is_outside = changed > 1.4 * whole
    return jnp.minimum(extrapolated(end), 2), is_outside
