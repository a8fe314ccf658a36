"""Runge–Kutta steps of order 8 about the state's mean energy, which need only products with H.

The method is Dormand and Prince's, with its estimates of orders 5 and 3: DOP853 in Hairer, Nørsett and Wanner, Solving
Ordinary Differential Equations I, section II.10. It takes about 2 products for each unit of ‖H‖t, or 30 for each radian
that the state turns, whichever is more.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators.blocks import multiplied
from ...operators.time_dependent import Generator
from ...runtime.arrays import eps_of, quotient
from ...runtime.meshes import varying_like
from ...runtime.primitives import Linear, linear_map
from ...runtime.tracing import derivative_along, perturbed, pytree
from .stages import Stages, combined, stages
from .step import Errors, Interval, StepMethod, Trial


class _Tableau(NamedTuple):
    nodes: np.ndarray
    stages: np.ndarray  # a row of weights for the state of each stage, and a last one for the end of the step
    errors: np.ndarray  # rows for the estimates of orders 5 and 3


@cache
def _tableau() -> _Tableau:
    from scipy.integrate import DOP853

    return _Tableau(DOP853.C, np.vstack([DOP853.A, DOP853.B]), np.array([DOP853.E5, DOP853.E3])[:, :-1])


@pytree
class Explicit(StepMethod):
    order = 7
    default_capacity = 2**17
    solves = False

    def step(self, H: Generator, interval: Interval, state: Array, is_coarse: Array | bool = False) -> Array:
        field, state = varying_like((_Field.of(H, interval), state))
        return interval.phase * (_end(field, state) if H.is_sum_of_stored_terms else _stages(field, state).end)

    def attempt(self, H: Generator, interval: Interval, state: Array) -> Trial:
        _, slopes, end = _stages(_Field.of(H, interval), state)
        differences = [combined(weights, slopes) for weights in _tableau().errors]
        weighed = (state if H.mass is None else H.mass.product(state)).conj()
        energy = multiplied(quotient(1, interval.length * (weighed * state).real.sum()), (weighed * slopes[0]).sum())
        return Trial(
            interval.phase * end, jnp.stack(differences), energy, jnp.full_like(energy.real, 2 * eps_of(state))
        )

    def errors(self, interval: Interval, first: Array, second: Array) -> Errors:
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


def _stages(field: _Field, state: Array, sources: Array | None = None) -> Stages:
    """With any sources added to the slopes, which are the images."""

    def slope(stage: tuple[Array, Array | None], y: Array) -> Array:
        samples, source = stage
        return field.slope(samples, y) if source is None else field.slope(samples, y) + source

    state = varying_like(state, field)
    return stages(slope, (field.samples, sources), _tableau().stages[1:], state, state)


@jax.custom_jvp
def _end(field: _Field, state: Array) -> Array:
    """Of the step. Its derivative is the same step with the sources dH y, whose transpose costs one step too.

    Through the loop of stages, reverse mode would pass over the whole stack of slopes at each of them.
    """
    return _stages(field, state).end


def _end_jvp(primals: tuple[_Field, Array], tangents: tuple[_Field, Array]) -> tuple[Array, Array]:
    (field, state), (changes, moved) = primals, map(perturbed, tangents)
    taken, sources = _stages(field, state), None
    if changes:
        sources = derivative_along(lambda field: jax.vmap(field.slope)(field.samples, taken.states), field, changes)[1]
    step = Linear(
        lambda field, given: _stages(field, *given).end,
        lambda field, cotangent: _transposed_stages(field, cotangent, bool(changes)),
    )
    return taken.end, linear_map(step, field, (moved.get(0, jnp.zeros_like(state)), sources))


_end.defjvp(_end_jvp, symbolic_zeros=True)


def _transposed_stages(field: _Field, of_end: Array, has_sources: bool) -> tuple[Array, Array | None]:
    """The cotangents of the state and of the sources."""
    weights = _tableau().stages.T[::-1, ::-1]  # for each stage from the last: of the end, and then of the later stages

    def of_state(samples: Array, of_slope: Array) -> Array:
        return jax.linear_transpose(partial(field.slope, samples), of_slope)(of_slope)[0]

    last = -1j * multiplied(weights[0, 0], of_end)
    table = np.pad(weights[1:], ((0, 1), (0, 0)))
    of_slopes, of_states, _ = stages(of_state, field.samples[::-1], table, jnp.zeros_like(of_end), last, of_end)
    return combined(np.ones(len(of_states)), of_states), of_slopes[::-1] if has_sources else None
