"""The zeros of d(x) = Σ b_j / (x - y_j), as a set that reproduces d to rounding.

Each zero is ill-conditioned, so zeros that are found independently do not fit together. These are
found one after another, and each is divided out before the next is sought. Dividing by x - X and
dropping the support point y_k only multiplies each b_j by (y_j - y_k) / (y_j - X). What is left of
d(X) amounts to a change of b_k, which is of rounding size when y_k has the largest term.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arrays import as_complex, reciprocal, select, squared_modulus, sums
from ..runtime.forms import with_rows
from ..runtime.loops import most_in_batch
from ..runtime.meshes import varying_like
from ..runtime.primitives import opaque

_MAX_STEPS = 200


def _terms(support: Array, coefficients: Array, x: Array) -> tuple[Array, Array]:
    """b_j / (x - y_j) and 1 / (x - y_j), both 0 where the coefficient is."""
    used = coefficients != 0
    kernel = jnp.where(used, reciprocal(jnp.where(used, x - as_complex(support), 1)), 0)
    return coefficients * kernel, kernel


class _Descent(NamedTuple):
    tries: Array
    x: Array
    height: Array  # log |q(x)|
    residual: Array  # |d(x)| beside the sizes of its terms
    step: Array
    done: Array


def _mirrored_terms(support: Array, coefficients: Array, x: Array) -> Array:
    """Terms with the same sum when b(-y) = conj b(y). Near the imaginary axis, where a zero is close to
    its mirror image, they keep the small real part of d accurate."""
    difference = lax.complex(
        (x.real - support) * (x.real + support) - x.imag**2, jnp.full_like(support, 2 * x.real * x.imag)
    )
    numerator = lax.complex(x.real * coefficients.real, x.imag * coefficients.real + support * coefficients.imag)
    return numerator * reciprocal(jnp.where(coefficients != 0, difference, 1))


def _laguerre(support: Array, coefficients: Array, start: Array, wanted: Array | bool, mirrored: bool) -> Array:
    """A zero of q = d(x) Π (x - y_j), by Laguerre's method. Steps are halved until |q| falls."""
    eps, used = jnp.finfo(support.dtype).eps, coefficients != 0
    degree = (used.sum() - 1).astype(coefficients.dtype)

    def descend(old: _Descent) -> _Descent:
        x = old.x - old.step
        terms, kernel = _terms(support, coefficients, x)
        accurate = _mirrored_terms(support, coefficients, x) if mirrored else terms
        d, d1, d2, k1, k2 = sums(accurate, terms * kernel, terms * kernel**2, kernel, kernel**2)
        height = jnp.log(jnp.abs(d)) - jnp.log(jnp.where(used, squared_modulus(kernel), 1)).sum() / 2
        residual = jnp.abs(d) / (jnp.abs(terms.real) + jnp.abs(terms.imag)).sum()
        first = k1 - d1 / d  # Σ 1 / (x - zero)
        second = k2 + (d1 / d) ** 2 - 2 * d2 / d  # Σ 1 / (x - zero)²
        root = jnp.sqrt((degree - 1) * (degree * second - first**2))
        step = degree / jnp.where(jnp.abs(first + root) >= jnp.abs(first - root), first + root, first - root)
        fell = _Descent(old.tries + 1, x, height, residual, step, residual == 0)
        # At rounding |q| no longer tells, but the last step still corrects the small real part.
        at_noise = (old.residual < 2 * eps) | ~(jnp.abs(old.step) > eps * jnp.abs(old.x))
        kept = jnp.where(at_noise & jnp.isfinite(x), x, old.x)
        rose = _Descent(old.tries + 1, kept, old.height, old.residual, old.step / 2, at_noise)
        return select(height < old.height, fell, rose)

    unknown = jnp.asarray(jnp.inf, support.dtype)
    state = _Descent(
        jnp.int32(0), start, unknown, unknown, jnp.zeros_like(start), (degree.real < 1) | ~jnp.asarray(wanted)
    )
    return lax.while_loop(
        lambda state: (state.tries < _MAX_STEPS) & ~state.done, descend, varying_like(state, coefficients)
    ).x


def _next_zero(
    support: Array, coefficients: Array, original: Array, mirrored: bool, wanted: Array | bool = True
) -> tuple[Array, Array]:
    """A zero, and the size of each term there.

    The search starts where the coefficients have grown most. Like complete pivoting, this keeps
    later rounding errors from being magnified.
    """
    used = coefficients != 0
    candidates = used & (support > 0) if mirrored else used
    y = support[jnp.where(candidates, jnp.abs(coefficients) / jnp.abs(original), -1).argmax()]
    gap = jnp.where(used & (support != y), jnp.abs(support - y), jnp.inf).min()
    zero = _laguerre(support, coefficients, lax.complex(y - gap / 2, -gap / 2), wanted, mirrored)
    return zero, jnp.abs(_terms(support, coefficients, zero)[0])


