"""A rational function of H as a product of a few sums, within each of which the solves are independent."""

import jax
from jax import Array
from jax.typing import ArrayLike

from ..operators.kind import DenseFactors, Kind, fold, in_dtype_of
from ..runtime.tracing import AnyArray
from .design import Rational, places
from .step import Product


def in_stages(
    product: Product, rational: Rational, H: Kind, t: Array, block: Array, factors: DenseFactors | None
) -> Array:
    shifts, (rows, counts) = product.shifts(t), places(rational.poles.size, rational.stages)
    residues = rational.residues
    assert residues is not None

    def summed(block: Array, factors: DenseFactors | None, shifts: Array, residues: AnyArray, sign: ArrayLike) -> Array:
        solved = jax.vmap(H.solve_with, (0, 0, None))(factors, shifts, block)
        fractions = (residues[:, None, None] * solved).sum(axis=0) / in_dtype_of(product.solved_time(t), block)
        return in_dtype_of(sign, block) * block + 1j * fractions

    def stage(block: Array, items: tuple[Array, Array, Array]) -> Array:
        row, residues, sign = items
        return summed(block, jax.tree.map(lambda leaf: leaf[row], factors), shifts[row], residues, sign)

    if rational.stages == 1:
        return summed(block, factors, shifts, residues.ravel(), (-1) ** rational.poles.size)
    return fold(stage, block, (rows, residues, (-1) ** counts), None)
