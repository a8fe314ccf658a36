"""An approximant in terms of its poles: as a product, and as partial fractions."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .. import checks
from ..batches import Batched, each, each_at
from ..hardware import program
from ..kernels.evaluation import barycentric, scaled_terms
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
        return _evaluate_product(self, jnp.asarray(checks.numeric("z", z, "iufc"), self.poles.dtype))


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
        return _evaluate_sum(self, jnp.asarray(checks.numeric("z", z, "iufc"), self.poles.dtype))


def _finite(poles: Array) -> tuple[Array, Array]:
    exists = jnp.isfinite(poles)
    return exists, jnp.where(exists, poles, 1)


def _product_at(form: ProductForm, z: Array) -> Array:
    exists, poles = _finite(form.poles)
    return form.constant * jnp.where(exists, 1 + 2 * poles.real / jnp.where(exists, z - poles, 1), 1).prod()


def _sum_at(form: PartialFractions, z: Array) -> Array:
    exists, poles = _finite(form.poles)
    return form.constant + (jnp.where(exists, form.residues, 0) / jnp.where(exists, z - poles, 1)).sum()


@jax.jit
def _evaluate_product(form: ProductForm, z: Array) -> Array:
    return each_at(_product_at, form, z, form.poles.shape[-1])


@jax.jit
def _evaluate_sum(form: PartialFractions, z: Array) -> Array:
    return each_at(_sum_at, form, z, form.poles.shape[-1])


def _reproduces(form: ProductForm, support: Array, coefficients: Array) -> Array:
    """Whether the product matches r between its support points, as closely as either can be evaluated."""
    between = (support[1:] + support[:-1]) / 2
    mismatch = jnp.abs(_evaluate_product(form, 1j * between) - barycentric(support, coefficients, 1j * between))
    terms = scaled_terms(support, coefficients, between) * coefficients
    of_sum = jnp.abs(terms).sum(axis=1) / jnp.abs(terms.sum(axis=1))
    of_product = jnp.nansum(jnp.abs(form.poles / (1j * between[:, None] - form.poles)), axis=1)
    return jnp.all(mismatch <= 1000 * jnp.finfo(support.dtype).eps * (support.size * of_sum + of_product))


def product_form(support: Array, coefficients: Array, scale: Array, degree: Array, symmetric: bool) -> ProductForm:
    """The product form of one approximant."""
    at_zero = barycentric(support, coefficients, jnp.zeros((), coefficients.dtype))
    if support.size == 1:
        return ProductForm(at_zero + 0 * scale, coefficients[:0])
    exists = jnp.arange(support.size - 1) < degree
    unscaled = 1j * denominator_zeros(support, coefficients, degree, symmetric)
    if symmetric:
        constant = (1 - 2 * (degree % 2)).astype(coefficients.dtype)
    else:
        constant = at_zero * jnp.where(exists, -unscaled / unscaled.conj(), 1).prod()

    found = ProductForm(constant, jnp.where(exists, unscaled, jnp.nan))
    good = _reproduces(*lax.stop_gradient((found, support, coefficients))) & jnp.isfinite(scale)

    poles = jnp.where(scale == 0, jnp.inf, unscaled * (1 / jnp.where(scale == 0, 1, scale)))
    order = jnp.argsort(jnp.where(exists, lax.stop_gradient(poles.imag), jnp.inf))
    constant = jnp.where(jnp.isfinite(poles[0]), constant, at_zero)
    return ProductForm(jnp.where(good, constant, jnp.nan), jnp.where(good & exists, poles, jnp.nan)[order])


def _expand(form: ProductForm) -> PartialFractions:
    exists, poles = _finite(form.poles)
    others = exists[:, None] & exists[None] & ~jnp.eye(poles.size, dtype=bool)
    factors = jnp.where(others, 1 + 2 * poles.real[None] / jnp.where(others, poles[:, None] - poles[None], 1), 1)
    residues = jnp.where(exists, form.constant * 2 * poles.real * factors.prod(axis=1), 0)
    # The terms are largest where the interval passes a pole. Their errors add up at random, and each
    # residue carries the rounding of its n factors.
    nearest = 1j * jnp.clip(poles.imag, -1, 1)
    squares = (jnp.abs(residues[None] / (nearest[:, None] - poles[None])) ** 2).sum(axis=1)
    count = exists.sum().astype(squares.dtype)
    rounding = jnp.finfo(squares.dtype).eps * jnp.sqrt((1 + squares.max(initial=0)) * (4 + count) / 2)
    residues = jnp.where(jnp.isnan(form.poles), jnp.nan, residues)
    return PartialFractions(form.constant, residues, form.poles, lax.stop_gradient(rounding * jnp.abs(form.constant)))


@program
def partial_fractions(form: ProductForm) -> PartialFractions:
    return each(_expand, form, form.shape, form.poles.shape[-1] ** 2)
