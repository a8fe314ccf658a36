"""Find the rational steps that suit a state, on the device.

A constant Hermitian H keeps the state's weight at each energy, so a step that suits it once suits it for ever. The
search widens a window until steps of two neighbouring degrees agree. Outside the window their phases level off π apart,
so they disagree on any part of the state that lies there, however faint and far.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.fractions import Fractions, Grouping, cayley_fractions
from ...operators.abstract import AbstractOperator
from ...operators.blocks import chirp, in_dtype_of, multiplied, near_unit
from ...operators.spectrum import irregular_column
from ...propagation import table
from ...propagation.phases import offset_rounding
from ...runtime.arrays import eps_of, or_one, quotient
from ...runtime.loops import fold, where, while_any
from ...runtime.meshes import on_mesh, varying_like
from ...runtime.programs import program
from ...runtime.tracing import Scalar
from ...shifted.resolvent import Resolvent
from ..result import ROUNDING, SOLVE_FAILED, TOO_LONG
from .equal_steps import Grid, centred, shared_count

DEGREE = 24
_SPREADS = 11  # a first window reaches this many standard deviations from the mean energy
_LEAST_GROWTH = 1.5  # of the window, from one trial to the next
_OUTSIDE, _FARTHEST = 0.98, 16  # distances: the edge with a margin for rounding, and the most that the filter can tell
_ROUNDING = 8  # of a step that was not checked, in eps
_KEPT, _COMPARED, _FILTER = range(3)


class Window(NamedTuple):
    """The energies within `reach` of the middle, as far as they lie within the bounds."""

    middle: Array
    reach: Array
    bounds: Array  # they may be infinite
    span: Array  # the time that the steps must cover

    @property
    def ends(self) -> tuple[Array, Array]:
        return (self.middle - self.reach).clip(min=self.bounds[0]), (self.middle + self.reach).clip(max=self.bounds[1])

    @property
    def radians(self) -> Array:
        low, high = self.ends
        return (high / 2 - low / 2) * self.span


class SearchLimits(NamedTuple):
    tol: Any
    most_steps: Scalar  # more would take days
    budget: Scalar  # the steps that cost as much as the fallback


@partial(program, static_argnums=0)
def first_window(
    times_move: bool,
    H: AbstractOperator,
    v: Array,
    bounds: list[Array],
    given: Array | None,
    has_loss: Array | None,
    span: Array,
) -> Window:
    """Return the window that was given, or one about the state's mean energy."""
    H, v, (low, high) = lax.stop_gradient((H, v, bounds))
    v = near_unit(v)
    if given is None:
        column = (v * chirp(v.shape[1], v.dtype)[None]).sum(axis=1, keepdims=True)
        column = multiplied(quotient(1, H.norms(column))[0], column)
        image = H.product(column)
        middle = H.inner(column, image).real[0]
        reach = _SPREADS * H.norms(image - multiplied(middle, column))[0]
    else:
        middle, reach = (given[0] + given[1]) / 2, (given[1] - given[0]) / 2
        low, high = jnp.minimum(low, given[0]), jnp.maximum(high, given[1])
    # A loss takes the energies off the real axis, where they may need a wider window than the spectrum.
    limits = jnp.where(
        has_loss is not None and has_loss, np.array([-np.inf, np.inf], span.dtype), jnp.stack([low, high])
    )
    # A derivative in a time is that of the interpolant, which a tiny step would drown in rounding. So the steps then
    # cover a radian of the state's phase, or less if the rounding of H would show.
    if times_move:
        rough = irregular_column(v)
        size = (H.norms(H.product(rough)) / H.norms(rough))[0] if H.has_product else 0
        span = jnp.maximum(span, 1 / or_one(jnp.maximum(abs(middle) + reach, eps_of(v) ** 0.25 * size)))
    return Window(middle, jnp.maximum(reach, 1 / span), limits, span)


class _Comparison(NamedTuple):
    """Of the steps with those of the next degree."""

    error: Array  # for each column, over its norm
    distance: Array  # from the centre to the energies in which the worst column differs. The steps reach to 1.
    taken: Array  # the steps of each degree that it took to see this


