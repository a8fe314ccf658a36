"""The constant H and the mass of a simulation that another package runs, read once while they are still concrete."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..operators.blocks import in_dtype_of
from ..operators.kind import Kind, Matrix
from ..operators.matrix_free import MatrixFree
from ..operators.pencil import with_mass
from ..operators.structure import Structure
from ..runtime.devices import machine_for
from ..runtime.meshes import gathered, running_now
from ..runtime.programs import program
from ..runtime.tracing import AnyArray, Scalar, is_known, is_traced, static
from ..shifted.choice import cheapest_solver, laid_out
from ..shifted.own import OwnSolve
from ..shifted.real_skew import is_real_skew
from ..shifted.resolvent import Resolvent, Reuse, Solver
from ..shifted.with_mass import resolvent_of
from .annotations import ConstantH
from .convert import as_kind
from .mass import as_mass

_KEPT_DENSE = 32  # up to this size a dense matrix keeps its zeros, so that an optimiser can change them


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LinearPart:
    """M⁻¹H, for any square H. Each entry is stored in exactly one leaf, so that an optimiser may update the leaves."""

    H: Kind
    mass: Kind | None
    is_real_skew: Scalar | bool | None  # whether -iM⁻¹H is real, or None if its entries are not stored
    solver: Solver = static()  # for H - σM. It has laid out both.

    @classmethod
    def of(cls, H: ConstantH, mass: ConstantH | None, block: AnyArray | None, dtype: np.dtype) -> Self:
        """Only a matrix-free one needs the block."""
        energy, inertia = as_kind(H, block, dtype), as_mass(mass, block, dtype)
        parts = [energy] if inertia is None else [energy, inertia]
        may_call_back, is_real, whole = is_known(parts), None, with_mass(energy, inertia, dtype)
        if all(isinstance(part, Matrix) for part in parts):
            is_real = is_real_skew(whole, np.zeros(1))
            is_real = is_real if is_traced(is_real) else bool(is_real)
        structure = Structure.of(
            machine_for(energy, inertia), [energy], inertia, keeps_dense=energy.size <= _KEPT_DENSE
        )
        solver = cheapest_solver(structure, Reuse.SOON, may_call_back)
        (energy,), inertia, solver = laid_out([energy], inertia, solver, may_call_back)
        return cls(energy, inertia, is_real, solver)

    def multiplied(self, dtype: np.dtype) -> Kind:
        return with_mass(self.H, self.mass, dtype, self.solver)

    def solved(self, dtype: np.dtype) -> Resolvent:
        """Adaptive steps never repeat their shifts, so factors are kept only briefly."""
        return resolvent_of(self.multiplied(dtype), self.solver, Reuse.SOON)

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
        solved = OwnSolve(lax.stop_gradient(H)).solve(lax.stop_gradient(shift), jnp.asarray(probe))
        return is_real & (_is_imaginary(solved, 2 / 3) | (length == 0))


@program
def _product_is_real(H: Kind, probe: Array) -> Array:
    H = lax.stop_gradient(H)
    is_real = _is_imaginary(H.without_mass.product(probe), 4 / 5)
    return is_real if H.mass is None else is_real & _is_imaginary(1j * H.mass.product(probe), 4 / 5)


def _is_imaginary(image: Array, exponent: float) -> Array:
    """Whether the real part is below eps to this power, times the imaginary part."""
    return jnp.abs(image.real).max() <= float(np.finfo(image.dtype).eps) ** exponent * jnp.abs(image.imag).max()
