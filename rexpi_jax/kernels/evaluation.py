"""Evaluate r(ix) = conj(d) / d, with d(x) = Σ b_j / (x - y_j), anywhere in the complex plane.

Each term gets the factor x - y*, for the support point y* nearest to x. That cancels from r and removes the only
singular term, so values and derivatives stay accurate at and next to y*. Support points with coefficient 0 are padding.
All is in real parts, since a complex division does not vectorise.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.forms import reductions
from ..runtime.primitives import opaque
from .arrays import alternating_sign, sums
from .pairwise import swept


def bounded(z: Array) -> tuple[Array, Array]:
    """Return the two parts of z, with a stand-in for infinity whose square does not overflow."""
    huge = jnp.finfo(z.dtype).max ** 0.4
    return jnp.clip(jnp.real(z), -huge, huge), jnp.clip(jnp.imag(z), -huge, huge)


def _in_front(x: Array, *sources: Array) -> list[Array]:
    return [jnp.expand_dims(source, range(1, 1 + x.ndim)) for source in sources]


@jax.custom_jvp
def _nearest(support: Array, is_used: Array, x: Array) -> Array:
    def neighbours(y: Array, is_used: Array) -> tuple[Array, ...]:
        below, above = is_used & (y <= x[None]), is_used & (y > x[None])
        return reductions((jnp.where(below, y, -jnp.inf), jnp.where(above, -y, -jnp.inf)), -jnp.inf, _larger)

    below, negated = swept(neighbours, _larger, -jnp.inf, *_in_front(x, support, is_used))
    return jnp.where(x - below <= -negated - x, below, -negated)


@_nearest.defjvp
def _nearest_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    centre = opaque(_nearest, *primals)
    support, is_used, change = _in_front(centre, *primals[:2], tangents[0])
    return centre, jnp.where(is_used & (support == centre[None]), change, 0).sum(axis=0)


def _larger(a: Array, b: Array) -> Array:
    return jnp.where(a > b, a, b)


def _summed(
    terms: Callable[..., list[Array]], support: Array, coefficients: Array, u: Array, v: Array | None = None
) -> tuple[Array, ...]:
    """Sum each of `terms(b_j.real, b_j.imag, y_j - y*, k.real, k.imag)`, for k = (x - y*) / (x - y_j) at x = u + iv."""
    centre = _nearest(support, coefficients != 0, lax.stop_gradient(u))[None]
    lead, height = u[None] - centre, (jnp.zeros_like(u) if v is None else v)[None]
    nearness = lax.stop_gradient(1 / (1 + abs(lead) + abs(height)))  # a unit in which no derivative underflows
    lead, height = lead * nearness, height * nearness
    square = height * height

    def of_block(y: Array, real: Array, imaginary: Array) -> tuple[Array, ...]:
        offset, shift = (u[None] - y) * nearness, jnp.where((real == 0) & (imaginary == 0), 0, y - centre) * nearness
        inverse = 1 / jnp.where(shift == 0, 1, offset * offset + square)
        # Far away k is 1 + shift / (x - y_j), whose derivative does not cancel.
        is_far = lead * lead + square >= shift * shift
        ratio = jnp.where(is_far, shift * offset, lead * offset + square) * inverse
        turn = 0 if v is None else -height * shift * inverse
        return sums(*terms(real, imaginary, shift, jnp.where(is_far, 1 + ratio, ratio), turn))

    return swept(of_block, jnp.add, 0, *_in_front(u, support, coefficients.real, coefficients.imag))


def barycentric(support: Array, coefficients: Array, z: Array) -> Array:
    """r(z) for one unfolded approximant.

    Args:
        support: Its real support points y_j.
        coefficients: Its complex coefficients b_j.
        z: Complex points, times its `scale`.

    Returns:
        The values, in the shape of z.

    Examples:
        >>> r = rx.solve(8, 13.99).approximant
        >>> print(abs(jax.jit(rx.kernels.barycentric)(r.support, r.coefficients, r.scale * 0.5j) - r(0.5j)) < 1e-14)
        True
    """
    minus_v, u = bounded(z)  # x = -iz

    def terms(real: Array, imaginary: Array, _: Array, k: Array, turn: Array) -> list[Array]:
        return [real * k, real * turn, imaginary * k, imaginary * turn]

    a, b, c, d = _summed(terms, support, coefficients, u, -minus_v)
    return lax.complex(a + d, b - c) / lax.complex(a - d, b + c)


def denominator(support: Array, coefficients: Array, x: Array) -> Array:
    """r's denominator d(x) Π (x - y_j) at real x, up to a positive factor."""

    def terms(real: Array, imaginary: Array, shift: Array, k: Array, _: int) -> list[Array]:
        return [real * k, imaginary * k, (shift > 0).astype(k.dtype)]

    real, imaginary, above = _summed(terms, support, coefficients, bounded(x)[0])
    sign = alternating_sign(above.astype(jnp.int32), x.dtype)
    return lax.complex(sign * real, sign * imaginary)
