"""The folded layout that the kernels share, and the few array idioms that it needs.

Nodes and extrema are mirrored about 0, so only one half is stored, from the outside in:

    1 = extrema[0] > nodes[0] > extrema[1] > nodes[1] > ... > extrema[n] > nodes[n] = 0

Both arrays have an even length above n. Entries past n are padding, so n may be traced.
Axis 0 runs over the points. Any further axes hold independent problems, which lets a CPU
fill its vector lanes with problems however small n is.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime.forms import reductions

T = TypeVar("T")


def folded_length(max_degree: int) -> int:
    """The length of the folded arrays that hold any degree up to `max_degree`."""
    return 2 * (max_degree // 2 + 1)


def position(points: Array) -> Array:
    """Each entry's index along axis 0."""
    return lax.broadcasted_iota(jnp.int32, points.shape, 0)


def across(value: Any, points: Any) -> Any:
    """One value for each problem, with axes in front so that it broadcasts against `points`."""
    missing = jnp.ndim(points) - jnp.ndim(value)
    return jnp.expand_dims(value, range(missing)) if jnp.ndim(value) and missing > 0 else value


def in_use(points: Array, degree: Array) -> Array:
    """Which entries are not padding."""
    return position(points) <= across(jnp.int32(degree), points)


def as_complex(value: Array) -> Array:
    """A real array as a complex one of its precision, which strict dtype promotion wants said."""
    return value.astype(np.result_type(value.dtype, np.complex64))


def squared_modulus(z: Array) -> Array:
    return z.real**2 + z.imag**2


def alternating_sign(index: Array, dtype: Any) -> Array:
    """(-1)^index."""
    return (1 - 2 * (index & 1)).astype(dtype)


def padded(points: Array, degree: Array) -> Array:
    """`points`, with distinct values outside the interval as padding."""
    return jnp.where(in_use(points, degree), points, (2 + position(points)).astype(points.dtype))


def outer_neighbour(points: Array, first: Array | float) -> Array:
    """`points` moved one place inwards, with `first` in front."""
    return jnp.concatenate([jnp.broadcast_to(jnp.asarray(first, points.dtype), points[:1].shape), points[:-1]])


def largest(values: Array, degree: Array) -> Array:
    """The maximum outside the padding. NaN counts as infinite, since `jnp.max` may drop it."""
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    return reductions((jnp.where(in_use(values, degree), values, -jnp.inf),), -jnp.inf, lax.max)[0]


def total(values: Array, degree: Array) -> Array:
    """The sum outside the padding."""
    return sums(jnp.where(in_use(values, degree), values, 0))[0]


def everywhere(holds: Array, degree: Array) -> Array:
    """Whether a condition holds at every point outside the padding."""
    return reductions((holds | ~in_use(holds, degree),), True, lax.bitwise_and)[0]


def square_differences(points: Array, centres: Array) -> Array:
    """points² - centres² without cancellation, with the centres on a new axis 0."""
    x, y = points[None], centres[:, None]
    return (x - y) * (x + y)


def cauchy_kernel(points: Array, centres: Array) -> Array:
    """1 / (points² - centres²), or 0 where they meet, with the centres on a new axis 0."""
    difference = square_differences(points, centres)
    return jnp.where(difference == 0, 0, 1 / jnp.where(difference == 0, 1, difference))


def select(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(across(condition, a), a, b), chosen, other)


def first_of(*cases: tuple[Array, Array | int], otherwise: Array | int) -> Array:
    """For each problem, the code of the first case that holds."""
    codes = jnp.int32(otherwise)
    for holds, code in reversed(cases):
        codes = jnp.where(holds, jnp.int32(code), codes)
    return codes


def only_if(needed: Array, compute: Callable[[], T], default: T) -> T:
    """`compute()` for the problems that need it, at no cost when none does."""
    return lax.cond(jnp.any(needed), lambda: select(needed, compute(), default), lambda: default)


@jax.custom_jvp
def sums(*terms: Array) -> tuple[Array, ...]:
    """Each array summed over axis 0, in one sweep that computes their common factors once."""
    return reductions(terms, 0, lax.add)


@sums.defjvp
def _sums_jvp(terms: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    return sums(*terms), tuple(tangent.sum(axis=0) for tangent in tangents)


@jax.custom_jvp
def product(factors: Array) -> Array:
    """The product of non-zero factors over axis 0."""
    return reductions((factors,), 1, lax.mul)[0]


@product.defjvp
def _product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = product(*primals)
    return value, value * jnp.sum(tangents[0] / primals[0], axis=0)
