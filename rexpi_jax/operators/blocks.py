"""Arithmetic on blocks of columns and on the arrays of a matrix, with no promotion of types or ranks left to JAX."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..runtime.arrays import complex_type, xp
from ..runtime.tracing import AnyArray, Scalar, detached, namespace


def in_dtype_of(value: ArrayLike, block: AnyArray) -> Array:
    """A real or complex value in the dtype of the block."""
    return jnp.asarray(value).astype(block.dtype)


def multiplied(factor: ArrayLike, block: Any) -> Array:
    """factor · block, for arrays of one rank or a number. A real factor is not made complex, which halves the work."""
    factor = jnp.asarray(factor)
    if factor.dtype.kind == "c" or block.dtype.kind != "c":
        return in_dtype_of(factor, block) * block
    factor = factor.astype(block.real.dtype)
    return lax.complex(factor * block.real, factor * block.imag)


def chirp(size: int, dtype: np.dtype, rate: float = 0.7391, library: ModuleType = jnp) -> Any:
    """exp(i · rate · k²): fixed numbers of modulus 1 that look random, and hold every frequency alike."""
    angles = rate * library.arange(1, size + 1, dtype=np.finfo(dtype).dtype) ** 2
    return xp.cos(angles).astype(dtype) + 1j * xp.sin(angles).astype(dtype)


def unit_scale(block: Array) -> Array:
    """For each column, a power of two to multiply by, so that no square in its norm underflows or overflows."""
    block = lax.stop_gradient(block)
    largest = jnp.maximum(jnp.abs(block.real), jnp.abs(block.imag)).max(axis=0, keepdims=True)
    info = jnp.finfo(largest.dtype)
    whole, bias = np.dtype(f"int{info.bits}"), info.maxexp - 1
    exponent = lax.bitcast_convert_type(largest, whole) >> info.nmant
    return lax.bitcast_convert_type(jnp.clip(2 * bias - exponent, 2, 2 * bias - 2) << info.nmant, largest.dtype)


def near_unit(block: Array, like: Array | None = None) -> Array:
    """Scale each column by its `unit_scale`, or by that of the same column of `like`. Further axes may lie in front."""
    scale = in_dtype_of(unit_scale(block if like is None else like), block)
    return block * scale.reshape((1,) * (block.ndim - 1) + (-1,))


def subtracted(array: Any, scalar: Scalar) -> AnyArray:
    """It is complex if either is."""
    dtype = complex_type(array.dtype) if scalar.dtype.kind == "c" else array.dtype
    return array.astype(dtype, copy=False) - scalar.astype(dtype)


def rounded_off(array: AnyArray, real: np.dtype) -> AnyArray:
    """What a cast to this precision loses, at that precision. It has no derivative, and is 0 for an infinity."""
    if array.dtype.kind == "c":
        kind = complex_type(real)
        return rounded_off(array.real, real).astype(kind) + 1j * rounded_off(array.imag, real).astype(kind)
    info = np.finfo(real)
    array = xp.where(xp.isfinite(array), detached(array), 0)
    # XLA may drop a pair of casts.
    rounded = (
        array.astype(real) if isinstance(array, np.ndarray) else lax.reduce_precision(array, info.nexp, info.nmant)
    )
    return xp.asarray(array - rounded, real)


def added_at(shape: Any, indices: AnyArray | tuple[AnyArray, ...], values: Any) -> AnyArray:
    """An array of this shape with the sum of the values at each place."""
    if namespace(indices, values) is jnp:
        return jnp.zeros(shape, values.dtype).at[indices].add(values)
    sums = np.zeros(shape, values.dtype)
    np.add.at(sums, indices, values)
    return sums


def irregular_parts(count: int) -> np.ndarray:
    """Return fractions of a run that are spread evenly, but do not meet a periodic drive at one phase."""
    return (np.arange(count) + np.arange(1, count + 1) ** 2 * 0.618034 % 1) / count


def gather(block: Array, rows: AnyArray, **promises: Any) -> Array:
    """Return `block[rows]`, for rows that are known to be in range."""
    return jnp.asarray(block).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False, **promises)
