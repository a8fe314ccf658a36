"""The elliptic law, which ties degree, frequency and best error together through one modulus k.

    decay = (ω/k) (K(k') - E(k')),    (ω/k) E(k) = (n + ½) π + ψ(decay),    error ≈ 2 exp(-decay)

It is a heuristic: the WKB phase of a prolate spheroidal wave function, with a fitted shift ψ.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from .elliptic import Modulus, modulus


def _shift_denominator_excess(decay: Array) -> Array:
    return 2.2 * jnp.sqrt(decay) + 5.5 * decay**2


def total_phase(degree: Array, decay: Array) -> Array:
    """(n + ½) π + ψ(decay)."""
    return math.pi * (degree.astype(decay.dtype) + 0.5 + 0.5 / (1 + _shift_denominator_excess(decay)))


def _frequency_step(k: Modulus, omega: Array, room: Array) -> Array:
    """Newton's step in log(k'/k) for log(ω (E/k - 1) + π/2 - ψ) = log(room), which is nearly linear."""
    scale = omega / jnp.sqrt(k.m)
    decay = scale * k.difference_prime
    excess = _shift_denominator_excess(decay)
    value = jnp.maximum(scale * k.second - omega, 0) + math.pi / 2 * excess / (1 + excess)
    shift_slope = math.pi / 2 * (1.1 / jnp.sqrt(decay) + 11 * decay) / (1 + excess) ** 2
    slope = scale * k.m_prime * (k.first + shift_slope * k.first_prime)
    return jnp.log(room / value) * value / slope


def _decay_step(k: Modulus, ratio: Array) -> Array:
    """Newton's step in log(k'/k) for log((K' - E') / E) = log(ratio)."""
    slope = k.m_prime * ((k.first_prime - k.difference_prime) / k.difference_prime - k.difference / k.second)
    return jnp.log(ratio * k.second / k.difference_prime) / slope


def solve_law(degree: Array, omega: Array, max_decay: Array, steps: int = 4) -> tuple[Modulus, Array, Array]:
    """The modulus, the decay and the frequency of a problem, for 0 < ω < (n + 1) π.

    Where the decay would pass `max_decay`, all three belong to the larger frequency at which it
    just gets there. Both equations increase in log(k'/k), so the smaller root is the one wanted.
    """
    limit = math.pi * (degree.astype(omega.dtype) + 1)
    room = jnp.maximum(limit - omega, jnp.finfo(omega.dtype).eps * limit)
    ratio = max_decay / total_phase(degree, max_decay)
    guess = 0.5 * jnp.minimum(
        jnp.log(0.45 * limit * room**2 / (room + 4)) - 2 * jnp.log(omega),
        math.pi * ratio + jnp.log(-0.43 * jnp.expm1(-math.pi * ratio)),
    )

    def newton(_: int, state: tuple[Array, Modulus]) -> tuple[Array, Modulus]:
        log_ratio, _ = state
        k = modulus(log_ratio)
        return log_ratio + jnp.minimum(_frequency_step(k, omega, room), _decay_step(k, ratio)), k

    _, k = lax.fori_loop(0, steps + 1, newton, (guess, Modulus(*[guess] * 6)))
    capped = k.difference_prime > (1 - 1e-5) * ratio * k.second
    omega = jnp.where(capped, jnp.maximum(omega, jnp.sqrt(k.m) * max_decay / k.difference_prime), omega)
    return k, omega * k.difference_prime / jnp.sqrt(k.m), omega