def _divide_out(support: Array, coefficients: Array, zero: Array, dropped: Array) -> Array:
    divided = _terms(support, coefficients, zero)[0] * as_complex(dropped - support)
    return divided * as_complex(1 / (jnp.abs(divided.real) + jnp.abs(divided.imag)).max())


def _one_by_one(support: Array, original: Array) -> Array:
    def peel(coefficients: Array, _: None) -> tuple[Array, Array]:
        zero, sizes = _next_zero(support, coefficients, original, mirrored=False)
        return _divide_out(support, coefficients, zero, support[sizes.argmax()]), zero

    return lax.scan(peel, original, length=support.size - 1)[1]


def _without_imaginary_zero(support: Array, coefficients: Array, degree: Array) -> tuple[Array, Array, Array]:
    """For an odd degree: the zero on the imaginary axis, and the support and coefficients of the rest."""

    def value(depth: Array) -> Array:  # real, because d is symmetric
        return _terms(support, coefficients, -1j * as_complex(depth))[0].sum().real

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        return select(value(middle) * shallow > 0, (middle, ends[1]), (ends[0], middle))

    eps = jnp.asarray(jnp.finfo(support.dtype).eps)
    shallow = value(0 * eps)
    zero = -1j * as_complex(
        lax.fori_loop(0, 64 * most_in_batch(degree % 2), halve, varying_like((eps, 1 / eps), shallow))[0]
    )
    # The two innermost support points give way to one at 0.
    inner = (degree + 1) // 2
    y = support[inner]
    divided = jnp.where(
        coefficients != 0,
        coefficients
        * as_complex(support - y)
        * as_complex(support + y)
        / (as_complex(support) * (as_complex(support) - zero)),
        0,
    )
    return zero, support.at[inner].set(0), 1j * with_rows(divided, inner, as_complex(shallow * y * y) / zero)


def _last_pair(support: Array, coefficients: Array) -> Array:
    """The zeros of 1/x + b / (x - y) + conj(b) / (x + y). Far from y, only the formula is stable."""
    outer = jnp.where(coefficients != 0, support, 0).argmax()
    y, b = support[outer], coefficients[outer] / jnp.where(support == 0, coefficients, 0).sum()
    leading = 1 + 2 * b.real
    root = jnp.sqrt((leading - b.imag**2).astype(b.dtype))
    return as_complex(y) * (jnp.stack([root, -root]) - 1j * as_complex(b.imag)) / as_complex(leading)


def _in_pairs(support: Array, original: Array, degree: Array) -> Array:
    """The zeros of a symmetric d, which come in pairs X and -conj(X)."""
    pairs, index = degree // 2, jnp.arange(support.size - 1, dtype=degree.dtype)
    single, *rest = _without_imaginary_zero(support, original, degree)
    support, even = select(degree % 2 == 1, rest, [support, original])
    mirror = jnp.argmax((support[:, None] == -support[None]) & (even != 0)[None], axis=1)

    def peel(coefficients: Array, wanted: Array) -> tuple[Array, Array]:
        zero, sizes = _next_zero(support, coefficients, original, True, wanted)
        # The smaller singular value of the map from the two dropped coefficients to the two residuals.
        dropped = support[jnp.where(support > 0, jnp.abs(sizes - sizes[mirror]), -1).argmax()]
        divided = _divide_out(support, _divide_out(support, coefficients, zero, dropped), -zero.conj(), -dropped)
        divided = jnp.where(divided != 0, divided + divided[mirror].conj(), 0)
        return jnp.where(wanted, divided, coefficients), zero

    last_three, zeros = lax.scan(peel, even, jnp.arange(support.size // 2, dtype=degree.dtype) < pairs - 1)
    paired = jnp.where(index % 2 == 0, zeros[index // 2], -zeros[index // 2].conj())
    paired = jnp.where(index // 2 == pairs - 1, _last_pair(support, last_three)[index % 2], paired)
    return jnp.where(index < 2 * pairs, paired, single)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def denominator_zeros(support: Array, coefficients: Array, degree: Array, symmetric: bool) -> Array:
    """The `degree` zeros of d, then -i as padding. If d is `symmetric`, they come in exact pairs."""
    support, coefficients, degree = varying_like((support, coefficients, degree))
    zeros = _in_pairs(support, coefficients, degree) if symmetric else _one_by_one(support, coefficients)
    return jnp.where(jnp.arange(zeros.size, dtype=degree.dtype) < degree, zeros, -1j)


@denominator_zeros.defjvp
def _zeros_jvp(symmetric: bool, primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    support, coefficients, degree = primals
    zeros = opaque(lambda *arrays: denominator_zeros(*arrays, symmetric), *primals)
    terms, kernel = _terms(support[None], coefficients[None], zeros[:, None])
    change = (tangents[1][None] * kernel + terms * kernel * as_complex(tangents[0])[None]).sum(axis=1)
    exists = jnp.arange(zeros.size, dtype=degree.dtype) < degree
    return zeros, jnp.where(exists, change / jnp.where(exists, (terms * kernel).sum(axis=1), 1), 0)
