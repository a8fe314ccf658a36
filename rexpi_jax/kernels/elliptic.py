"""Elliptic integrals of modulus k, accurate when k or k' = √(1 - k²) is tiny."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..runtime.primitives import stored


class Modulus(NamedTuple):
    """k², k'², and the complete integrals K and K - E at k and at k'."""

    m: Array
    m_prime: Array
    first: Array
    difference: Array
    first_prime: Array
    difference_prime: Array

    @property
    def second(self) -> Array:
        """E(k)."""
        return self.first - self.difference


def modulus(log_ratio: Array) -> Modulus:
    """The modulus with log(k'/k) = `log_ratio`.

    Theta series in the nome q ≤ exp(-π) give the integrals of the smaller modulus, and
    Legendre's relation those of the larger (DLMF 19.5.5, 19.7.1, 20.9.2).
    """
    k_is_smaller = log_ratio > 0
    ratio = jnp.exp(jnp.where(k_is_smaller, -2 * log_ratio, 2 * log_ratio))
    large = 1 / (1 + ratio)
    small = ratio * large
    root = jnp.sqrt(large)
    lam = small / (2 * (1 + root) * (1 + jnp.sqrt(root)) ** 2)
    q = lam * (1 + lam**4 * (2 + 15 * lam**4))
    first = math.pi / 2 * (1 + 2 * (q + q**4 + q**9)) ** 2
    difference = 2 * math.pi**2 * (q - 4 * q**4 + 9 * q**9) / (first * (1 - 2 * (q - q**4 + q**9)))
    period_ratio = -jnp.log(q) / math.pi
    of_small = (small, first, difference)
    of_large = (large, first * period_ratio, (first - difference) * period_ratio - math.pi / 2 / first)
    at_k = [jnp.where(k_is_smaller, a, b) for a, b in zip(of_small, of_large, strict=True)]
    at_prime = [jnp.where(k_is_smaller, b, a) for a, b in zip(of_small, of_large, strict=True)]
    return Modulus(at_k[0], at_prime[0], *at_k[1:], *at_prime[1:])


def incomplete_second(sine: Array, cosine_squared: Array, k: Modulus) -> Array:
    """E(θ, k) = sin θ R_F - k² sin³ θ R_D / 3, by Carlson's duplication (DLMF 19.25.9, 19.36)."""

    def duplicate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Left unscaled by 1/4, the three arguments are their first values plus one shift.
        shift, tail = state
        x, y, z = (jnp.sqrt(argument + shift) for argument in arguments)
        shift = shift + x * y + z * (x + y)
        return shift, (tail + 1 / (z * (1 + shift))) / 2

    arguments = (cosine_squared, k.m_prime + k.m * cosine_squared, jnp.ones_like(sine))
    rounds = 5
    shift, tail = lax.fori_loop(0, rounds, duplicate, (jnp.zeros_like(sine),) * 2)
    x, y, z = (argument + shift for argument in arguments)

    mean = (x + y + z) / 3
    u, v = 1 - x / mean, 1 - y / mean
    e2, e3 = u * v - (u + v) ** 2, -u * v * (u + v)
    r_f = (1 - e2 / 10 + e3 / 14 + e2 * e2 / 24 - 3 * e2 * e3 / 44) / jnp.sqrt(mean)

    mean = (x + y + 3 * z) / 5
    uv, w = (1 - x / mean) * (1 - y / mean), 1 - z / mean
    e2, e3, e4, e5 = uv - 6 * w * w, (3 * uv - 8 * w * w) * w, 3 * (uv - w * w) * w * w, uv * w**3
    series = 1 - 3 * e2 / 14 + e3 / 6 + 9 * e2 * e2 / 88 - 3 * e4 / 22 - 9 * e2 * e3 / 52 + 3 * e5 / 26
    r_d = series / (mean * jnp.sqrt(mean)) + 3 * tail
    return 2**rounds * sine * (r_f - k.m * sine * sine * r_d / 3)


def invert_second(value: Array, k: Modulus) -> Array:
    """sin θ, where E(θ, k) = `value` and 0 ≤ θ < π/2.

    The unknown is s with sin θ = 1 - s², in which E is smooth. The first guess solves
    (E(k) - value)² = 2 k'² s² + (E(k)² - 2 k'²) s⁴, which holds at both ends and for k = 1. One step of Halley's
    method follows, and one of Newton's, for which Simpson's rule updates E.
    """
    rest = k.second - value
    quartic = k.second**2 - 2 * k.m_prime
    guess = rest / jnp.sqrt(k.m_prime + jnp.sqrt(k.m_prime**2 + quartic * rest**2))

    def terms(s: Array) -> tuple[Array, Array, Array]:
        """sin θ, 1 - k² sin² θ, and -dE/ds."""
        sine = 1 - s * s
        dn_squared = k.m_prime + k.m * s * s * (1 + sine)
        return sine, dn_squared, 2 * jnp.sqrt(dn_squared / (1 + sine))

    sine, dn_squared, slope = terms(guess)
    excess = stored(incomplete_second(sine, guess * guess * (1 + sine), k) - value)
    step = excess / (slope + excess * guess * (k.m * sine / dn_squared + 0.5 / (1 + sine)))
    middle, end = terms(guess + step / 2)[2], terms(guess + step)[2]
    return 1 - (guess + step + (excess - step * (slope + 4 * middle + end) / 6) / end) ** 2
