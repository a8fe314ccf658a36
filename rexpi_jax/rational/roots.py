"""The zeros of d(x) = Σ b_j / (x - y_j), as a set that reproduces d to rounding.

Each zero is ill-conditioned, so zeros that are found independently do not fit together. These are
found one after another, and each is divided out before the next is sought. Dividing by x - X and
dropping the support point y_k only multiplies each b_j by (y_j - y_k) / (y_j - X). What is left of
d(X) amounts to a change of b_k, which is of rounding size when y_k has the largest term.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arrays import as_complex, squared_modulus, sums
from ..linear.entries import reciprocal, size_of
from ..runtime.meshes import varying_like
from ..runtime.primitives import opaque
from .laguerre import Sums, laguerre, starting_point
from .paired_roots import zeros_in_pairs


def _terms(support: Array, coefficients: Array, x: Array) -> tuple[Array, Array]:
    """b_j / (x - y_j) and 1 / (x - y_j), both 0 where the coefficient is."""
    used = coefficients != 0
    kernel = jnp.where(used, reciprocal(jnp.where(used, x - as_complex(support), 1)), 0)
    return coefficients * kernel, kernel


def _sums(support: Array, coefficients: Array, x: Array) -> Sums:
    terms, kernel = _terms(support, coefficients, x)
    value, fall, bend, k1, k2 = sums(terms, terms * kernel, terms * kernel**2, kernel, kernel**2)
    logs = jnp.log(jnp.where(coefficients != 0, squared_modulus(kernel), 1)).sum()
    return Sums(value, -fall, 2 * bend, size_of(terms).sum(), k1, k2, -logs / 2)


def _one_by_one(support: Array, original: Array) -> Array:
    def peel(coefficients: Array, _: None) -> tuple[Array, Array]:
        used = coefficients != 0
        start = starting_point(support, coefficients, original, used)
        zero = laguerre(partial(_sums, support, coefficients), used.sum() - 1, start)
        terms = _terms(support, coefficients, zero)[0]
        divided = terms * as_complex(support[jnp.abs(terms).argmax()] - support)
        return divided * as_complex(1 / size_of(divided).max()), zero

    return lax.scan(peel, original, length=support.size - 1)[1]


@partial(jax.custom_jvp, nondiff_argnums=(4,))
def denominator_zeros(
    support: Array, coefficients: Array, degree: Array, known: Array | None, symmetric: bool
) -> Array:
    """The `degree` zeros of d, then -i as padding. If d is `symmetric`, they come in exact pairs.

    Zeros that are `known` already only get their derivatives here.
    """
    if known is not None:
        return known
    support, coefficients, degree = varying_like((support, coefficients, degree))
    zeros = zeros_in_pairs(support, coefficients, degree) if symmetric else _one_by_one(support, coefficients)
    return jnp.where(jnp.arange(zeros.size, dtype=degree.dtype) < degree, zeros, -1j)


@denominator_zeros.defjvp
def _zeros_jvp(symmetric: bool, primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    support, coefficients, degree, _ = primals
    zeros = opaque(lambda *arrays: denominator_zeros(*arrays, symmetric), *primals)
    terms, kernel = _terms(support[None], coefficients[None], zeros[:, None])
    change = (tangents[1][None] * kernel + terms * kernel * as_complex(tangents[0])[None]).sum(axis=1)
    exists = jnp.arange(zeros.size, dtype=degree.dtype) < degree
    return zeros, jnp.where(exists, change / jnp.where(exists, (terms * kernel).sum(axis=1), 1), 0)
