"""Dense and tridiagonal factorisations that are safe to batch.

On a CPU, jaxlib spreads a batch of them over its thread pool and waits. When every thread of the pool does that at
once, nothing is left to do the work, and the program hangs. So there each matrix is factored on its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .. import checks
from ..runtime import hardware
from ..runtime.meshes import varying_like
from ..runtime.tracing import namespace, opaque, with_leaves

T = TypeVar("T")

matmul = partial(jnp.matmul, precision="highest")  # a GPU would round float32 factors to ten bits


def _safe_to_batch(function: Callable[..., T], batched: Callable[..., T] | None = None) -> Callable[..., T]:
    """`function(matrix, *right_sides)`, which `vmap` turns into a loop on a CPU, and into `batched` elsewhere."""
    safe = custom_vmap(function)

    @safe.def_vmap
    def rule(size: int, mapped: list[Any], *arguments: Any) -> tuple[T, Any]:
        flags = jax.tree.leaves(mapped)
        moving = {i: leaf for i, leaf in enumerate(jax.tree.leaves(arguments)) if flags[i]}

        def on(in_turn: bool) -> T:
            if in_turn:
                return lax.map(lambda moved: safe(*with_leaves(arguments, moved)), moving)
            return jax.vmap(lambda moved: (batched or function)(*with_leaves(arguments, moved)))(moving)

        if not moving:
            result = safe(*arguments)
        elif any(jax.tree.leaves(mapped[0])):
            result = hardware.by_platform(hardware.factors_in_turn, on, None)
        else:  # one matrix, with more columns to solve for
            columns = jnp.moveaxis(arguments[1], 0, 1)
            result = jnp.moveaxis(safe(arguments[0], columns.reshape(len(columns), -1)).reshape(columns.shape), 1, 0)
        return result, jax.tree.map(lambda _: bool(moving), result)

    return lambda *arguments: safe(*varying_like(arguments))


@_safe_to_batch
def lu(matrix: Array) -> tuple[Array, Array]:
    """The factors and the permutation. It has no derivative."""
    factors, _, permutation = lax.linalg.lu(matrix)
    return factors, permutation


def substituted(matrix: Array, block: Array, **options: Any) -> Array:
    """A triangular solve that has no derivative."""
    return _safe_to_batch(partial(jax.scipy.linalg.solve_triangular, **options))(matrix, block)


def solve_triangular(matrix: Array, block: Array, lower: bool = False) -> Array:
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
    return _safe_to_batch(jnp.linalg.cholesky)(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root, change = opaque(cholesky, *primals), (tangents[0] + tangents[0].conj().T) / 2
    inner = solve_triangular(root, solve_triangular(root, change, lower=True).conj().T, lower=True)
    return root, matmul(root, jnp.tril(inner) - jnp.diag(inner.diagonal()) / 2)


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a Hermitian matrix. Where eigenvalues are too close for the vectors to
    have a derivative, it is NaN."""
    return _safe_to_batch(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))(matrix)


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    values, vectors = opaque(eigh, *primals)
    coupling = matmul(vectors.conj().T, matmul(tangents[0], vectors))
    apart = (jnp.diff(values) > float(jnp.finfo(values.dtype).eps) ** 0.5 * jnp.abs(values).max()).all()
    same = jnp.eye(values.size, dtype=bool)
    over_gaps = jnp.where(same, 0, 1 / jnp.where(same, 1, values[None] - values[:, None])).astype(vectors.dtype)
    turn = matmul(vectors, over_gaps * coupling) * checks.nan_unless(apart, vectors.dtype)
    return (values, vectors), (coupling.diagonal().real, turn)


@jax.custom_jvp
def completed_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """For a real matrix with one row more than columns: Q, R, and the unit vector orthogonal to Q."""
    q, r = _safe_to_batch(lambda matrix: tuple(jnp.linalg.qr(matrix, mode="complete")))(matrix)
    return q[:, :-1], r[:-1], q[:, -1]


@completed_qr.defjvp
def _completed_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    q, r, last = opaque(completed_qr, *primals)
    change = solve_triangular(r.T, tangents[0].T, lower=True).T if r.size else tangents[0]
    inside = matmul(q.T, change)
    upper = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (q, r, last), (change - matmul(q, upper), matmul(upper, r), -matmul(q, matmul(last, change)))


triangle_of = _safe_to_batch(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
last_singular_vector = _safe_to_batch(lambda matrix: jnp.linalg.svd(matrix)[2][-1])


Bands = tuple[Array, Array, Array]  # row i is lower[i], diagonal[i], upper[i]


def tridiagonal_product(bands: Bands, block: Array) -> Array:
    padded, (lower, diagonal, upper) = jnp.pad(block, ((1, 1), (0, 0))), bands
    return lower[:, None] * padded[:-2] + diagonal[:, None] * block + upper[:, None] * padded[2:]


def _eliminated(bands: Bands, block: Array) -> Array:
    return lax.linalg.tridiagonal_solve(*bands, block)


def _refined(bands: Bands, block: Array) -> Array:
    """A GPU solves a batch without pivoting. One refinement makes up for that, and NaN shows where it does not."""
    x = _eliminated(bands, block)
    x += _eliminated(bands, block - tridiagonal_product(bands, x))
    residual = jnp.abs(block - tridiagonal_product(bands, x)).max(axis=0)
    size = sum(jnp.abs(band).max() for band in bands) * jnp.abs(x).max(axis=0)
    return x * checks.nan_unless(residual <= 16 * jnp.finfo(x.dtype).eps * size, x.dtype)[None]


_solve_bands = _safe_to_batch(_eliminated, _refined)


def solve_tridiagonal(bands: Bands, block: Array) -> Array:
    bands, block = varying_like((bands, block))
    lower, diagonal, upper = bands
    return lax.custom_linear_solve(
        partial(tridiagonal_product, bands),
        block,
        lambda _, b: _solve_bands(bands, b),
        lambda _, b: _solve_bands((jnp.pad(upper[:-1], (1, 0)), diagonal, jnp.pad(lower[1:], (0, 1))), b),
    )
