"""Weighted sums of matrices of any kinds, as H(t) and a mass matrix need them.

The terms are first brought into one layout, which decides how their sum is solved.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..runtime import costs
from ..runtime.tracing import AnyArray, Scalar, namespace
from .dense import Dense, dense_solve_cost
from .kind import Kind, Matrix, multiplied, subtracted
from .sparse import HostSolved, Sparse, direct_solve_cost
from .tridiagonal import ThreeDiagonals

Layout = Literal["tridiagonal", "dense", "direct", "products", "own"]
"""How a sum is solved. With "products" that is iterative, and "own" is a lone `Operator` with its own solve."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SumOfProducts(Kind):
    """Σ weight · term - centre, solved iteratively."""

    terms: tuple[Kind, ...]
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
    def offset(self) -> ArrayLike:
        return self.centre

    @property
    def calls_back(self) -> bool:
        return any(term.calls_back for term in self.terms)


def as_sparse(H: Kind) -> Sparse:
    """A dense H must be concrete, since its zeros are dropped."""
    if isinstance(H, Sparse):
        return H
    if isinstance(H, Dense):
        rows, columns = np.nonzero(H.matrix)
        return Sparse.of(H.size, rows, columns, H.matrix[rows, columns])
    assert isinstance(H, ThreeDiagonals)
    index, xp = np.arange(H.size - 1, dtype=np.int32), namespace(H.lower, H.upper)
    values = xp.concatenate([H.lower[1:], H.upper[:-1]])
    return Sparse(H.diagonal, np.r_[index + 1, index], np.r_[index, index + 1], values)


def sparsified(H: Kind) -> Kind:
    """A concrete H, made sparse if nearly all of it is 0. Derivatives in those entries would be lost."""
    nearly_empty = isinstance(H, Dense) and H.size >= 128 and np.count_nonzero(H.matrix) <= H.size**2 / 16
    return as_sparse(H) if nearly_empty else H


def _must_stay_dense(H: Kind) -> bool:
    """A dense matrix of JAX may be differentiated in any entry, even in those that are 0."""
    return isinstance(H, Dense) and namespace(H) is not np


def require_products(terms: Sequence[Kind]) -> None:
    if not all(term.has_product for term in terms):
        raise TypeError("An Operator needs a matvec to be combined with another matrix or time.")


def cheapest_layout(terms: Sequence[Kind], products: float, may_call_back: bool, keep_dense: bool = False) -> Layout:
    """For solves with sums of these terms, where an iterative one would take that many `products`."""
    require_products(terms)
    if not all(isinstance(term, Matrix) for term in terms):
        return "products"
    if any(_must_stay_dense(term) or (keep_dense and isinstance(term, Dense)) for term in terms):
        return "dense"
    parts = [as_sparse(term) for term in terms]
    if all(part.stores_three_diagonals() for part in parts):
        return "tridiagonal"
    if any(part.wants_direct for part in parts):
        return "direct"
    size = parts[0].size
    product = sum(min(term.product_cost(1), part.product_cost(1)) for term, part in zip(terms, parts, strict=True))
    seconds: dict[Layout, float] = {
        "dense": dense_solve_cost(size, 1).once,
        "products": costs.ITERATIVE_SOLVE_SET_UP + products * product,
    }
    if may_call_back:
        xp = namespace([part.rows for part in parts])
        rows, columns = xp.concatenate([part.rows for part in parts]), xp.concatenate([part.columns for part in parts])
        seconds["direct"] = costs.HOST_CALL + direct_solve_cost(size, rows, columns, 1).once
    return min(seconds, key=seconds.__getitem__)


def laid_out(terms: Sequence[Kind], layout: Layout) -> list[Kind]:
    """The terms in this layout, or in the nearest one that can hold them."""
    if layout in ("products", "own") or not all(isinstance(term, Matrix) for term in terms):
        return [(sparsified(term) if namespace(term) is np else term).for_products() for term in terms]
    if layout == "dense" or any(map(_must_stay_dense, terms)):
        return [Dense(term.dense()) for term in terms]
    if layout == "tridiagonal":
        return [term if isinstance(term, ThreeDiagonals) else as_sparse(term).three_diagonals() for term in terms]
    return [HostSolved(part.diagonal, part.rows, part.columns, part.values) for part in map(as_sparse, terms)]


def weighted_sum(terms: Sequence[Kind], weights: AnyArray) -> Kind:
    """Of terms that have one layout."""
    xp = namespace(terms, weights)

    def scaled(parts: Sequence[AnyArray]) -> list[AnyArray]:
        dtype = np.result_type(weights.dtype, *(part.dtype for part in parts))
        return [weights[k].astype(dtype) * part.astype(dtype) for k, part in enumerate(parts)]

    def added(*parts: AnyArray) -> AnyArray:
        first, *others = scaled(parts)
        return sum(others, first)

    if (kinds := {type(term) for term in terms}) in ({Dense}, {ThreeDiagonals}):
        return jax.tree.map(added, *terms)
    if kinds == {HostSolved}:
        diagonals, rows, columns, values = zip(*map(jax.tree.leaves, terms), strict=True)
        entries = added(*diagonals), *map(xp.concatenate, (rows, columns, scaled(values)))
        return jax.tree.unflatten(jax.tree.structure(terms[0]), entries)
    return SumOfProducts(tuple(terms), weights, np.zeros((), weights.real.dtype))
