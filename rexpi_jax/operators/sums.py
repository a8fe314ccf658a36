"""Weighted sums of matrices of any kinds, as H(t) and a mass matrix need them."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..linear.ordering import Ordering, ordering
from ..runtime.arrays import xp
from ..runtime.tracing import AnyArray, Scalar, is_traced, namespace, pytree
from .abstract import AbstractOperator, Matrix, are_stored
from .band import Band
from .blocks import multiplied, subtracted
from .dense import Dense
from .layouts import for_products, sparsified
from .sparse import Sparse


@pytree
class SumOfProducts(AbstractOperator):
    """Σ weight · term - centre, whose product is taken term by term."""

    terms: tuple[AbstractOperator, ...]
    weights: AnyArray
    centre: AnyArray

    @property
    def size(self) -> int:
        return self.terms[0].size

    def product(self, block: Array) -> Array:
        images = (multiplied(self.weights[k], term.product(block)) for k, term in enumerate(self.terms))
        return sum(images, multiplied(-self.centre, block))

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, centre=subtracted(self.centre, -centre))

    @property
    def is_shifted_exactly(self) -> bool:
        return False

    @property
    def offset(self) -> ArrayLike:
        return sum(
            (abs(self.weights[k]) * jnp.abs(term.offset) for k, term in enumerate(self.terms)), jnp.abs(self.centre)
        )

    @property
    def has_product(self) -> bool:
        return all(term.has_product for term in self.terms)

    @property
    def calls_back(self) -> bool:
        return any(term.calls_back for term in self.terms)


def has_pattern(H: AbstractOperator) -> bool:
    """Whether its zeros may be dropped. A dense matrix of JAX may be differentiated in any entry, even in those."""
    return isinstance(H, Matrix) and not (isinstance(H, Dense) and namespace(H) is not np)


def as_sparse(H: AbstractOperator) -> Sparse:
    assert isinstance(H, Matrix)
    return H.as_sparse()


def as_dense(terms: Sequence[AbstractOperator]) -> list[AbstractOperator]:
    return [Dense(term.dense()) for term in terms]


def pattern_of(terms: Sequence[AbstractOperator]) -> tuple[AnyArray, AnyArray]:
    """The rows and the columns of all their entries off the diagonal."""
    rows, columns = zip(*((part.rows, part.columns) for part in map(as_sparse, terms)), strict=True)
    return xp.concatenate(rows), xp.concatenate(columns)


def ordering_of(terms: Sequence[AbstractOperator]) -> Ordering | None:
    """Return the order that makes their common band narrowest, or None if their pattern is traced."""
    return None if is_traced(pattern := pattern_of(terms)) else ordering(terms[0].size, *pattern)


def require_products(terms: Sequence[AbstractOperator]) -> None:
    if not all(term.has_product for term in terms):
        raise TypeError("An Operator needs a matvec to be combined with another matrix or time.")


def weighted_sum(terms: Sequence[AbstractOperator], weights: Any, adds_entries: bool) -> AbstractOperator:
    """To have their entries added, the terms must be laid out alike. What is real in all of them stays so."""
    if not adds_entries:
        return SumOfProducts(tuple(terms), weights, np.zeros((), weights.real.dtype))

    def scaled(parts: Sequence[AnyArray]) -> list[AnyArray]:
        pairs = [(weights[k], part) for k, part in enumerate(parts) if part.size]
        dtype = np.result_type(parts[0].real.dtype, *(factor.dtype for pair in pairs for factor in pair))
        return [weight.astype(dtype) * part.astype(dtype) for weight, part in pairs] or [parts[0].real]

    def added(*parts: AnyArray) -> AnyArray:
        return reduce(operator.add, scaled(parts)) if parts[0].dtype.kind in "fc" else parts[0]

    if not isinstance(terms[0], Sparse):
        return jax.tree.map(added, *terms)
    parts = [*map(as_sparse, terms)]
    values, is_direct = scaled([part.values for part in parts]), any(part.wants_direct for part in parts)
    return Sparse(added(*(part.diagonal for part in parts)), *pattern_of(parts), xp.concatenate(values), is_direct)


def sum_of(terms: Sequence[AbstractOperator], weights: Sequence[AnyArray]) -> AbstractOperator:
    """Add matrices of any kinds, as the narrowest kind that holds them all."""
    if not are_stored(terms):
        require_products(terms)
        common = np.result_type(*(weight.dtype for weight in weights))
        factors = xp.stack([weight.astype(common) for weight in weights])
        return weighted_sum(for_products(terms), factors, adds_entries=False)
    terms = [*map(sparsified, terms)]
    if any(isinstance(term, Dense) for term in terms):
        terms = as_dense(terms)
    elif not all(isinstance(term, Band) for term in terms):
        terms = [as_sparse(term).without_zeros for term in terms]
    return weighted_sum(terms, weights, adds_entries=True)