class _Trial(NamedTuple):
    reach: Array
    spent: Array  # on the trials that failed, in steps of each degree
    error: Array
    is_last: Array  # the window stays, and only a sharper estimate is wanted
    is_done: Array


@program
def find_steps(
    solves: Resolvent, v: Array, first: Window, limits: SearchLimits, has_loss: Array | None, is_imaginary: Array | None
) -> tuple[Grid, tuple[Array, Array]]:
    """Return steps that follow each column of v within a quarter of tol, or as rounding allows, and their window.

    If the search gives up, their cause is TOO_LONG.
    """
    solves, v, first, limits = lax.stop_gradient(varying_like((solves, v, first, limits)))
    v = near_unit(v)
    entry, goal = table.entry_at_rounding(DEGREE, first.span.dtype), limits.tol / 4

    def grid_for(trial: _Trial) -> Grid:
        low, high = first._replace(reach=trial.reach).ends
        # Even for a single energy, the window keeps some width, so that derivatives in H are right.
        missing = jnp.maximum(1 / first.span - (high - low) / 2, 0)
        centre, radius = centred(low - missing, high + missing)
        count = jnp.ceil(first.span * radius / entry.omega)
        # A trial takes two steps more. Half of what was spent counts too, so that giving up late costs little as well.
        is_too_long = (count > limits.most_steps) | (count + 2 + trial.spent > limits.budget)
        count = jnp.where(jnp.isfinite(count) & ~is_too_long, count, 1)
        cause = jnp.where(is_too_long, TOO_LONG, ROUNDING).astype(np.int32)
        return Grid(centre, first.span / count, count.astype(np.int32), count * entry.error, cause)

    def try_window(trial: _Trial) -> _Trial:
        grid, (low, high) = grid_for(trial), first._replace(reach=trial.reach).ends
        is_needed = (grid.cause != TOO_LONG) & ~trial.is_done
        enough = jnp.where(trial.is_last, 0, goal)
        error, distance, taken = _compared(solves, v, grid, is_needed, enough, goal, has_loss, is_imaginary)
        is_sound = is_needed & jnp.isfinite(error).all() & ~trial.is_last
        # Rounding in the solves shows too. It lies inside the window, and a wider one does not lessen it.
        may_gain = (distance > _OUTSIDE) | (error.max() < trial.error.max() / 2)
        widens = is_sound & (error.max() > goal) & may_gain & ((low > first.bounds[0]) | (high < first.bounds[1]))
        covered = entry.omega / grid.length
        spare = covered / jnp.maximum((high - low) / 2, 1 / first.span)
        wider = jnp.maximum(_LEAST_GROWTH * spare * trial.reach, abs(grid.centre - first.middle) + distance * covered)
        # A miss of the goal is better than a window whose rounding would miss tol.
        widens &= (error.max() > limits.tol / 2) | (eps_of(v) * wider * first.span < goal)
        sharpens = is_sound & ~widens & (error.max() > limits.tol)
        reach, spent = where(widens, (wider, trial.spent + in_dtype_of(taken, goal)), trial[:2])
        return where(trial.is_done, trial, _Trial(reach, spent, error, sharpens, ~widens & ~sharpens))

    no, unknown = jnp.bool(False), jnp.full_like(v[0].real, np.inf)
    start = on_mesh(varying_like(_Trial(first.reach, jnp.zeros_like(goal), unknown, no, no), v))
    found = while_any(lambda trial: ~trial.is_done, try_window, start)
    grid = grid_for(found)
    # A batch takes the steps of its most demanding member. The further ones add their rounding.
    total, has_given_up = shared_count(grid.total, first.span), grid.cause == TOO_LONG
    further = in_dtype_of(total - grid.total, goal) * (entry.error + _ROUNDING * eps_of(v))
    error = found.error + grid.error + further + offset_rounding(solves.H, grid.centre, first.span, v.dtype)
    cause = jnp.where(jnp.isfinite(found.error).all() | has_given_up, grid.cause, SOLVE_FAILED)
    grid = Grid(
        grid.centre, first.span / in_dtype_of(total, goal), total, jnp.where(has_given_up, np.inf, error), cause
    )
    return grid, first._replace(reach=found.reach).ends


