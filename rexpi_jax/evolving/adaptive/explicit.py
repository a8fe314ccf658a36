"""Runge–Kutta steps of order 8 about the state's mean energy, which need only products with H.

The method is Dormand and Prince's, with its estimates of orders 5 and 3: DOP853 in Hairer, Nørsett and Wanner, Solving
Ordinary Differential Equations I, section II.10. It takes about 2 products for each unit of ‖H‖t, or 30 for each radian
that the state turns, whichever is more.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.blocks import in_dtype_of, multiplied
from ...operators.time_dependent import Generator, Terms
from ...runtime.meshes import varying_like
from ...runtime.primitives import linear_map
from ...runtime.tracing import AnyArray, derivative_along, perturbed
from .step import Errors, Interval, StepMethod, Trial, quotient

_ROWS_IN_A_BRANCH, _LARGE_STATE = 4, 2**13


class _Tableau(NamedTuple):
    nodes: np.ndarray
    stages: np.ndarray  # a row of weights for the state of each stage, and a last one for the end of the step
    errors: np.ndarray  # rows for the estimates of orders 5 and 3


@cache
def _tableau() -> _Tableau:
    from scipy.integrate import DOP853

    return _Tableau(DOP853.C, np.vstack([DOP853.A, DOP853.B]), np.array([DOP853.E5, DOP853.E3])[:, :-1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Explicit(StepMethod):
    order = 7
    default_room = 2**17
    solves = False
    has_constant_rule = False
    follows_whole_spectrum = True

    def step(self, H: Generator, interval: Interval, state: Array) -> Array:
        field, state = varying_like((_Field.of(H, interval), state))
        return interval.phase * (_end(field, state) if H.is_sum_of_stored_terms else _stages(field, state).end)

    def attempt(self, H: Generator, interval: Interval, state: Array) -> Trial:
        _, slopes, end = _stages(_Field.of(H, interval), state)
        differences = [_combined(weights, slopes) for weights in _tableau().errors]
        weighed = (state if H.mass is None else H.mass.product(state)).conj()
        energy = quotient((weighed * slopes[0]).real.sum(), interval.length * (weighed * state).real.sum())
        return Trial(
            interval.phase * end, jnp.stack(differences), energy, jnp.full_like(energy, 2 * jnp.finfo(state.dtype).eps)
        )

    def errors(self, first: Array, second: Array) -> Errors:
        # The usual blend of the two estimates can hide a faint fast part behind the bulk of the state.
        return Errors(first * quotient(first, jnp.sqrt(first**2 + second**2 / 100)), 4 * first)


class _Field(NamedTuple):
    """h H at each stage of one step."""

    H: Generator
    length: Array
    samples: Array

    @classmethod
    def of(cls, H: Generator, interval: Interval) -> "_Field":
        return cls(H.about(interval.centre), interval.length, H.samples(interval.times(_tableau().nodes[:, None])))

    def slope(self, samples: Array, y: Array) -> Array:
        """h H y, from one stage's samples."""
        return self.H.mean(samples, np.ones(1, self.length.dtype), self.length).product(y)


class _Stages(NamedTuple):
    states: Array  # at which the slopes are taken
    slopes: Array
    end: Array


def _stages(field: _Field, state: Array, sources: Array | None = None) -> _Stages:
    """With any sources added to the slopes.

    They are a loop, since XLA would fuse unrolled stages, or an amplitude, into each entry's product.
    """

    # A stage's state is carried into its turn, so that it is stored before the product reads it many times.
    def add_stage(
        carry: tuple[Array, Array], stage: tuple[Array, Array, Array | None]
    ) -> tuple[tuple[Array, Array], Array]:
        (slopes, y), (place, samples, source) = carry, stage
        slope = field.slope(samples, y) if source is None else field.slope(samples, y) + source
        slopes = lax.dynamic_update_index_in_dim(slopes, slope, place, 0)
        return (slopes, _less_i_times_row(state, _tableau().stages[1:], place, slopes)), y

    places = jnp.arange(len(field.samples), dtype=np.uint32)
    blank = jnp.broadcast_to(jnp.zeros_like(state), (places.size, *state.shape))
    (slopes, end), states = lax.scan(add_stage, varying_like((blank, state), field), (places, field.samples, sources))
    return _Stages(states, slopes, end)


