"""Evaluate r(ix) = conj(d) / d, with d(x) = Σ b_j / (x - y_j), anywhere in the complex plane."""

import jax.numpy as jnp
from jax import Array, lax

from .arrays import across, alternating_sign, as_complex


def _nearest(support: Array, coefficients: Array, x: Array) -> Array:
    distances = jnp.abs(lax.stop_gradient(x.real[..., None] - across(support, x[..., None])))
    return jnp.argmin(jnp.where(across(coefficients != 0, distances), distances, jnp.inf), axis=-1)


def scaled_terms(support: Array, coefficients: Array, x: Array) -> Array:
    """(x - y*) / (x - y_j) on a new last axis, for the support point y* nearest to x.

    The common factor x - y* cancels from r and removes the only singular term, so values and
    derivatives stay accurate at and next to y*. Support points with coefficient 0 are padding.
    """
    nearest, x = _nearest(support, coefficients, x), x[..., None]
    centre = support[nearest][..., None].astype(x.dtype)
    is_centre = across(jnp.arange(support.size), x) == nearest[..., None]
    used, support = across(coefficients != 0, x), across(support, x).astype(x.dtype)
    offsets, lead, shift = x - support, x - centre, support - centre
    # Far away the ratio is 1 + shift / offset, whose derivative does not cancel.
    far = jnp.abs(lax.stop_gradient(lead)) > jnp.abs(lax.stop_gradient(shift))
    ratio = jnp.where(far, shift, lead) / jnp.where(is_centre | ~used, 1, offsets)
    return jnp.where(is_centre, 1, jnp.where(far, 1 + ratio, ratio))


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
    huge = jnp.finfo(support.dtype).max ** 0.4  # stands in for infinity
    x = lax.complex(jnp.clip(jnp.imag(z), -huge, huge), -jnp.clip(jnp.real(z), -huge, huge))
    terms = scaled_terms(support, coefficients, x)
    real, imaginary = (
        jnp.sum(terms * across(as_complex(part), terms), axis=-1) for part in (coefficients.real, coefficients.imag)
    )
    return (real - 1j * imaginary) / (real + 1j * imaginary)


def denominator(support: Array, coefficients: Array, x: Array) -> Array:
    """r's denominator d(x) Π (x - y_j) at real x, up to a positive factor."""
    centre = support[_nearest(support, coefficients, x)]
    flips = jnp.sum(
        across(coefficients != 0, x[..., None]) & (across(support, x[..., None]) > centre[..., None]), axis=-1
    )
    terms = scaled_terms(support, coefficients, x) * alternating_sign(flips, x.dtype)[..., None]
    return lax.complex(
        *(jnp.sum(terms * across(part, terms), axis=-1) for part in (coefficients.real, coefficients.imag))
    )
