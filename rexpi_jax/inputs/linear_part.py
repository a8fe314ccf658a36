"""The constant H and the mass of a simulation that another package runs, read once while they are still concrete."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ..operators.kind import Kind
from ..operators.matrix_free import MatrixFree
from ..operators.pencil import PENCIL_PRODUCTS, with_mass
from ..operators.real_skew import is_real_skew
from ..operators.sums import cheapest_layout, laid_out
from ..runtime.tracing import AnyArray, Scalar, is_known
from .annotations import ConstantH
from .convert import as_kind
from .mass import as_mass


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LinearPart:
    """M⁻¹H, laid out for products and for solves. H may be any square matrix."""

    multiplied: Kind
    solved: Kind
    keeps_real: Scalar | bool  # whether -iM⁻¹H is real

    @classmethod
    def of(cls, H: ConstantH, mass: ConstantH | None, block: AnyArray | None, dtype: np.dtype) -> Self:
        """Only a matrix-free one needs the block."""
        energy, inertia = as_kind(H, block, dtype), as_mass(mass, block, dtype)
        may_call_back = is_known(energy, inertia)
        whole = with_mass(energy, inertia, dtype, may_call_back)
        solved: Kind
        if inertia is None and isinstance(energy, MatrixFree):
            solved = energy
        elif inertia is None:
            (solved,) = laid_out([energy], cheapest_layout([energy], PENCIL_PRODUCTS, may_call_back))
        else:
            solved = whole.for_solves(may_call_back)
        keeps_real = is_real_skew(whole, np.zeros(1)) if block is None else _keeps_a_probe_real(whole, block)
        return cls(whole.for_products(), solved, keeps_real if isinstance(keeps_real, jax.Array) else bool(keeps_real))


def _keeps_a_probe_real(H: Kind, block: AnyArray) -> Scalar:
    probe = jnp.asarray(np.random.default_rng(0).standard_normal((len(block), 1)), block.dtype)
    image = 1j * (H.product(probe) if H.has_product else H.solve(jnp.asarray(1j, block.dtype), probe))
    return jnp.abs(image.imag).max() <= np.finfo(block.dtype).eps ** 0.5 * jnp.abs(image.real).max()
