"""Dense factorisations that are safe to batch, and their derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.arrays import eps_of
from ..runtime.meshes import varying_like
from ..runtime.primitives import opaque
from ..runtime.tracing import AnyArray
from .batching import safe_to_batch

_SQUARINGS = 14  # they tell apart singular values that differ by a part in 400

matmul = partial(jnp.matmul, precision="highest")  # a GPU would round float32 factors to ten bits


@safe_to_batch
def lu(matrix: Array) -> tuple[Array, Array]:
    """The factors and the permutation. It has no derivative."""
    factors, _, permutation = lax.linalg.lu(matrix)
    return factors, permutation


def substituted(matrix: AnyArray, block: Array, **options: Any) -> Array:
    """A triangular solve that has no derivative."""
    return safe_to_batch(partial(jax.scipy.linalg.solve_triangular, **options))(matrix, block)


def solve_triangular(matrix: AnyArray, block: AnyArray, lower: bool = False) -> Array:
    matrix, block = varying_like((matrix, block))
    return lax.custom_linear_solve(
        partial(matmul, matrix),
        block,
        lambda _, b: substituted(matrix, b, lower=lower),
        lambda _, b: substituted(matrix, b, lower=lower, trans=1),
    )


cholesky = safe_to_batch(jnp.linalg.cholesky)


class Eigensystem(NamedTuple):
    """matrix = vectors · diag(values) · inverse."""

    values: AnyArray
    vectors: AnyArray
    inverse: AnyArray


def eigensystem(matrix: Array) -> Eigensystem:
    """Diagonalise a Hermitian matrix. It has no derivative."""
    values, vectors = safe_to_batch(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))(matrix)
    return Eigensystem(values, vectors, vectors.conj().T)


def _qr_by_products(matrix: Array) -> tuple[Array, Array]:
    """cuSOLVER would form Q for one member of a batch after another.

    Householder's reflections 1 - τ v vᵀ multiply to 1 - V T Vᵀ, where T⁻¹ is the upper triangle of VᵀV with 1/τ on its
    diagonal (Puglisi, 1992).
    """
    packed, taus = jnp.linalg.qr(matrix, mode="raw")
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    vectors = jnp.where(taus[None] == 0, 0, jnp.tril(packed.T, -1) + identity[:, : taus.size])
    inverse = jnp.triu(matmul(vectors.T, vectors), 1) + jnp.diag(1 / jnp.where(taus == 0, 1, taus))
    return identity - matmul(vectors, jax.scipy.linalg.solve_triangular(inverse, vectors.T)), jnp.triu(packed.T)


@jax.custom_jvp
def completed_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """For a real matrix with one row more than columns: Q, R, and the unit vector orthogonal to Q."""
    q, r = safe_to_batch(lambda matrix: tuple(jnp.linalg.qr(matrix, mode="complete")), _qr_by_products)(matrix)
    return q[:, :-1], r[:-1], q[:, -1]


@completed_qr.defjvp
def _completed_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    q, r, last = opaque(completed_qr, *primals)
    change = solve_triangular(r.T, tangents[0].T, lower=True).T if r.size else tangents[0]
    inside = matmul(q.T, change)
    upper = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (q, r, last), (change - matmul(q, upper), matmul(upper, r), -matmul(q, matmul(last, change)))


@safe_to_batch
def triangle_of(matrix: Array) -> Array:
    """The R of its QR factorisation."""
    return jnp.triu(jnp.linalg.qr(matrix, mode="raw")[0].T[: matrix.shape[1]])


def _last_singular_vector_by_products(triangle: Array) -> Array:
    """cuSOLVER would take one member of a batch after another. The powers of (RᵀR)⁻¹ tend to a multiple of v vᵀ."""
    eps, identity = eps_of(triangle), jnp.eye(len(triangle), dtype=triangle.dtype)

    def scaled(matrix: Array) -> Array:
        return matrix / jnp.maximum(abs(matrix).max(), jnp.finfo(matrix.dtype).tiny)

    def squared(root: Array, _: None) -> tuple[Array, None]:
        return scaled(matmul(root, root.T)), None

    triangle = scaled(triangle)
    triangle = jnp.where((identity == 1) & (abs(triangle) < eps / 16), eps / 16, triangle)
    inverse = scaled(jax.scipy.linalg.solve_triangular(triangle, identity))
    power = lax.scan(squared, inverse, length=_SQUARINGS)[0]
    vector = power[power.diagonal().argmax()]
    return vector / jnp.linalg.norm(vector)


last_singular_vector = safe_to_batch(
    lambda triangle: jnp.linalg.svd(triangle)[2][-1], _last_singular_vector_by_products
)
