"""The constant H and the mass of a simulation that another package runs, read once while they are still concrete."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..operators.kind import Kind, Matrix, in_dtype_of
from ..operators.matrix_free import MatrixFree
from ..operators.pencil import with_mass
from ..operators.real_skew import is_real_skew
from ..operators.sparse import HostSolved
from ..operators.sums import Layout, cheapest_layout, laid_out
from ..runtime import costs
from ..runtime.meshes import gathered, running_now
from ..runtime.programs import program
from ..runtime.tracing import AnyArray, Scalar, is_known, is_traced, static
from .annotations import ConstantH
from .convert import as_kind
from .mass import as_mass

_KEPT_DENSE = 32  # up to this size a dense matrix keeps its zeros, so that an optimiser can change them


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LinearPart:
    """M⁻¹H, for any square H. Each entry is stored in exactly one leaf, so that an optimiser may update the leaves."""

    H: Kind  # in the layout
    mass: Kind | None  # laid out for its own solves
    is_real_skew: Scalar | bool | None  # whether -iM⁻¹H is real, or None if its entries are not stored
    layout: Layout = static()  # for solves with H - σM

    @classmethod
    def of(cls, H: ConstantH, mass: ConstantH | None, block: AnyArray | None, dtype: np.dtype) -> Self:
        """Only a matrix-free one needs the block."""
        energy, inertia = as_kind(H, block, dtype), as_mass(mass, block, dtype)
        parts = [energy] if inertia is None else [energy, inertia]
        may_call_back, is_real = is_known(parts), None
        whole = with_mass(energy, inertia, dtype)
        layout: Layout = "own"
        if inertia is not None or not isinstance(energy, MatrixFree):
            layout = cheapest_layout(
                parts, costs.ITERATIVE_SOLVE_PRODUCTS, may_call_back, keep_dense=energy.size <= _KEPT_DENSE
            )
        if all(isinstance(part, Matrix) for part in parts):
            is_real = is_real_skew(whole, np.zeros(1))
            is_real = is_real if is_traced(is_real) else bool(is_real)
        inertia = None if inertia is None else inertia.for_solves(may_call_back)
        return cls(laid_out([energy], layout)[0], inertia, is_real, layout)

    def multiplied(self, dtype: np.dtype) -> Kind:
        return with_mass(self.H, self.mass, dtype)

    def solved(self, dtype: np.dtype) -> Kind:
        """Adaptive steps never repeat their shifts, so factors are kept only briefly."""
        H = replace(self.H, keeps_briefly=True) if isinstance(self.H, HostSolved) else self.H
        return H if self.mass is None else with_mass(H, laid_out([self.mass], self.layout)[0], dtype)

    def keeps_real(self, block: Array, length: Array | None = None) -> Scalar | bool:
        """Whether -iM⁻¹H is real. It is a bool if that is known now.

        A function is tried on a real vector. In a product the largest energies can hide all others, so for a step of
        some `length`, a solve of its own is tried too, in which the small ones show.
        """
        if self.is_real_skew is not None:
            return self.is_real_skew
        probe = np.random.default_rng(0).standard_normal((len(block), 1)).astype(block.dtype)
        H = self.multiplied(block.real.dtype)
        is_real: Array | bool = True
        if H.has_product and is_traced(H):
            is_real = _product_is_real(H, probe)
        elif H.has_product:
            with running_now(H) as (concrete,):
                is_real = bool(gathered(_product_is_real(concrete, probe)))
        if is_real is False or length is None or not isinstance(H, MatrixFree) or H.solver is None:
            return is_real
        shift = 1j / in_dtype_of(jnp.where(length == 0, 1, length), block)
        solved = lax.stop_gradient(H).solve(lax.stop_gradient(shift), jnp.asarray(probe))
        return is_real & (_is_imaginary(solved, 2 / 3) | (length == 0))


@program
def _product_is_real(H: Kind, probe: Array) -> Array:
    H = lax.stop_gradient(H)
    is_real = _is_imaginary(H.without_mass.product(probe), 4 / 5)
    return is_real if H.mass is None else is_real & _is_imaginary(1j * H.mass.product(probe), 4 / 5)


def _is_imaginary(image: Array, exponent: float) -> Array:
    """Whether the real part is below eps to this power, times the imaginary part."""
    return jnp.abs(image.real).max() <= float(np.finfo(image.dtype).eps) ** exponent * jnp.abs(image.imag).max()
