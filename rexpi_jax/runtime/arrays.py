"""Helpers for arrays of NumPy or JAX. NumPy compiles nothing, so it keeps what is known on the host."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .tracing import namespace


class _EitherNamespace:
    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *arguments, **options: getattr(namespace(arguments), name)(*arguments, **options)


xp = _EitherNamespace()
"""`xp.f(...)` is `numpy.f(...)`, unless an argument is JAX's, and then `jax.numpy.f(...)`."""


def eps_of(like: Any) -> float:
    """Return the rounding unit of an array or a dtype, as a number that takes the type of what it meets."""
    return float(jnp.finfo(like if isinstance(like, type | np.dtype) else like.dtype).eps)


def complex_type(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.complex64)


def or_one(size: Any) -> Any:
    """Replace a size of 0 by 1, so that it can divide."""
    return xp.where(size > 0, size, 1)


def quotient(numerator: Array | float, denominator: Array) -> Array:
    """Divide, but return 0 where the denominator is 0, as for a state that is 0."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def irregular(like: Array, seed: int = 0) -> Array:
    """Return fixed numbers between -1 and 1 that look random, in the shape and the type of this array."""
    angles = 1.9276 * seed + 0.7391 * jnp.arange(1, like.size + 1, dtype=like.real.dtype).reshape(like.shape) ** 2
    return jnp.zeros_like(like) + jnp.sin(angles).astype(like.dtype)


def finite_or_zero(array: Any) -> Any:
    return xp.where(xp.isfinite(array), array, 0)
