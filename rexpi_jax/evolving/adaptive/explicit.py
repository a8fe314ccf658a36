"""Runge–Kutta steps of order 8 about the state's mean energy, which need only products with H.

The method is Dormand and Prince's, with its estimates of orders 5 and 3: DOP853 in Hairer, Nørsett and Wanner, Solving
Ordinary Differential Equations I, section II.10. It takes about 2 products for each unit of ‖H‖t, or 30 for each radian
that the state turns, whichever is more.
"""

from collections.abc import Callable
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


def _stages(H: Generator, interval: Interval) -> tuple[Callable[[Array, Array], Array], Array]:
    """h (H - centre) y as a function of a stage's samples of H and its state y, and those samples."""
    H, real = H.about(interval.centre), interval.start.dtype

    def slope(samples: Array, y: Array) -> Array:
        return H.mean(samples, np.ones(1, real), interval.length).product(y)

    return slope, H.samples(interval.times(_tableau().nodes[:, None]))


def _slopes_and_end(H: Generator, interval: Interval, state: Array) -> tuple[Array, Array]:
    """The slope at each stage, and the state after them.

    XLA would fuse unrolled stages, or an amplitude, into each entry's product.
    """
    (slope, samples), rows = _stages(H, interval), _tableau().stages[1:]
    next_states = [partial(_advanced, weights) for weights in rows]

    # A stage's state is carried into its turn, so that it is stored before the product reads it many times.
    def add_stage(carry: tuple[Array, Array], stage: tuple[Array, Array]) -> tuple[Array, Array]:
        (slopes, y), (place, samples) = carry, stage
        slopes = lax.dynamic_update_index_in_dim(slopes, slope(samples, y), place, 0)
        return slopes, lax.switch(place, next_states, state, slopes)

    blank = varying_like(jnp.broadcast_to(jnp.zeros_like(state), (len(rows), *state.shape)), H, interval)
    return fold(add_stage, varying_like((blank, state)), (np.arange(len(rows), dtype=np.uint32), samples), None)


def _end_by_linear_solve(H: Terms, interval: Interval, state: Array) -> Array:
    """The same end, from the triangular system y_i + i Σ a_ij slope_j(y_j) = state for the later stages' states.

    Reverse mode then solves its transpose, which costs one step. Through the loop of stages, it would pass over the
    whole stack of slopes at each of them.
    """
    H, interval, state = varying_like((H, interval, state))
    (slope, samples), rows = _stages(H, interval), _tableau().stages
    count, blank = len(samples), jnp.broadcast_to(jnp.zeros_like(state), (len(rows), *state.shape))
    places = jnp.arange(count, dtype=np.uint32)

    def system(states: Array) -> Array:
        """Only its derivative is ever taken. Term by term, that is one product of matrices for each that changes."""
        weights = in_dtype_of(1j * rows, state) * in_dtype_of(interval.length, state)
        earlier, amplitudes = states[:-1], [1, *in_dtype_of(samples, state).transpose(2, 1, 0)]
        for matrix, amplitude in zip(H.about(interval.centre).matrices, amplitudes, strict=True):
            images = lax.map(matrix.product, earlier)
            states += matmul(weights * amplitude, images.reshape(count, -1)).reshape(states.shape)
        return states

    def substitute_forwards(_: object, sides: Array) -> Array:
        next_states = [partial(_advanced, weights) for weights in rows[1:]]

        def add_stage(
            carry: tuple[Array, Array], stage: tuple[Array, Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            (slopes, y), (place, samples, side) = carry, stage
            slopes = lax.dynamic_update_index_in_dim(slopes, slope(samples, y), place, 0)
            y = lax.switch(place, next_states, side, slopes)
            return (slopes, y), y

        return jnp.concatenate([sides[:1], lax.scan(add_stage, (blank[1:], sides[0]), (places, samples, sides[1:]))[1]])

    def substitute_backwards(_: object, sides: Array) -> Array:
        sums = [partial(_combined, weights) for weights in rows.T]

        def add_stage(solved: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
            place, samples = stage
            (image,) = jax.linear_transpose(partial(slope, samples), state)(lax.switch(place, sums, solved))
            side = lax.dynamic_index_in_dim(solved, place, keepdims=False)
            return lax.dynamic_update_index_in_dim(solved, side + lax.complex(image.imag, -image.real), place, 0), None

        return lax.scan(add_stage, sides, (places, samples), reverse=True)[0]

    return lax.custom_linear_solve(system, blank + state[None], substitute_forwards, substitute_backwards)[-1]


def _combined(weights: np.ndarray, slopes: Array) -> Array:
    first, *others = (multiplied(weights[j], slopes[j]) for j in np.flatnonzero(weights))
    return sum(others, first)


def _advanced(weights: np.ndarray, state: Array, slopes: Array) -> Array:
    total = _combined(weights, slopes)
    return state + lax.complex(total.imag, -total.real)
