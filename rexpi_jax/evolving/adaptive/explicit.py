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

from ...linear.dense import matmul
from ...operators.kind import fold, in_dtype_of, multiplied
from ...operators.time_dependent import Generator, Terms
from ...runtime.meshes import varying_like
from ...runtime.tracing import with_derivatives_of
from .step import Errors, Interval, StepMethod, Trial, quotient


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
    follows_whole_spectrum = True

    def step(self, H: Generator, interval: Interval, state: Array) -> Array:
        def end(H: Generator, interval: Interval, state: Array) -> Array:
            return _slopes_and_end(H, interval, state)[1]

        take = with_derivatives_of(_end_by_linear_solve, end) if H.has_large_stored_terms else end
        return interval.phase * take(H, interval, state)

    def attempt(self, H: Generator, interval: Interval, state: Array) -> Trial:
        slopes, end = _slopes_and_end(H, interval, state)
        differences = [_combined(weights, slopes) for weights in _tableau().errors]
        weighed = (state if H.mass is None else H.mass.product(state)).conj()
        energy = quotient((weighed * slopes[0]).real.sum(), interval.length * (weighed * state).real.sum())
        return Trial(
            interval.phase * end, jnp.stack(differences), energy, jnp.full_like(energy, 2 * jnp.finfo(state.dtype).eps)
        )

    def errors(self, first: Array, second: Array) -> Errors:
        # The usual blend of the two estimates can hide a faint fast part behind the bulk of the state.
        return Errors(first * quotient(first, jnp.sqrt(first**2 + second**2 / 100)), 4 * first)


def _slope(H: Generator, length: Array, samples: Array, y: Array) -> Array:
    """h H y, from a stage's samples of H."""
    return H.mean(samples, np.ones(1, length.dtype), length).product(y)


def _slopes_and_end(H: Generator, interval: Interval, state: Array) -> tuple[Array, Array]:
    """The slope at each stage, and the state after them.

    XLA would fuse unrolled stages, or an amplitude, into each entry's product.
    """
    H, rows = H.about(interval.centre), _tableau().stages[1:]
    samples = H.samples(interval.times(_tableau().nodes[:, None]))
    next_states = [partial(_advanced, weights) for weights in rows]

    # A stage's state is carried into its turn, so that it is stored before the product reads it many times.
    def add_stage(carry: tuple[Array, Array], stage: tuple[Array, Array]) -> tuple[Array, Array]:
        (slopes, y), (place, samples) = carry, stage
        slopes = lax.dynamic_update_index_in_dim(slopes, _slope(H, interval.length, samples, y), place, 0)
        return slopes, lax.switch(place, next_states, state, slopes)

    blank = varying_like(jnp.broadcast_to(jnp.zeros_like(state), (len(rows), *state.shape)), H, interval)
    return fold(add_stage, varying_like((blank, state)), (np.arange(len(rows), dtype=np.uint32), samples), None)


def _end_by_linear_solve(H: Terms, interval: Interval, state: Array) -> Array:
    """The same end, from the triangular system y_i + i Σ a_ij slope_j(y_j) = state for the stages' states and the end.

    Reverse mode then solves its transpose, which costs one step. Through the loop of stages, it would pass over the
    whole stack of slopes at each of them.
    """
    H, interval, state = varying_like((H, interval, state))
    H, samples = H.about(interval.centre), H.samples(interval.times(_tableau().nodes[:, None]))
    return lax.custom_linear_solve(
        partial(_system, H, interval.length, samples),
        jnp.broadcast_to(state, (len(samples) + 1, *state.shape)),
        lambda _, sides: _substitute_forwards(H, interval.length, samples, sides),
        lambda _, sides: _substitute_backwards(H, interval.length, samples, sides),
    )[-1]


@jax.jit
def _system(H: Terms, length: Array, samples: Array, states: Array) -> Array:
    """Only its derivative is ever taken. Term by term, that is one product of matrices for each term that changes."""
    weights, earlier = in_dtype_of(1j * _tableau().stages, states) * in_dtype_of(length, states), states[:-1]
    amplitudes = [1, *in_dtype_of(samples, states).transpose(2, 1, 0)]
    for matrix, amplitude in zip(H.matrices, amplitudes, strict=True):
        images = lax.map(matrix.product, earlier)
        states += matmul(weights * amplitude, images.reshape(len(images), -1)).reshape(states.shape)
    return states


@jax.jit
def _substitute_forwards(H: Terms, length: Array, samples: Array, sides: Array) -> Array:
    next_states = [partial(_advanced, weights) for weights in _tableau().stages[1:]]

    def add_stage(carry: tuple[Array, Array], stage: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (slopes, y), (place, samples, side) = carry, stage
        slopes = lax.dynamic_update_index_in_dim(slopes, _slope(H, length, samples, y), place, 0)
        y = lax.switch(place, next_states, side, slopes)
        return (slopes, y), y

    stages = jnp.arange(len(samples), dtype=np.uint32), samples, sides[1:]
    return jnp.concatenate([sides[:1], lax.scan(add_stage, (jnp.zeros_like(sides[1:]), sides[0]), stages)[1]])


@jax.jit
def _substitute_backwards(H: Terms, length: Array, samples: Array, sides: Array) -> Array:
    sums = [partial(_combined, weights) for weights in _tableau().stages.T]

    def add_stage(solved: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
        place, samples = stage
        total, side = lax.switch(place, sums, solved), lax.dynamic_index_in_dim(solved, place, keepdims=False)
        (image,) = jax.linear_transpose(partial(_slope, H, length, samples), total)(total)
        return lax.dynamic_update_index_in_dim(solved, side + lax.complex(image.imag, -image.real), place, 0), None

    return lax.scan(add_stage, sides, (jnp.arange(len(samples), dtype=np.uint32), samples), reverse=True)[0]


def _combined(weights: np.ndarray, slopes: Array) -> Array:
    first, *others = (multiplied(weights[j], slopes[j]) for j in np.flatnonzero(weights))
    return sum(others, first)


def _advanced(weights: np.ndarray, state: Array, slopes: Array) -> Array:
    total = _combined(weights, slopes)
    return state + lax.complex(total.imag, -total.real)