def _compared(
    solves: Resolvent,
    v: Array,
    grid: Grid,
    is_needed: Array,
    enough: Array,
    goal: Array,
    has_loss: Array | None,
    is_imaginary: Array | None,
) -> _Comparison:
    """Step with both degrees until their distance is known to stay below `enough`, or is above it.

    Without a loss it grows at most linearly. With `enough` = 0, all steps are taken.
    """
    H, solves, sizes = solves.H, solves.shifted(grid.centre), solves.H.norms(v)

    def extrapolated(taken: Array, worst: Array) -> Array:
        return worst * (in_dtype_of(grid.total, worst) / in_dtype_of(jnp.maximum(taken, 1), worst))

    def is_undecided(carry: tuple[Array, Array, Array]) -> Array:
        taken, worst, _ = carry
        may_exceed = (extrapolated(taken, worst) > enough).any() | (has_loss is not None and has_loss)
        is_open = may_exceed & ((worst <= enough).all() | (enough == 0))
        return is_needed & ((taken == 0) | ((taken < grid.total) & is_open))

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        taken, worst, tracks = carry
        tracks = solves.in_groups(DEGREE, partial(_stepped, solves, grid.length, tracks))
        if is_imaginary is not None:  # then an error counts against the norm that the state still has
            factor = jnp.where(is_imaginary, quotient(sizes, H.norms(tracks[_KEPT])), 1)
            tracks = multiplied(factor[None, None], tracks)
        apart = quotient(H.norms(tracks[_KEPT] - tracks[_COMPARED]), sizes)
        worst = jnp.maximum(worst, jnp.where(jnp.isfinite(apart), apart, np.nan))
        return where(is_undecided(carry), (taken + 1, worst, tracks), carry)

    start = jnp.int32(0), jnp.zeros_like(sizes), jnp.stack([v] * 3)
    taken, worst, tracks = while_any(is_undecided, advance, on_mesh(varying_like(start, grid, is_needed)))
    # The filter is 1 at the centre and -1 far from it. At a distance tan θ it changes a state by 2 sin θ of its norm.
    gap = tracks[_KEPT] - tracks[_COMPARED]
    sine = quotient(H.norms(gap - tracks[_FILTER]), 2 * H.norms(gap))[jnp.argmax(worst)]
    # A narrow miss may be mended close by, even if most of it lies far out.
    distance = jnp.minimum(sine / jnp.sqrt(jnp.maximum(1 - sine**2, 0)), jnp.clip(worst.max() / goal, 1, _FARTHEST))
    return _Comparison(jnp.minimum(extrapolated(taken, worst), 2), distance, taken)


def _stepped(solves: Resolvent, length: Array, tracks: Array, size: int) -> Array:
    """Step the state by either degree, and filter their difference. One loop takes all, so the solve compiles once."""
    own = table.entry_at_rounding(DEGREE, length.dtype)
    poles = own.poles, table.entry(DEGREE + 1, own.error).poles, np.array([own.omega + 0j])
    parts = [cayley_fractions(1j * part, Grouping.dealt(part.size, size)) for part in poles]
    shifts, weights = (np.concatenate(column).astype(tracks.dtype) for column in zip(*parts, strict=True))
    owners = np.repeat(np.arange(3, dtype=np.int32), [len(part.shifts) for part in parts])

    def apply_group(tracks: Array, group: tuple[Fractions, Array]) -> Array:
        fractions, track = group
        block = jnp.where(track == _FILTER, tracks[_KEPT] - tracks[_COMPARED], tracks[track])
        return tracks.at[track].set(solves.apply_fractions(fractions, block)[0])

    return fold(apply_group, tracks, (Fractions(multiplied(1 / length, jnp.asarray(shifts)), weights), owners), None)