@jax.custom_jvp
def _end(field: _Field, state: Array) -> Array:
    """Of the step. Its derivative is the same step with the sources dH y, whose transpose costs one step too.

    Through the loop of stages, reverse mode would pass over the whole stack of slopes at each of them.
    """
    return _stages(field, state).end


def _end_jvp(primals: tuple[_Field, Array], tangents: tuple[_Field, Array]) -> tuple[Array, Array]:
    (field, state), (changes, moved) = primals, map(perturbed, tangents)
    stages, sources = _stages(field, state), None
    if changes:
        sources = derivative_along(lambda field: _slopes_at(field, stages.states), field, changes)[1]
    return stages.end, linear_map(
        lambda field, given: _stages(field, *given).end,
        lambda field, cotangent: _transposed_stages(field, cotangent, bool(changes)),
        field,
        (moved.get(0, jnp.zeros_like(state)), sources),
    )


_end.defjvp(_end_jvp, symbolic_zeros=True)


def _slopes_at(field: _Field, states: Array) -> Array:
    """Term by term, so that their derivative takes products only with the terms that change."""
    H, length = field.H, in_dtype_of(field.length, states)
    assert isinstance(H, Terms)

    def slope(stage: tuple[Array, Array]) -> Array:
        (amplitudes,), y = stage
        driven = (length * amplitudes[k] * matrix.product(y) for k, matrix in enumerate(H.matrices[1:]))
        return sum(driven, length * H.matrices[0].product(y))

    return lax.map(slope, (in_dtype_of(field.samples, states), states))


def _transposed_stages(field: _Field, of_end: Array, has_sources: bool) -> tuple[Array, Array | None]:
    """The cotangents of the state and of the sources."""
    places, weights = jnp.arange(len(field.samples), dtype=np.uint32), _tableau().stages.T

    def add_stage(carry: tuple[Array, Array], stage: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (of_states, of_slope), (place, samples) = carry, stage
        (of_state,) = jax.linear_transpose(partial(field.slope, samples), of_slope)(of_slope)
        of_states = lax.dynamic_update_index_in_dim(of_states, of_state, place, 0)
        return (of_states, _less_i_times_row(zero, np.roll(weights, 1, axis=0), place, of_states)), of_slope

    zero = jnp.zeros_like(of_end)
    start = jnp.pad(of_end[None], ((places.size, 0), (0, 0), (0, 0))), -1j * multiplied(weights[-1, -1], of_end)
    (of_states, _), of_slopes = lax.scan(add_stage, start, (places, field.samples), reverse=True)
    return _combined(np.ones(len(of_states)), of_states), of_slopes if has_sources else None


def _less_i_times_row(start: Array, table: np.ndarray, place: Array, blocks: Array) -> Array:
    """start - i Σ table[place, j] blocks[j].

    Most weights are 0. A branch for each row would skip them all, but each branch takes its time to compile. So a few
    rows share one, unless the state is large.
    """
    rows = 1 if start.size >= _LARGE_STATE else _ROWS_IN_A_BRANCH

    def by_columns(is_used: np.ndarray, weights: Array, start: Array, blocks: Array) -> Array:
        total = _combined(weights, blocks, is_used)
        return start + lax.complex(total.imag, -total.real)

    groups = np.split(table, range(rows, len(table), rows))
    branches = [partial(by_columns, np.count_nonzero(group, axis=0) > 0) for group in groups]
    weights = lax.dynamic_index_in_dim(table.astype(start.real.dtype), place, keepdims=False)
    return lax.switch(lax.div(place, np.uint32(rows)), branches, weights, start, blocks)


def _combined(weights: AnyArray, blocks: Array, is_used: np.ndarray | None = None) -> Array:
    """By default, the weights that are not 0 are used."""
    first, *others = (
        multiplied(weights[j], blocks[j]) for j in np.flatnonzero(weights if is_used is None else is_used)
    )
    return sum(others, first)
