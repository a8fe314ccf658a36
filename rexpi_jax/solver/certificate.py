"""What a pass proves about the error, and whether that is enough to stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..kernels.arrays import largest, stored
from ..kernels.extrema import Peaks, chord
from ..kernels.interpolation import Interpolant
from .status import Status


class Iterate(NamedTuple):
    """An interpolant with its certificate."""

    r: Interpolant
    nodes: Array
    extrema: Array
    error: Array
    lower_bound: Array

    @property
    def gap(self) -> Array:
        return self.error - self.lower_bound


def rounding_noise(degree: Any, dtype: Any) -> Array:
    """The most that rounding may leave of `error - lower_bound`: 5e-14 in float64, up to degree 1024."""
    return 225 * jnp.finfo(dtype).eps * (degree.astype(dtype) / 1024).clip(min=1) ** 0.5


def error_bounds(degree: Array, peaks: Peaks, alternate: Array, sampled: Array, noise: Array) -> tuple[Array, Array]:
    """The approximant's error, and de la Vallée Poussin's lower bound on the best error.

    Without alternation a gap may hold several peaks. Unless it was sampled, or holds only noise,
    all that is known is that the error is at most 2.
    """
    error = chord(largest(peaks.height, degree))
    known = peaks.unwrapped & ((peaks.settled & (alternate | sampled)) | (error <= noise))
    lower_bound = jnp.where(alternate, chord(-largest(-jnp.abs(peaks.value), degree)), 0)
    return stored((jnp.where(known, error, 2), lower_bound))


def _within_noise(iterate: Iterate, noise: Array) -> Array:
    if noise.dtype == jnp.float32:  # so coarse that rounding the nodes shows at the default tol
        noise += 4 * jnp.finfo(noise.dtype).eps * iterate.r.omega * iterate.error
    return (iterate.gap <= noise) & (iterate.error < 2)


def is_better(new: Iterate, best: Iterate, noise: Array) -> Array:
    """The smaller error wins until errors differ only by noise. From there the tighter bracket does."""
    return jnp.where(_within_noise(new, noise), new.gap <= best.gap, new.error <= best.error)


def verdict(new: Iterate, best: Iterate, tol: Array, noise: Array) -> Array:
    """The status after this pass. MAX_STEPS means that there is more to do."""
    converged = (new.gap <= tol * new.error) & (new.error < 2)
    # Further steps would fit noise once the gap is what rounding usually leaves, or has stopped closing.
    usual_noise = jnp.finfo(noise.dtype).eps * (16 + 2 * jnp.sqrt(new.r.degree.astype(noise.dtype)))
    at_floor = _within_noise(new, noise) & ((new.gap <= usual_noise) | (new.gap >= best.gap))
    status = jnp.where(converged, Status.CONVERGED, jnp.where(at_floor, Status.ROUNDOFF, Status.MAX_STEPS))
    return status.astype(jnp.int32)
