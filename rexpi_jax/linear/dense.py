"""Dense factorisations that are safe to batch, and their derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import checks
from ..runtime.meshes import varying_like
from ..runtime.primitives import opaque
from ..runtime.tracing import AnyArray, namespace
from .batching import safe_to_batch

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
    """By SciPy, which compiles nothing, if both are NumPy's."""
    if namespace(matrix, block) is not jnp:
        from scipy import linalg

        return linalg.solve_triangular(matrix, block, lower=lower)
    matrix, block = varying_like((matrix, block))
    return lax.custom_linear_solve(
        partial(matmul, matrix),
        block,
        lambda _, b: substituted(matrix, b, lower=lower),
        lambda _, b: substituted(matrix, b, lower=lower, trans=1),
    )


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """The lower triangular L with L L† = `matrix`."""
    return safe_to_batch(jnp.linalg.cholesky)(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root, change = opaque(cholesky, *primals), (tangents[0] + tangents[0].conj().T) / 2
    inner = solve_triangular(root, solve_triangular(root, change, lower=True).conj().T, lower=True)
    return root, matmul(root, jnp.tril(inner) - jnp.diag(inner.diagonal()) / 2)


class Eigensystem(NamedTuple):
    """matrix = vectors · diag(values) · inverse, all in the matrix's dtype."""

    values: AnyArray
    vectors: AnyArray
    inverse: AnyArray


@jax.custom_jvp
def eigh(matrix: Array) -> Eigensystem:
    """Of a Hermitian matrix, with derivatives in any direction. Where eigenvalues are too close for the vectors to have
    a derivative, it is NaN."""
    values, vectors = safe_to_batch(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))(matrix)
    return Eigensystem(values.astype(matrix.dtype), vectors, vectors.conj().T)


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Eigensystem, Eigensystem]:
    values, vectors, inverse = system = opaque(eigh, *primals)
    coupling = matmul(inverse, matmul(tangents[0], vectors))
    apart = (jnp.diff(values.real) > float(jnp.finfo(values.dtype).eps) ** 0.5 * jnp.abs(values).max()).all()
    same = jnp.eye(values.size, dtype=bool)
    over_gaps = jnp.where(same, 0, 1 / jnp.where(same, 1, values[None] - values[:, None]))
    turn = over_gaps * coupling * checks.nan_unless(apart, vectors.dtype)
    return system, Eigensystem(coupling.diagonal(), matmul(vectors, turn), -matmul(turn, inverse))


@jax.custom_jvp
def completed_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """For a real matrix with one row more than columns: Q, R, and the unit vector orthogonal to Q."""
    q, r = safe_to_batch(lambda matrix: tuple(jnp.linalg.qr(matrix, mode="complete")))(matrix)
    return q[:, :-1], r[:-1], q[:, -1]


@completed_qr.defjvp
def _completed_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    q, r, last = opaque(completed_qr, *primals)
    change = solve_triangular(r.T, tangents[0].T, lower=True).T if r.size else tangents[0]
    inside = matmul(q.T, change)
    upper = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (q, r, last), (change - matmul(q, upper), matmul(upper, r), -matmul(q, matmul(last, change)))


triangle_of = safe_to_batch(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
last_singular_vector = safe_to_batch(lambda matrix: jnp.linalg.svd(matrix)[2][-1])
