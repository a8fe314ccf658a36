"""The zeros of a symmetric d, which come in pairs X and -conj(X), from the half of its terms with y ≥ 0.

At an even degree b(-y) = conj b(y), so the terms at ±y add up to 2 (x Re b + iy Im b) / (x² - y²). Near the imaginary
axis, where a zero is close to its mirror image, that form keeps the small real part of d accurate. The centre y = 0
comes first, as a pair with half of its coefficient.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arrays import as_complex, select, squared_modulus, sums
from ..linear.entries import reciprocal, size_of
from ..runtime.loops import most_in_batch
from ..runtime.meshes import varying_like
from .laguerre import Sums, laguerre, starting_point


def _sums(y: Array, b: Array, x: Array) -> Sums:
    used = b != 0
    difference = lax.complex((x.real - y) * (x.real + y) - x.imag**2, jnp.full_like(y, 2 * x.real * x.imag))
    difference = jnp.where(used, difference, 1)  # x² - y²
    kernel = jnp.where(used, reciprocal(difference), 0)
    terms = lax.complex(x.real * b.real, x.imag * b.real + y * b.imag) * kernel
    slopes = (as_complex(b.real) - 2 * x * terms) * kernel
    sizes = (size_of(x) * jnp.abs(b.real) + y * jnp.abs(b.imag)) * size_of(kernel)
    value, slope, bend, k1, k2, size = sums(terms, slopes, (terms + 2 * x * slopes) * kernel, kernel, kernel**2, sizes)
    logs = jnp.log(squared_modulus(difference)).sum() - jnp.log(squared_modulus(x))
    centre = reciprocal(x)  # which the pairs count twice
    return Sums(value, slope, -2 * bend, size, 2 * x * k1 - centre, 4 * x**2 * k2 - 2 * k1 - centre**2, logs / 2)


def _without_pair(y: Array, b: Array, zero: Array) -> Array:
    """The coefficients once a zero and its mirror image are divided out, and two support points ±y dropped."""
    near, far = (lax.rsqrt((zero.real - side) ** 2 + zero.imag**2) for side in (y, -y))
    # The smaller singular value of the map from the two dropped coefficients to the two residuals.
    dropped = y[jnp.where((b != 0) & (y > 0), size_of(b) * jnp.abs(near - far), -1).argmax()]
    divisor = lax.complex((y - zero.real) * (y + zero.real) - zero.imag**2, -2 * y * zero.imag)
    divided = b * as_complex((y - dropped) * (y + dropped)) * reciprocal(jnp.where(b != 0, divisor, 1))
    return divided * as_complex(1 / size_of(divided).max())


def _without_imaginary_zero(y: Array, b: Array, is_odd: Array) -> tuple[Array, Array, Array]:
    """For an odd degree, where b(-y) = -conj b(y): the zero on the imaginary axis, and the y and b of the rest."""
    y = jnp.where(b != 0, y, 1)

    def value(depth: Array) -> Array:  # -d(-i depth) / 2
        return sums((y * b.real + depth * b.imag) / (y**2 + depth**2))[0]

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        return select(value(middle) * shallow > 0, (middle, ends[1]), (ends[0], middle))

    eps = jnp.asarray(jnp.finfo(y.dtype).eps)
    shallow = value(0 * eps)
    halvings = 64 * most_in_batch(is_odd.astype(jnp.int32))  # none, unless some member of the batch needs them
    depth = lax.fori_loop(0, halvings, halve, varying_like((eps, 1 / eps), shallow))[0]
    # The two innermost support points give way to one at 0.
    divided = 1j * b * as_complex((y - y[0]) * (y + y[0]) / y) / lax.complex(y, jnp.full_like(y, depth))
    is_centre = jnp.arange(y.size) == 0
    centre = as_complex(shallow * y[0] ** 2 / depth)
    return -1j * as_complex(depth), jnp.where(is_centre, 0, y), jnp.where(is_centre, centre, divided)


def _last_pair(y: Array, b: Array) -> Array:
    """The zeros when the centre and one pair are left. Far from that pair, only the formula is stable."""
    outer = jnp.where(b != 0, y, 0).argmax()
    ratio = b[outer] / (2 * b[0])
    leading = 1 + 2 * ratio.real
    root = jnp.sqrt(as_complex(leading - ratio.imag**2))
    return as_complex(y[outer]) * (jnp.stack([root, -root]) - 1j * as_complex(ratio.imag)) / as_complex(leading)


def zeros_in_pairs(support: Array, coefficients: Array, degree: Array) -> Array:
    """The zeros of a symmetric d with ascending support points: pair by pair, then the one with no partner."""
    pairs, is_odd = degree // 2, degree % 2 == 1
    index = jnp.arange((support.size + 1) // 2, dtype=degree.dtype)
    places = jnp.minimum(degree - pairs + index, degree)
    y, original = support[places], jnp.where(index <= pairs, coefficients[places], 0)
    single, *rest = _without_imaginary_zero(y, original, is_odd)
    y, b = select(is_odd, rest, [y, jnp.where(index == 0, original / 2, original)])

    def peel(b: Array, left: Array) -> tuple[Array, Array]:
        start = starting_point(y, b, original, (b != 0) & (y > 0))
        zero = laguerre(partial(_sums, y, b), jnp.where(left > 1, 2 * left, 0), start)
        return jnp.where(left > 1, _without_pair(y, b, zero), b), zero

    # The centre and the last pair are not peeled.
    b, zeros = lax.scan(peel, b, pairs - index[: max(index.size - 2, 1)])
    pair, side = jnp.divmod(jnp.arange(support.size - 1, dtype=degree.dtype), 2)
    found = zeros[jnp.minimum(pair, zeros.size - 1)]
    paired = jnp.where(pair == pairs - 1, _last_pair(y, b)[side], jnp.where(side == 0, found, -found.conj()))
    return jnp.where(pair < pairs, paired, single)
