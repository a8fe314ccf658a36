"""Runge–Kutta steps of order 8 about the state's mean energy, which need only products with H.

They take about 2 products for each unit of ‖H‖t, or 30 for each radian that the state turns, whichever is more.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.kind import fold, in_dtype_of
from ...operators.time_dependent import Generator
from ...runtime.meshes import varying_like
from ...runtime.tracing import AnyArray
from . import dop853
from .step import Errors, Interval, Method, Trial, quotient


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Explicit(Method):
    order = 7
    default_room = 2**17
    follows_whole_spectrum = True

    def step(self, H: Generator, interval: Interval, state: Array) -> Array:
        return interval.phase * _advanced(state, dop853.WEIGHTS, _slopes(H, interval, state))

    def attempt(self, H: Generator, interval: Interval, state: Array) -> Trial:
        slopes = _slopes(H, interval, state)
        differences = [_combined(weights, slopes) for weights in (dop853.FIFTH_ORDER_ERROR, dop853.THIRD_ORDER_ERROR)]
        weighed = (state if H.mass is None else H.mass.product(state)).conj()
        energy = quotient((weighed * slopes[0]).real.sum(), interval.length * (weighed * state).real.sum())
        moved = interval.phase * _advanced(state, dop853.WEIGHTS, slopes)
        return Trial(moved, jnp.stack(differences), energy, jnp.full_like(energy, 2 * jnp.finfo(state.dtype).eps))

    def errors(self, first: Array, second: Array) -> Errors:
        # The usual blend of the two estimates can hide a faint fast part behind the bulk of the state.
        return Errors(first * quotient(first, jnp.sqrt(first**2 + second**2 / 100)), 4 * first)


def _slopes(H: Generator, interval: Interval, state: Array) -> Array:
    """h (H - centre) y at each stage y. XLA would fuse unrolled stages, or an amplitude, into each entry's product."""
    H, real = H.about(interval.centre), interval.start.dtype

    def add_stage(slopes: Array, stage: tuple[Array, Array, Array]) -> Array:
        place, weights, samples = stage
        slope = H.mean(samples, np.ones(1, real), interval.length).product(_advanced(state, weights, slopes))
        return lax.dynamic_update_index_in_dim(slopes, slope, place, 0)

    places = np.arange(dop853.NODES.size, dtype=np.uint32)
    blank = varying_like(jnp.broadcast_to(jnp.zeros_like(state), (places.size, *state.shape)), H, interval)
    stages = places, dop853.STAGES.astype(real), H.samples(interval.times(dop853.NODES[:, None]))
    return fold(add_stage, blank, stages, None)


def _combined(weights: AnyArray, slopes: Array) -> Array:
    used = np.flatnonzero(weights) if isinstance(weights, np.ndarray) else range(len(slopes) - 1)
    first, *others = (in_dtype_of(weights[j], slopes) * slopes[j] for j in used)
    return sum(others, first)


def _advanced(state: Array, weights: AnyArray, slopes: Array) -> Array:
    return state - 1j * _combined(weights, slopes)
