"""AAA (Nakatsukasa, Sète and Trefethen, 2018) in real arithmetic, so that every iterate is unitary."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..kernels.arrays import as_complex, select
from ..linear.dense import matmul
from ..rational.approximant import Approximant
from ..runtime.batches import each
from ..runtime.meshes import varying_like
from ..runtime.programs import program
from ..runtime.tracing import is_traced
from .interpolant import require_distinct, turn, turned_cauchy
from .lawson import error_from, lawson, smallest_singular_vector

_LAWSON_NODES_PER_GAP = 20
_NEAR_ROUNDING = 4000  # in eps: from here on, only iterates that are better and free of poles count
_AT_ROUNDING = 40
_PATIENCE = 4
_NULL_RESIDUAL = 4  # in eps times the size of its terms


class _Fit(NamedTuple):
    terms: Array
    support: Array  # ascending, then padding
    weights: Array
    error: Array  # on the test nodes; infinite if a pole lies on the interval
    is_null: Array  # the weights leave only rounding. With one more, rounding would pick among many, and place a pole.


def _gap_nodes(support: Array, count: Array, per_gap: Array | int, size: int) -> tuple[Array, Array]:
    """Equispaced nodes inside each gap of the support, and which of the `size` entries they fill."""
    gap, place = jnp.divmod(jnp.arange(size, dtype=jnp.int32), per_gap)
    exists = gap < count - 1
    low, high = support[jnp.where(exists, gap, 0)], support[jnp.where(exists, gap + 1, 0)]
    return low + (high - low) * ((place + 1).astype(support.dtype) / jnp.asarray(per_gap + 1, support.dtype)), exists


def _worst(nodes: Array, errors: Array) -> Array:
    """The first node of largest error. Symmetry makes exact ties, which rounding must not decide."""
    return nodes[jnp.argmax(errors >= errors.max() * (1 - 100 * jnp.finfo(errors.dtype).eps))]


def _fit(omega: Array, support: Array, count: Array, nodes: Array | None) -> tuple[_Fit, Array]:
    """The least-squares weights for this support, and the test node of largest error."""
    used = jnp.arange(support.size, dtype=jnp.int32) < count
    if nodes is None:
        nodes, tested = _gap_nodes(support, count, jnp.maximum(3, 16 - count), max(56, 3 * support.size))
    else:
        tested = jnp.ones(nodes.size, bool).at[jnp.searchsorted(nodes, support)].set(False, mode="drop")
    cosines, sines = turned_cauchy(omega, nodes, support)
    weights = smallest_singular_vector(jnp.where(tested[:, None] & used[None], sines, 0), used)
    residuals, terms = matmul(sines, weights), matmul(jnp.sqrt(cosines**2 + sines**2), abs(weights))
    residual, size = (jnp.linalg.norm(jnp.where(tested, part, 0)) for part in (residuals, terms))
    is_null = residual <= _NULL_RESIDUAL * jnp.finfo(omega.dtype).eps * size
    errors = jnp.where(tested, error_from(matmul(cosines, weights), residuals), -1)
    # A pole on the interval turns the phase by 2π, which breaks the alternation of the weights.
    pole_free = jnp.all((weights[1:] * weights[:-1] < 0) | ~used[1:])
    return _Fit(count, support, weights, jnp.where(pole_free, errors.max(), jnp.inf), is_null), _worst(nodes, errors)


def greedy_fit(degree: int, omega: Array, nodes: Array | None) -> _Fit:
    """AAA itself, on ascending test nodes, or with None on adaptive ones."""
    eps = jnp.finfo(omega.dtype).eps
    if nodes is None:
        first = jnp.array([-1, 1] if degree else [0], omega.dtype)
    else:
        values = turn(2 * omega, nodes)
        first = _worst(nodes, jnp.abs(values - values.mean()))[None]
    padding = 2 if nodes is None else 2 + jnp.abs(nodes).max()
    support = jnp.full(degree + 1, padding, omega.dtype).at[: first.size].set(first)

    def grow(state: tuple[Array, Array, _Fit]) -> tuple[Array, Array, _Fit]:
        count, support, best = state
        fit, worst = _fit(omega, support, count, nodes)
        best = select((best.error > _NEAR_ROUNDING * eps) | (fit.error < best.error), fit, best)
        return count + 1, jnp.sort(support.at[-1].set(worst)), best

    def wanted(state: tuple[Array, Array, _Fit]) -> Array:
        count, _, best = state
        stalled = (best.error <= _NEAR_ROUNDING * eps) & (best.is_null | (count > best.terms + _PATIENCE))
        return (count <= degree + 1) & (best.error > _AT_ROUNDING * eps) & ~stalled

    count = jnp.int32(first.size)
    state = (count, support, _Fit(count, support, support, jnp.full_like(omega, jnp.inf), jnp.bool(False)))
    return lax.while_loop(wanted, grow, varying_like(state))[2]


def _aaa_one(degree: int, omega: Array, nodes: Array | None, lawson_steps: Array | None) -> Approximant:
    return approximant_of(greedy_fit(degree, _nonzero(omega), nodes), omega, nodes, lawson_steps)


def _nonzero(omega: Array) -> Array:
    return jnp.where(omega == 0, 1, omega)  # at 0, the scale makes r = 1


def approximant_of(fit: _Fit, omega: Array, nodes: Array | None, lawson_steps: Array | None) -> Approximant:
    """From AAA's fit, after any steps of Lawson's iteration."""
    (count, support, weights, error, _), working, degree = fit, _nonzero(omega), fit.support.size - 1
    used = jnp.arange(degree + 1, dtype=jnp.int32) < count
    free_weights = as_complex(weights)
    if lawson_steps is not None:
        if nodes is None:
            nodes, tested = _gap_nodes(support, count, _LAWSON_NODES_PER_GAP, _LAWSON_NODES_PER_GAP * max(degree, 1))
        else:
            tested = ~jnp.isin(nodes, support)
        steps = jnp.where(error > _NEAR_ROUNDING * jnp.finfo(omega.dtype).eps, lawson_steps, 0)
        free_weights = lawson(working, support, used, weights, nodes, tested, steps)
    coefficients = jnp.where(used, free_weights * turn(working, support).conj(), 0)
    scale = jnp.where(jnp.isfinite(omega), (omega != 0).astype(omega.dtype), jnp.nan)
    return Approximant(count - 1, omega, jnp.where(used, support, 0), coefficients, scale)


@partial(program, static_argnums=0)
def _aaa_all(degree: int, omega: Array, nodes: Array | None, lawson_steps: Array | None) -> Approximant:
    rows = _LAWSON_NODES_PER_GAP * (degree + 1) if nodes is None else nodes.size
    nodes = None if nodes is None else jnp.sort(nodes)
    return each(partial(_aaa_one, degree), omega, omega.shape, 8 * rows * (degree + 1), nodes, lawson_steps)


def _test_nodes(test_nodes: Any, degree: int, dtype: np.dtype) -> Any:
    if isinstance(test_nodes, str):
        checks.choice("test_nodes, unless it is a count or an array,", test_nodes, ("adaptive",))
        return None
    nodes = checks.finite_on_host("test_nodes", test_nodes)
    if nodes.ndim > 1:
        raise ValueError(
            f"test_nodes must be 'adaptive', a count or a vector of points, but its shape is {nodes.shape}."
        )
    size = nodes.size if nodes.ndim else checks.count("test_nodes", nodes, 0)
    if size < 2 * degree + 1:
        raise ValueError(f"Degree {degree} needs at least {2 * degree + 1} test_nodes, but there are only {size}.")
    if size * (degree + 1) > 2**28:
        raise ValueError(f"{size} test_nodes at degree {degree} need too much memory. Use fewer, or 'adaptive'.")
    nodes = (nodes if nodes.ndim else np.linspace(-1, 1, size)).astype(dtype)
    if not is_traced(nodes):
        require_distinct("test_nodes", nodes)
    return nodes


def aaa(
    degree: int,
    omega: Numbers,
    *,
    test_nodes: Literal["adaptive"] | Numbers = "adaptive",
    lawson_steps: int = 0,
    dtype: DTypeLike = jnp.float64,
) -> Approximant:
    """The AAA or AAA-Lawson approximant to exp(iωx), batched over `omega`.

    Args:
        degree: One whole number, up to 8192.
        omega: Real frequencies.
        test_nodes: "adaptive" (Driscoll, Nakatsukasa and Trefethen, 2024), a count of equispaced
            points on [-1, 1], or a vector of distinct points.
        lawson_steps: Reweighted least-squares steps after AAA. The best of them is returned.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The approximants. AAA stops when it reaches rounding, so their `degree` may be lower than the one asked for.

    Examples:
        >>> print(rx.assess(rx.aaa(8, 13.99)).error > rx.solve(8, 13.99).error)
        True
    """
    dtype = checks.working_dtype(dtype)
    degree = checks.one_degree(degree)
    omega, steps = checks.finite("omega", omega).astype(dtype), checks.count("lawson_steps", lawson_steps, 0)
    return _aaa_all(degree, omega, _test_nodes(test_nodes, degree, dtype), np.int32(steps) if steps else None)
