"""Runge–Kutta steps of order 8 about the state's mean energy, which need only products with H.

They take about 2 products for each unit of ‖H‖t, or 30 for each radian that the state turns, whichever is more.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.kind import fold, multiplied
from ...operators.time_dependent import Generator
from ...runtime.meshes import varying_like
from . import dop853
from .step import Errors, Interval, Method, Trial, quotient


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Explicit(Method):
    order = 7
    default_room = 2**17
    solves = False
    follows_whole_spectrum = True

    def step(self, H: Generator, interval: Interval, state: Array) -> Array:
        return interval.phase * _slopes_and_end(H, interval, state)[1]

    def attempt(self, H: Generator, interval: Interval, state: Array) -> Trial:
        slopes, end = _slopes_and_end(H, interval, state)
        differences = [_combined(weights, slopes) for weights in (dop853.FIFTH_ORDER_ERROR, dop853.THIRD_ORDER_ERROR)]
        weighed = (state if H.mass is None else H.mass.product(state)).conj()
        energy = quotient((weighed * slopes[0]).real.sum(), interval.length * (weighed * state).real.sum())
        return Trial(
            interval.phase * end, jnp.stack(differences), energy, jnp.full_like(energy, 2 * jnp.finfo(state.dtype).eps)
        )

    def errors(self, first: Array, second: Array) -> Errors:
        # The usual blend of the two estimates can hide a faint fast part behind the bulk of the state.
        return Errors(first * quotient(first, jnp.sqrt(first**2 + second**2 / 100)), 4 * first)


def _slopes_and_end(H: Generator, interval: Interval, state: Array) -> tuple[Array, Array]:
    """h (H - centre) y at each stage y, and the state after them.

    XLA would fuse unrolled stages, or an amplitude, into each entry's product.
    """
    H, real = H.about(interval.centre), interval.start.dtype
    next_states = [partial(_advanced, weights) for weights in (*dop853.STAGES[1:], dop853.WEIGHTS)]

    # A stage's state is carried into its turn, so that it is stored before the product reads it many times.
    def add_stage(carry: tuple[Array, Array], stage: tuple[Array, Array]) -> tuple[Array, Array]:
        (slopes, y), (place, samples) = carry, stage
        slope = H.mean(samples, np.ones(1, real), interval.length).product(y)
        slopes = lax.dynamic_update_index_in_dim(slopes, slope, place, 0)
        return slopes, lax.switch(place, next_states, state, slopes)

    places = np.arange(dop853.NODES.size, dtype=np.uint32)
    blank = varying_like(jnp.broadcast_to(jnp.zeros_like(state), (places.size, *state.shape)), H, interval)
    stages = places, H.samples(interval.times(dop853.NODES[:, None]))
    return fold(add_stage, varying_like((blank, state)), stages, None)


def _combined(weights: np.ndarray, slopes: Array) -> Array:
    first, *others = (multiplied(weights[j], slopes[j]) for j in np.flatnonzero(weights))
    return sum(others, first)


def _advanced(weights: np.ndarray, state: Array, slopes: Array) -> Array:
    total = _combined(weights, slopes)
    return state + lax.complex(total.imag, -total.real)
