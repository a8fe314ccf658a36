"""The elliptic law, which ties degree, frequency and best error together through one modulus k.

    decay = (ω/k) (K(k') - E(k')),    (ω/k) E(k) = (n + ½) π + ψ(decay),    error ≈ 2 exp(-decay)

It is a heuristic: the WKB phase of a prolate spheroidal wave function, with a fitted shift ψ.
"""

import math
from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from .elliptic import Modulus, modulus

_NEWTON_STEPS = 4
_Equation = tuple[Array, Callable[[Modulus], Array]]  # a guess at log(k'/k), and Newton's step


def _shift_denominator_excess(decay: Array) -> Array:
    return 2.2 * jnp.sqrt(decay) + 5.5 * decay**2


def total_phase(degree: Array, decay: Array) -> Array:
    """(n + ½) π + ψ(decay)."""
    return math.pi * (degree.astype(decay.dtype) + 0.5 + 0.5 / (1 + _shift_denominator_excess(decay)))


def _by_frequency(degree: Array, omega: Array) -> _Equation:
    """log(ω (E/k - 1) + π/2 - ψ) = log((n + 1) π - ω), which is nearly linear in log(k'/k)."""
    limit = math.pi * (degree.astype(omega.dtype) + 1)
    room = jnp.maximum(limit - omega, jnp.finfo(omega.dtype).eps * limit)

    def step(k: Modulus) -> Array:
        scale = omega / jnp.sqrt(k.m)
        decay = scale * k.difference_prime
        excess = _shift_denominator_excess(decay)
        value = jnp.maximum(scale * k.second - omega, 0) + math.pi / 2 * excess / (1 + excess)
        shift_slope = math.pi / 2 * (1.1 / jnp.sqrt(decay) + 11 * decay) / (1 + excess) / (1 + excess)
        slope = scale * k.m_prime * (k.first + shift_slope * k.first_prime)
        return jnp.log(room / value) * value / slope

    return jnp.log(0.45 * limit * room**2 / (room + 4)) / 2 - jnp.log(omega), step


def _by_decay(ratio: Array) -> _Equation:
    """log((K' - E') / E) = log(ratio), where ratio = decay / total phase."""

    def step(k: Modulus) -> Array:
        slope = k.m_prime * (k.first_prime / k.difference_prime - 1 - k.difference / k.second)
        return jnp.log(ratio * k.second / k.difference_prime) / slope

    return (math.pi * ratio + jnp.log(-0.43 * jnp.expm1(-math.pi * ratio))) / 2, step


def _smallest_root(*equations: _Equation) -> Modulus:
    """Newton's method on the largest of some functions that increase in log(k'/k)."""

    def newton(_: int, state: tuple[Array, Modulus]) -> tuple[Array, Modulus]:
        k = modulus(state[0])
        return state[0] + reduce(jnp.minimum, [step(k) for _, step in equations]), k

    guess = reduce(jnp.minimum, [guess for guess, _ in equations])
    return lax.fori_loop(0, _NEWTON_STEPS + 1, newton, (guess, Modulus(*[guess] * 6)))[1]


def decay_at(degree: Array, omega: Array) -> Array:
    """The decay for 0 < ω < (n + 1) π."""
    k = _smallest_root(_by_frequency(degree, omega))
    return omega * k.difference_prime / jnp.sqrt(k.m)


def frequency_at(degree: Array, decay: Array) -> Array:
    """The ω with this decay."""
    phase = total_phase(degree, decay)
    k = _smallest_root(_by_decay(decay / phase))
    return jnp.sqrt(k.m) * phase / k.second


def degree_at(omega: Array, decay: Array) -> Array:
    """Return the real n at which this ω has this decay, from log((K' - E') / k) = log(decay / ω)."""
    ratio = decay / omega

    def step(k: Modulus) -> Array:
        slope = k.m_prime * k.first_prime / k.difference_prime
        return jnp.log(ratio * jnp.sqrt(k.m) / k.difference_prime) / slope

    k = _smallest_root((jnp.log(ratio * (4 / math.pi + ratio / (1 + jnp.log1p(ratio)) ** 2)) / 2, step))
    return (omega * k.second / jnp.sqrt(k.m) - total_phase(jnp.zeros_like(decay), decay)) / math.pi


def solve_law(degree: Array, omega: Array, max_decay: Array) -> tuple[Modulus, Array, Array]:
    """The modulus, the decay and the frequency of a problem, for 0 < ω < (n + 1) π.

    Where the decay would pass `max_decay`, all three belong to the larger frequency at which it
    just gets there.
    """
    ratio = max_decay / total_phase(degree, max_decay)
    k = _smallest_root(_by_frequency(degree, omega), _by_decay(ratio))
    capped = k.difference_prime > (1 - 1e-5) * ratio * k.second
    omega = jnp.where(capped, jnp.maximum(omega, jnp.sqrt(k.m) * max_decay / k.difference_prime), omega)
    return k, omega * k.difference_prime / jnp.sqrt(k.m), omega
