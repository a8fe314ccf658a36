"""The unitary interpolant at any real nodes."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..kernels.arrays import as_complex
from ..kernels.phase import cos_sin
from ..linear.dense import completed_qr
from ..rational.approximant import Approximant, phase_error_at
from ..runtime.batches import broadcast_together, each
from ..runtime.primitives import stored
from ..runtime.tracing import is_known, nans_unwatched
from ..runtime.undefined import spoiled_unless


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class _Interpolant(Approximant):
    _has_one_real_pole_at_most = False


def interpolate(nodes: Numbers, omega: Numbers, *, dtype: DTypeLike = jnp.float64) -> Approximant:
    """The rational r of degree n with r(ix) = exp(iωx) at 2n + 1 distinct real nodes. It is unitary.

    Args:
        nodes: The points along the last axis, in any order. Their other axes broadcast with `omega`.
        omega: Real frequencies.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The approximants. They are `symmetric` if the nodes are concrete, and mirrored in 0 to rounding.

    Raises:
        ValueError: If no rational function of degree n takes these values. Under a trace that gives NaN.

    Examples:
        >>> r = rx.interpolate([-0.5, 0.1, 0.7], 2.0)
        >>> print(abs(r(0.7j) - np.exp(1.4j)) < 1e-14)
        True
    """
    dtype = checks.working_dtype(dtype)
    nodes, omega = checks.finite("nodes", nodes), checks.finite("omega", omega)
    if nodes.ndim == 0 or nodes.shape[-1] % 2 == 0 or nodes.shape[-1] > 2 * checks.MAX_DENSE_DEGREE + 1:
        raise ValueError(
            f"nodes must hold an odd number of points, 2n + 1 for a degree n up to {checks.MAX_DENSE_DEGREE}, "
            f"along the last axis, but their shape is {nodes.shape}."
        )
    is_mirrored = False
    if is_known(nodes):
        require_distinct("nodes", ordered := np.sort(np.asarray(nodes, dtype), axis=-1))
        asymmetry = abs(ordered + ordered[..., ::-1])
        is_mirrored = bool((asymmetry <= 4 * np.finfo(dtype).eps * ordered[..., -1:]).all())
    shape = checks.common_shape(nodes=nodes.shape[:-1], omega=omega.shape)
    nodes, omega = broadcast_together((*shape, nodes.shape[-1]), dtype, nodes, omega[..., None])
    with nans_unwatched():
        r = _interpolate_all(nodes, omega[..., 0], is_mirrored)
    if is_known(r) and not checks.all_finite(r.coefficients):
        raise ValueError(
            f"No rational function of degree {nodes.shape[-1] // 2} equals exp(iωx) at all these nodes, since a pole "
            "would cancel a zero at one of them. Move the nodes or omega a little."
        )
    return r


def require_distinct(name: str, points: np.ndarray) -> None:
    ordered = np.sort(points, axis=-1)
    repeats = ordered[..., 1:][np.diff(ordered, axis=-1) == 0]
    if repeats.size:
        raise ValueError(f"{name} must be distinct, but {repeats[0]:.15g} occurs more than once.")


def turn(omega: Array, x: Array) -> Array:
    """exp(iωx/2)."""
    return lax.complex(*cos_sin(omega / 2, x))


def turned_cauchy(omega: Array, test: Array, support: Array) -> tuple[Array, Array]:
    """cos and sin of ω (t - y) / 2, over t - y, and 0 where t = y. Times the weights, they give C and S."""
    at_test, at_support = stored((turn(omega, test), turn(omega, support)))
    offsets = test[:, None] - support[None]
    kernel = jnp.where(offsets == 0, 0, 1 / jnp.where(offsets == 0, 1, offsets))
    turned = at_test[:, None] * at_support.conj()[None]
    return turned.real * kernel, turned.imag * kernel


def _interpolate_one(is_mirrored: bool, problem: tuple[Array, Array]) -> Approximant:
    nodes, omega = jnp.sort(problem[0]), problem[1]
    nodes = (nodes - nodes[::-1]) / 2 if is_mirrored else nodes
    support = nodes[::2]
    # QR, unlike LU, also finds a null vector where the rank drops, as it does for small ω.
    weights = completed_qr(turned_cauchy(omega, nodes[1::2], support)[1].T)[2]
    if is_mirrored:
        weights = (weights + (-1) ** (support.size - 1) * weights[::-1]) / 2
    # A support point of weight 0 would not be interpolated. At ω = 0 any weights give r = 1.
    weights = jnp.where(omega == 0, (-1.0) ** jnp.arange(support.size, dtype=omega.dtype), weights)
    coefficients = as_complex(weights) * turn(omega, support).conj()
    r = _Interpolant(jnp.int32(support.size - 1), omega, support, coefficients, jnp.ones_like(omega), is_mirrored)
    exists = jnp.all(jnp.diff(nodes) > 0) & _attains(*lax.stop_gradient((r, nodes)))
    return replace(r, coefficients=spoiled_unless(exists, coefficients, problem))


def _attains(r: Approximant, nodes: Array) -> Array:
    """Whether r has the right values just beside the nodes. At a support point itself, any weight gives those."""
    eps = float(jnp.finfo(nodes.dtype).eps)
    misses = jax.vmap(partial(phase_error_at, r))(nodes + 64 * eps * abs(nodes).max())
    return (abs(misses) <= eps**0.25).all()


@partial(jax.jit, static_argnums=2)
def _interpolate_all(nodes: Array, omega: Array, is_mirrored: bool) -> Approximant:
    return each(partial(_interpolate_one, is_mirrored), (nodes, omega), omega.shape, nodes.shape[-1] ** 2)
