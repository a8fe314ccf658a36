"""Interpolation at Chebyshev's points of the second kind, and how good it is."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev


def lobatto_points(count: int) -> np.ndarray:
    """Ascending, from 0 to 1."""
    return np.sin(np.linspace(0, np.pi / 2, count)) ** 2


def tail_weights(count: int, terms: int) -> np.ndarray:
    """The rows that take values at the points to their last Chebyshev coefficients, which estimate the error."""
    return np.linalg.inv(chebyshev.chebvander(2 * lobatto_points(count) - 1, count - 1))[-terms:]


def interpolation_weights(x: Array, points: Array) -> Array:
    """For each x, the row that takes values at Lobatto's points to the polynomial's value, in barycentric form."""
    signs = (-1.0) ** np.arange(points.size) * np.r_[0.5, np.ones(points.size - 2), 0.5]
    offsets = x[:, None] - points[None]
    kernel = signs.astype(x.dtype)[None] / jnp.where(offsets == 0, float(jnp.finfo(x.dtype).eps) ** 2, offsets)
    return kernel / kernel.sum(axis=1, keepdims=True)
