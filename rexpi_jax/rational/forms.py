"""An approximant in terms of its poles: as a product, and as partial fractions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..checks import points_for
from ..kernels.arrays import as_complex, product, sums
from ..kernels.evaluation import barycentric, bounded
from ..kernels.pairwise import swept
from ..linear.entries import reciprocal, scaled, size_of
from ..runtime.arrays import or_one
from ..runtime.batches import Batched, each, each_at
from ..runtime.programs import program
from ..runtime.tracing import namespace, with_derivatives_of
from .roots import denominator_zeros


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ProductForm(Batched):
    """r(z) = constant · Π (z + conj s) / (z - s) over the finite `poles` s.

    The constant is (-1)^n for a best approximant. It is NaN, as are the poles, if they could not be found.
    """

    constant: Array
    poles: Array

    def __call__(self, z: ArrayLike) -> Array:
        return _evaluate_product(self, points_for(self, "z", z, self.poles.dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PartialFractions(Batched):
    """r(z) = constant + Σ residue / (z - pole) over the finite `poles`.

    `rounding_error` estimates what the cancellation in this sum costs on i[-1, 1].
    """

    constant: Array
    residues: Array
    poles: Array
    rounding_error: Array

    def __call__(self, z: ArrayLike) -> Array:
        return _evaluate_sum(self, points_for(self, "z", z, self.poles.dtype))


def _finite(poles: Array) -> tuple[Array, Array]:
    xp = namespace(poles)
    exists = xp.isfinite(poles)
    return exists, xp.where(exists, poles, 1)


def _over_poles(poles: Array, z: Array) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
    """Return the poles in a unit in which no square overflows, that unit, and the function 1 / (z - pole) in it."""
    exists, poles = _finite(poles)
    largest = lax.stop_gradient(or_one(jnp.where(exists, abs(poles), 0).max(initial=0)))
    unit = jnp.ldexp(jnp.ones_like(largest), -jnp.frexp(largest)[1])  # a power of two, which rounds nothing
    point = lax.complex(*bounded(scaled(z, unit)))
    nearness = lax.stop_gradient(1 / (1 + size_of(point)))  # so that no derivative underflows far away

    def kernel(poles: Array, exists: Array) -> Array:
        return scaled(reciprocal(jnp.where(exists, scaled(point - poles, nearness), 1)), nearness)

    return scaled(poles, unit), unit, kernel


def _product_at(form: ProductForm, z: Array) -> Array:
    poles, _, kernel = _over_poles(form.poles, z)

    def of_block(poles: Array, exists: Array) -> Array:
        factors = 1 + scaled(kernel(poles, exists), jnp.where(exists, 2 * poles.real, 0))
        return with_derivatives_of(jnp.prod, product)(factors)  # that of `product` divides by each, and one may be 0

    return form.constant * swept(of_block, jnp.multiply, 1, poles, jnp.isfinite(form.poles))


def _sum_at(form: PartialFractions, z: Array) -> Array:
    poles, unit, kernel = _over_poles(form.poles, z)

    def of_block(poles: Array, exists: Array, residues: Array) -> tuple[Array, ...]:
        terms = jnp.where(exists, residues, 0) * kernel(poles, exists)
        return sums(terms.real, terms.imag)

    parts = swept(of_block, jnp.add, 0, poles, jnp.isfinite(form.poles), scaled(form.residues, unit))
    return form.constant + lax.complex(*parts)


@program
def _evaluate_product(form: ProductForm, z: Array) -> Array:
    return each_at(_product_at, form, z, form.poles.shape[-1])


@program
def _evaluate_sum(form: PartialFractions, z: Array) -> Array:
    return each_at(_sum_at, form, z, form.poles.shape[-1])


def _with_cancellation(support: Array, coefficients: Array, x: Array) -> tuple[Array, Array]:
    """Return r(ix) by its plain sum, which compiles quickly, and the moduli of its terms over that of the sum."""
    kernel = 1 / jnp.where(x == support, jnp.finfo(x.dtype).eps ** 2, x - support)
    d, moduli = sums(scaled(coefficients, kernel), jnp.abs(kernel) * jnp.abs(coefficients))
    return d.conj() / d, moduli / jnp.abs(d)


def _reproduces(form: ProductForm, support: Array, coefficients: Array, x: Array) -> Array:
    """Whether the product matches r at a real x, as closely as either can be evaluated."""
    (exists, poles), (value, of_sum) = _finite(form.poles), _with_cancellation(support, coefficients, x)
    kernel = jnp.where(exists, 1 / (1j * as_complex(x) - poles), 0)
    rounding = jnp.finfo(support.dtype).eps * (support.size * of_sum + jnp.abs(poles * kernel).sum())
    return jnp.abs(form.constant * (1 + scaled(kernel, 2 * poles.real)).prod() - value) <= 1000 * rounding


def product_form(
    support: Array, coefficients: Array, scale: Array, degree: Array, zeros: Array | None, symmetric: bool
) -> ProductForm:
    """The product form of one approximant, from the `zeros` of its denominator if those are known."""
    if symmetric:  # then r(0) = ±1, which has no derivative
        at_zero = _with_cancellation(*lax.stop_gradient((support, coefficients)), jnp.zeros((), support.dtype))[0]
    else:
        at_zero = barycentric(support, coefficients, jnp.zeros((), coefficients.dtype))
    if support.size == 1:
        return ProductForm(at_zero + as_complex(0 * scale), coefficients[:0])
    exists = jnp.arange(support.size - 1, dtype=degree.dtype) < degree
    unscaled = 1j * denominator_zeros(support, coefficients, degree, zeros, symmetric)
    if symmetric:
        constant = (1 - 2 * (degree % 2)).astype(coefficients.dtype)
    else:
        constant = at_zero * jnp.where(exists, -unscaled / unscaled.conj(), 1).prod()

    found = ProductForm(constant, jnp.where(exists, unscaled, jnp.nan))
    between = (support[1:] + support[:-1]) / 2
    if symmetric:  # one side then speaks for the other
        between = between[: support.size // 2]
    matches = jax.vmap(_reproduces, (None, None, None, 0))(*lax.stop_gradient((found, support, coefficients, between)))
    good = matches.all() & jnp.isfinite(scale)

    poles = jnp.where(scale == 0, jnp.inf, unscaled * as_complex(1 / jnp.where(scale == 0, 1, scale)))
    order = jnp.argsort(jnp.where(exists, lax.stop_gradient(poles.imag), jnp.inf))
    constant = jnp.where(jnp.isfinite(poles[0]), constant, at_zero)
    return ProductForm(jnp.where(good, constant, jnp.nan), jnp.where(good & exists, poles, jnp.nan)[order])


def expanded(form: ProductForm) -> PartialFractions:
    """The partial fractions of one product, in NumPy or in JAX."""
    xp, (exists, poles) = namespace(form), _finite(form.poles)
    others, widths = exists[:, None] & exists[None] & ~xp.eye(poles.size, dtype=bool), 2 * as_complex(poles.real)
    factors = xp.where(others, 1 + widths[None] / xp.where(others, poles[:, None] - poles[None], 1), 1)
    residues = xp.where(exists, form.constant * widths * factors.prod(axis=1), 0)
    # The terms are largest where the interval passes a pole. Their errors add up at random, and each
    # residue carries the rounding of its n factors.
    nearest = 1j * as_complex(xp.clip(poles.imag, -1, 1))
    squares = (xp.abs(residues[None] / (nearest[:, None] - poles[None])) ** 2).sum(axis=1)
    count = exists.sum().astype(squares.dtype)
    rounding = (
        np.finfo(squares.dtype).eps * xp.sqrt((1 + squares.max(initial=0)) * (4 + count) / 2) * xp.abs(form.constant)
    )
    residues = xp.where(xp.isnan(form.poles), np.nan, residues)
    return PartialFractions(form.constant, residues, form.poles, rounding)


@program
def partial_fractions(form: ProductForm) -> PartialFractions:
    return each(expanded, form, form.shape, form.poles.shape[-1] ** 2)


def dealt(size: int, stages: int) -> list[np.ndarray]:
    """For each stage, its places among `size` poles that are listed pair by pair. The pairs are dealt in turn,
    so that the poles of a stage lie far apart, and their fractions cancel little."""
    places = np.arange(size)
    return [places[places // 2 % stages == stage] for stage in range(stages)]


def from_outside_in(places: Any, degree: Any) -> Any:
    """The index among the ascending poles of those at these places in a list that goes pair by pair inwards."""
    return namespace(places, degree).where(places % 2 == 0, places // 2, degree - 1 - places // 2)


def _as_stages(form: ProductForm, stages: int) -> list[ProductForm]:
    """One product as a product of shorter ones. The first takes whatever is left of the constant."""
    xp, products = namespace(form), []
    degree = (~xp.isnan(form.poles)).sum().astype(np.int32)
    for places in dealt(form.poles.size, stages):
        places = places.astype(np.int32)
        poles = xp.where(places < degree, form.poles[xp.maximum(from_outside_in(places, degree), 0)], np.nan)
        sign = (1 - 2 * (xp.isfinite(poles).sum() % 2)).astype(poles.dtype)
        products.append(ProductForm(sign + 0 * form.constant, poles[xp.argsort(poles.imag)]))
    rest = math.prod((product.constant for product in products[1:]), start=form.constant)
    return [ProductForm(rest, products[0].poles), *products[1:]]


def expanded_in_stages(form: ProductForm, stages: int) -> tuple[PartialFractions, ...]:
    """The staged fractions of one product, in NumPy or in JAX."""
    return tuple(map(expanded, _as_stages(form, stages)))


@partial(program, static_argnums=1)
def staged_fractions(form: ProductForm, stages: int) -> tuple[PartialFractions, ...]:
    return each(partial(expanded_in_stages, stages=stages), form, form.shape, form.poles.shape[-1] ** 2)
