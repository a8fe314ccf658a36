"""What a pass proves about the error, and whether that is enough to stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..kernels.arrays import first_of, largest
from ..kernels.extrema import Peaks, chord
from ..kernels.interpolation import Interpolant
from ..runtime.primitives import stored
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

    @property
    def noise(self) -> Array:
        return rounding_noise(self.r.degree, self.error.dtype)


def rounding_noise(degree: Any, dtype: Any) -> Array:
    """The most that rounding may leave of `error - lower_bound`: 5e-14 in float64, up to degree 1024."""
    return 225 * jnp.finfo(dtype).eps * (degree.astype(dtype) / 1024).clip(min=1) ** 0.5


def certify(r: Interpolant, nodes: Array, peaks: Peaks, sampled: Array) -> Iterate:
    """The approximant with its error, and de la Vallée Poussin's lower bound on the best error.

    Without alternation a gap may hold several peaks. Unless it was sampled, or holds only noise,
    all that is known is that the error is at most 2.
    """
    error, alternate = chord(largest(peaks.height, r.degree)), peaks.alternate(r.degree)
    only_noise = error <= rounding_noise(r.degree, error.dtype)
    known = peaks.unwrapped & ((peaks.settled & (alternate | sampled)) | only_noise)
    lower_bound = jnp.where(alternate, least_peak(peaks, r.degree), 0)
    return Iterate(r, nodes, peaks.extrema, *stored((jnp.where(known, error, 2), lower_bound)))


def least_peak(peaks: Peaks, degree: Array) -> Array:
    return chord(-largest(-jnp.abs(peaks.value), degree))


def _within_noise(iterate: Iterate) -> Array:
    noise = iterate.noise
    if noise.dtype == jnp.float32:  # so coarse that rounding the nodes shows at the default tol
        noise += 4 * jnp.finfo(noise.dtype).eps * iterate.r.omega * iterate.error
    return (iterate.gap <= noise) & (iterate.error < 2)


def is_better(new: Iterate, best: Iterate) -> Array:
    """The smaller error wins until errors differ only by noise. From there the tighter bracket does."""
    return jnp.where(_within_noise(new), new.gap <= best.gap, new.error <= best.error)


def verdict(new: Iterate, best: Iterate, tol: Array) -> Array:
    """The status after this pass. MAX_STEPS means that there is more to do."""
    converged = (new.gap <= tol * new.error) & (new.error < 2)
    # Further steps would fit noise once the gap is what rounding usually leaves, or has stopped closing.
    usual_noise = jnp.finfo(tol.dtype).eps * (16 + 2 * jnp.sqrt(new.r.degree.astype(tol.dtype)))
    at_floor = _within_noise(new) & ((new.gap <= usual_noise) | (new.gap >= best.gap))
    return first_of((converged, Status.CONVERGED), (at_floor, Status.ROUNDOFF), otherwise=Status.MAX_STEPS)
