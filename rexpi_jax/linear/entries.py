"""Arithmetic on real or complex entries for the inner loops of a solve, with no root and no branch."""

import jax.numpy as jnp
from jax import Array, lax


def size_of(z: Array) -> Array:
    return abs(z.real) + abs(z.imag)


def scaled(z: Array, scale: Array) -> Array:
    """By a real number."""
    return lax.complex(z.real * scale, z.imag * scale) if z.dtype.kind == "c" else z * scale


def reciprocal(z: Array) -> Array:
    """For a z whose square neither overflows nor underflows. XLA's own division is slow, since it takes any z."""
    return scaled(z.conj(), 1 / (z.real**2 + z.imag**2))


def small_product(left: Array, right: Array, largest_unrolled: int) -> Array:
    """Multiply many small matrices, whose rows and columns are the first two axes. Larger ones go to the library."""
    if len(left) > largest_unrolled:
        return jnp.einsum("ik...,kj...->ij...", left, right, precision="highest")
    return sum((left[:, k, None] * right[None, k] for k in range(1, len(left))), left[:, :1] * right[:1])
