"""Cosine and sine of a product, without rounding the product, and the arctangent, in arithmetic that vectorises."""

import math
from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

_HALF_PI_TAIL = 6.123233995736766e-17  # π/2 - float(π/2)
_TAN_EIGHTH = math.tan(math.pi / 8)
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]


def horner(coefficients: Sequence[float | Array], x: Array) -> Array:
    """The polynomial with these coefficients, constant term first."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def cos_sin(frequency: Array, x: Array, quarter_turns: Array | int = 0) -> tuple[Array, Array]:
    """Cosine and sine of frequency·x + quarter_turns·π/2, to about one unit in the last place.

    A rounded product would cost eps·frequency. Leading halves of the factors multiply exactly,
    and so does the leading half of π/2 with the quadrant. Taylor polynomials do the rest,
    several times faster than the library calls because they vectorise.
    """
    info = jnp.finfo(x.dtype)
    bits = (info.nmant - 1) // 2

    def leading(value: Array) -> Array:
        return lax.reduce_precision(lax.stop_gradient(value), info.nexp, bits)

    half_pi_high = round(math.pi / 2 * 2**bits) / 2**bits
    half_pi_low = math.pi / 2 - half_pi_high + _HALF_PI_TAIL
    frequency_high, x_high = leading(frequency), leading(x)
    low = frequency_high * (x - x_high) + (frequency - frequency_high) * x
    quadrant = lax.stop_gradient(jnp.floor(frequency * x * (2 / math.pi) + 0.5))
    angle = (frequency_high * x_high - quadrant * half_pi_high) + (low - quadrant * half_pi_low)

    square = angle * angle
    cosine = 1 + square * horner(_COSINE, square)
    sine = angle + angle * square * horner(_SINE, square)
    turns = quadrant.astype(jnp.int32) + quarter_turns
    odd = turns & 1 == 1
    cosine, sine = jnp.where(odd, -sine, cosine), jnp.where(odd, cosine, sine)
    sign = (1 - (turns & 2)).astype(x.dtype)
    return sign * cosine, sign * sine


@cache
def _arctan_series() -> list[float]:
    """(arctan u - u) / u³ in powers of u², for |u| ≤ tan(π/8): Taylor's series, shortened in Chebyshev's basis."""
    taylor = Polynomial([(-1) ** k / (2 * k + 1) for k in range(1, 25)])
    shortened = taylor.convert([0, _TAN_EIGHTH**2], Chebyshev).truncate(11)
    return shortened.convert(kind=Polynomial).coef.astype(float).tolist()


@jax.custom_jvp
def arctan(x: Array) -> Array:
    """To two units in the last place. The library's call would keep all that is fused with it from vectorising."""
    size = jnp.abs(x)
    is_large, is_small = size > 1 / _TAN_EIGHTH, size <= _TAN_EIGHTH
    # The angle less 0, π/4 or π/2, whichever is nearest, has the tangent u.
    numerator = jnp.where(is_small, size, jnp.where(is_large, -1, size - 1))
    u = numerator / jnp.where(is_small, 1, jnp.where(is_large, size, size + 1))
    rest = u + u * u * u * horner(_arctan_series(), u * u)
    angle = jnp.where(is_small, rest, jnp.where(is_large, math.pi / 2 + rest, math.pi / 4 + rest))
    return jnp.where(x < 0, -angle, angle)


arctan.defjvps(lambda change, _, x: change / (1 + x * x))
