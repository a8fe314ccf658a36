"""A rational function of H as a product of a few sums, within each of which the solves are independent."""

import jax
from jax import Array
from jax.typing import ArrayLike

from ..operators.blocks import in_dtype_of
from ..runtime.loops import fold
from ..runtime.tracing import AnyArray
from ..shifted.resolvent import Factors, Resolvent
from .design import Rational, places
from .step import Product


def in_stages(
    product: Product, rational: Rational, solves: Resolvent, t: Array, block: Array, factors: Factors
) -> Array:
    shifts, (rows, counts) = product.shifts(t), places(rational.poles.size, rational.stages)
    residues = rational.residues
    assert residues is not None

    def summed(block: Array, factors: Factors, shifts: Array, residues: AnyArray, sign: ArrayLike) -> Array:
        solved = jax.vmap(solves.solve, (0, None, 0))(shifts, block, factors)
        fractions = (residues[:, None, None] * solved).sum(axis=0) / in_dtype_of(product.solved_time(t), block)
        return in_dtype_of(sign, block) * block + 1j * fractions

    def stage(block: Array, items: tuple[Array, Array, Array]) -> Array:
        row, residues, sign = items
        return summed(block, jax.tree.map(lambda leaf: leaf[row], factors), shifts[row], residues, sign)

    if rational.stages == 1:
        return summed(block, factors, shifts, residues.ravel(), (-1) ** rational.poles.size)
    return fold(stage, block, (rows, residues, (-1) ** counts), None)
