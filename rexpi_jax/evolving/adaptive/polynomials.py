"""Interpolation at Chebyshev's points of the second kind, and how good it is."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from ...runtime.arrays import eps_of


def lobatto_points(count: int) -> np.ndarray:
    """Ascending, from 0 to 1."""
    return np.sin(np.linspace(0, np.pi / 2, count)) ** 2


def chebyshev_transform(count: int) -> np.ndarray:
    """The rows that take values at the points to Chebyshev coefficients. The last of these estimate the error."""
    return np.linalg.inv(chebyshev.chebvander(2 * lobatto_points(count) - 1, count - 1))


def chebyshev_series(coefficients: Array, x: Array) -> Array:
    """Σ c_k T_k(x), by Clenshaw's recurrence."""
    following, current = jnp.zeros_like(x), jnp.zeros_like(x)
    for k in range(len(coefficients) - 1, 0, -1):
        following, current = current, coefficients[k] - following + 2 * x * current
    return coefficients[0] - following + x * current


def lagrange_weights(x: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return for each x in [-1, 1] the row that takes values at the nodes to their polynomial's value."""
    return chebyshev.chebvander(x, nodes.size - 1) @ np.linalg.inv(chebyshev.chebvander(nodes, nodes.size - 1))


def interpolation_weights(x: Array, points: Array) -> Array:
    """For each x, the row that takes values at Lobatto's points to the polynomial's value, in barycentric form."""
    signs = (-1.0) ** np.arange(points.size) * np.r_[0.5, np.ones(points.size - 2), 0.5]
    offsets = x[:, None] - points[None]
    kernel = signs.astype(x.dtype)[None] / jnp.where(offsets == 0, eps_of(x) ** 2, offsets)
    return kernel / kernel.sum(axis=1, keepdims=True)
