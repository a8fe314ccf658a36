"""A rational function of H as a product of a few sums, within each of which the solves are independent."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..operators.blocks import in_dtype_of
from ..runtime.loops import fold
from ..runtime.tracing import AnyArray
from ..shifted.resolvent import Factors, Resolvent, Summed, with_solves_added
from .design import Rational, places


def in_stages(
    rational: Rational,
    solves: Resolvent,
    shifts: Array,
    block: Array,
    factors: Factors,
    weights: dict[int, AnyArray] | None,
) -> Summed:
    """As `Resolvent.cayley_and_sum`, for the shifts i · poles / t."""
    (rows, counts), residues = places(rational.poles.size, rational.stages), rational.residues
    assert residues is not None

    def stage(carry: Summed, items: tuple[Array, Array, Array, Array | None]) -> Summed:
        (block, total), (row, residues, sign, weights) = carry, items
        # A single stage has all the factors, in their order, so they need no copy.
        own_factors = factors if rational.stages == 1 else jax.tree.map(lambda leaf: leaf[row], factors)
        solved = shifts[row, None, None] * jax.vmap(solves.solve, (0, None, 0))(shifts[row], block, own_factors)
        fractions = ((residues / jnp.asarray(rational.poles)[row])[:, None, None] * solved).sum(axis=0)
        return in_dtype_of(sign, block) * block + fractions, with_solves_added(total, weights, solved)

    items = rows, residues.reshape(rows.shape), (-1) ** counts, weights and weights[rows.shape[1]]
    return fold(stage, (block, None if weights is None else lax.stop_gradient(block)), items, None)
