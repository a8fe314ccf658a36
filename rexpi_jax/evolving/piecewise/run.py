"""Carry the state through the slices, block by block. The larger a caller's batch, the narrower a block, so that memory
does not grow with members times samples."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.abstract import norms_of_each
from ...operators.dense import Dense
from ...operators.time_dependent import Terms
from ...runtime.arrays import eps_of
from ...runtime.batches import scan_by_blocks
from ...runtime.forms import scan_in_blocks
from ...runtime.loops import nested_loop
from ...runtime.machine import Machine
from ...runtime.meshes import varying_like
from ...runtime.programs import program
from ...runtime.sizing import sized_for_batch
from ..growth import cause_of, growth, over_own_norm
from ..method import Outcome
from ..observers import Observer
from .exponentials import exponentials, product
from .slices import Pieces, Slices, elapsed, misread_time

_ENTRIES_IN_CACHE, _MOST_ENTRIES = 2**15, 2**19
_NARROWEST = 4


class _Account(NamedTuple):
    """Of the slices so far. It has no derivative."""

    least_norms: Array
    growth: Array  # for each column, relative to its norm
    spoiled_at: Array  # the first time at which the state is not finite, or infinity
    angle: Array
    misread_time: Array
    largest_norm: Array  # of H


@program
def run(
    H: Terms,
    v: Array,
    sign: Array,
    start: Array,
    times: Array,
    edges: Array,
    observer: Observer,
    is_imaginary: Array | None,
    precision: float,
) -> Outcome:
    H, v, sign, start, times, edges = varying_like((H, v, sign, start, times, edges))
    terms, width = (
        [jnp.asarray(term.dense(), v.dtype) for term in H.matrices],
        partial(_width, len(v), max(len(edges), len(times))),
    )
    states, *account = sized_for_batch(width, _through_slices, terms, v, Slices.of(H, edges, start, times, sign), times)
    rounding, grown, spoiled_at = lax.stop_gradient(account)
    # Entries that were computed are Hermitian only to their own rounding, which is no fault.
    excused = 100 * rounding * (precision / eps_of(v))
    has_nan = jnp.isnan(times).any() | jnp.isnan(start).any() | jnp.isnan(edges).any()
    grown = jnp.where((spoiled_at == np.inf) & ~has_nan, grown, np.inf)
    error = over_own_norm(rounding + grown, norms_of_each(v), norms_of_each(states).min(axis=0), is_imaginary)
    return Outcome(observer.at_each(times[:, 0], states), error, cause_of(grown, excused), 0, spoiled_at)


def _width(size: int, count: int, machine: Machine, members: int) -> int:
    """How many exponentials each member forms at once."""
    entries = min(min(_ENTRIES_IN_CACHE * machine.breadth, _MOST_ENTRIES) // members, _ENTRIES_IN_CACHE)
    return min(max(entries // size**2, _NARROWEST), count)


@partial(jax.jit, static_argnums=0)
def _through_slices(width: int, terms: list[Array], v: Array, slices: Slices, times: Array) -> tuple[Array, ...]:
    """Return the states, their rounding, the growth of their norms, and the first time at which they are not finite."""
    # A stretch looks at every output, so it is at least as long as they are many.
    count = len(slices.amplitudes)
    stretches = -(-count // max(width, len(times)))
    stretch = partial(_through_stretch, width, -(-count // stretches))

    norms = norms_of_each(v)
    zero = jnp.zeros((), norms.dtype)
    account = _Account(norms, jnp.zeros_like(norms), zero + np.inf, zero, zero, zero)
    given, totals = (terms, slices, norms), (jnp.zeros((len(times), *v.shape), v.dtype), account)
    firsts, account = nested_loop(lambda carry, number: stretch(given, *carry, number), (v, totals), stretches)[1]

    def to_outputs(_: None, block: tuple[Array, Pieces]) -> tuple[None, Array]:
        states, (changes, phases, *_rest) = jnp.moveaxis(block[0], 0, -1), exponentials(terms, block[1])
        return None, jnp.moveaxis(phases[None, None] * (states + product(changes, states)), -1, 0)

    own = slices.at(slices.indices)
    last_pieces = own._replace(ends=times)
    states = scan_by_blocks(to_outputs, None, (firsts, last_pieces), width)

    grown = growth(norms_of_each(firsts), norms_of_each(states), norms[None])
    rounding = eps_of(v) * (8 + 2 * count**0.5 + 2 * account.angle)
    if times.dtype == np.float32:
        past_own_slice = jnp.maximum(
            slices.sign * elapsed(own.ends, times), 0
        ).max()  # which its rounded time has chosen
        rounding += 2 * (account.misread_time + past_own_slice) * account.largest_norm
    spoiled_at = _spoiled_at(account.spoiled_at, grown, last_pieces)
    return states, *lax.stop_gradient((rounding, account.growth + grown.max(axis=0), spoiled_at))


def _through_stretch(
    width: int,
    length: int,
    given: tuple[list[Array], Slices, Array],
    state: Array,
    totals: tuple[Array, _Account],
    number: Array,
) -> tuple[Array, tuple[Array, _Account]]:
    """For each output in this stretch, the totals get the state at the start of its slice."""
    (terms, slices, first_norms), (firsts, before) = given, totals
    pieces = slices.at(number * length + np.arange(length, dtype=np.int32))

    def through_block(state: Array, block: Pieces) -> tuple[Array, tuple[Array, ...]]:
        changes, phases, angles, norms = exponentials(terms, block)

        def apply(state: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
            return (piece[1] * (state + Dense(piece[0]).product(state)),) * 2

        end, states = scan_in_blocks(apply, state, (jnp.moveaxis(changes, -1, 0), phases))
        return end, (states, angles, norms)

    ends, angles, norms_of_H = scan_by_blocks(through_block, state, pieces, width)
    indices = slices.indices - number * length
    is_here = ((indices >= 0) & (indices < length))[:, None, None]
    firsts += jnp.where(is_here, jnp.concatenate([state[None], ends])[jnp.clip(indices, 0, length)], 0)

    norms = norms_of_each(ends)
    least = jnp.minimum(lax.cummin(norms), before.least_norms[None])
    grown = growth(least, norms, first_norms[None])
    account = _Account(
        least_norms=least[-1],
        growth=jnp.maximum(before.growth, grown.max(axis=0)),
        spoiled_at=_spoiled_at(before.spoiled_at, grown, pieces),
        angle=before.angle + angles.sum(),
        misread_time=before.misread_time + misread_time(pieces),
        largest_norm=jnp.maximum(before.largest_norm, norms_of_H.max()),
    )
    return ends[-1], (firsts, lax.stop_gradient(account))


def _spoiled_at(so_far: Array, grown: Array, pieces: Pieces) -> Array:
    is_spoiled = ~jnp.isfinite(grown).all(axis=1)
    middle = (pieces.starts[:, 0] / 2 + pieces.ends[:, 0] / 2)[jnp.argmax(is_spoiled)]
    return jnp.where(is_spoiled.any() & (so_far == np.inf), middle, so_far)
