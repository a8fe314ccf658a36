"""Lawson's iteration (Nakatsukasa and Trefethen, 2020): keep AAA's support and free the phases."""

import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arrays import as_complex, select
from ..linear.dense import last_singular_vector, matmul, triangle_of
from ..runtime.meshes import varying_like
from .interpolant import turned_cauchy


def error_from(c: Array, s: Array) -> Array:
    """|r - exp(iωx)| where exp(iωx/2) d(x) = c + is."""
    size = jnp.hypot(c, s)
    return jnp.where(size > 0, 2 * jnp.abs(s) / size, 2)


def smallest_singular_vector(matrix: Array, used: Array) -> Array:
    """The unit vector that a tall matrix shrinks most. Columns that are not `used` must be 0, and get 0."""
    triangle = triangle_of(matrix)
    triangle = jnp.pad(triangle, ((0, used.size - len(triangle)), (0, 0)))
    size = jnp.linalg.norm(triangle)
    lifted = triangle + jnp.diag(jnp.where(used, 0, jnp.where(size > 0, 2 * size, 1)))
    return jnp.where(used, last_singular_vector(lifted), 0)


def lawson(
    omega: Array, support: Array, used: Array, weights: Array, nodes: Array, tested: Array, steps: Array
) -> Array:
    """Complex weights u + iv that level the error, starting from AAA's real `weights`.

    The linearised error is Im(exp(iωx/2) d(x)): Σ (u sin + v cos) / (x - y) at a test node, and v
    at a support point. Each step minimises it in a weighted norm, then multiplies each row's weight
    by its error.
    """
    cosines, sines = turned_cauchy(omega, nodes, support)
    cosines, sines = (
        jnp.vstack([part, k * jnp.eye(support.size, dtype=part.dtype)]) for part, k in ((cosines, 1), (sines, 0))
    )
    rows, columns = jnp.concatenate([tested, used]), jnp.repeat(used, 2)
    # Interleaving u and v keeps the padding in the last columns.
    matrix = jnp.where(columns[None], jnp.stack([sines, cosines], axis=-1).reshape(len(rows), -1), 0)

    def errors_of(u: Array, v: Array) -> Array:
        return jnp.where(
            rows, error_from(matmul(cosines, u) - matmul(sines, v), matmul(sines, u) + matmul(cosines, v)), 0
        )

    def reweigh(_: int, state: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        row_weights, best = state
        u, v = smallest_singular_vector(jnp.sqrt(row_weights)[:, None] * matrix, columns).reshape(-1, 2).T
        errors = errors_of(u, v)
        row_weights *= errors
        return row_weights / row_weights.max(), select(errors.max() < best[1], (lax.complex(u, v), errors.max()), best)

    first = (as_complex(weights), errors_of(weights, jnp.zeros_like(weights)).max())
    return lax.fori_loop(0, steps, reweigh, varying_like((rows.astype(weights.dtype), first), matrix))[1][0]
