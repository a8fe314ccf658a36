"""The constant H and the mass of a simulation that another package runs, read once while they are still concrete."""

import operator
from functools import reduce
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..operators.abstract import AbstractOperator, are_stored
from ..operators.blocks import in_dtype_of
from ..operators.matrix_free import MatrixFree
from ..operators.pencil import with_mass
from ..runtime.arrays import eps_of
from ..runtime.devices import machine_for
from ..runtime.loops import surely
from ..runtime.meshes import eagerly
from ..runtime.programs import program
from ..runtime.tracing import AnyArray, inexact_leaves, is_known, is_traced, pytree, static
from ..shifted.choice import prepared, solves_for
from ..shifted.own import OwnSolve
from ..shifted.resolvent import Resolvent, Reuse, Solver
from ..shifted.with_mass import resolvent_of
from .annotations import ConstantH
from .convert import as_operator
from .mass import as_mass

_KEPT_DENSE = 32  # up to this size a dense matrix keeps its zeros, so that an optimiser can change them


@pytree
class LinearPart:
    """M⁻¹H, for any square H. Each entry is stored in exactly one leaf, so that an optimiser may update the leaves."""

    H: AbstractOperator
    mass: AbstractOperator | None
    is_real_skew: Any  # whether -iM⁻¹H is real, or None if its entries are not stored
    solver: Solver = static()  # for H - σM. It has laid out both.

    @classmethod
    def of(cls, H: ConstantH, mass: ConstantH | None, block: AnyArray | None, dtype: np.dtype) -> Self:
        """Only a matrix-free one needs the block."""
        energy, inertia = as_operator(H, block, dtype), as_mass(mass, block, dtype)
        parts = [energy] if inertia is None else [energy, inertia]
        is_real: Any = None
        if are_stored(parts):
            others = [leaf.real for leaf in inexact_leaves(energy).values()]
            others += [leaf.imag for leaf in inexact_leaves(inertia).values()]
            is_real = ~reduce(operator.or_, [(part != 0).any() for part in others])
            is_real = is_real if is_traced(is_real) else bool(is_real)  # which diffrax does not trace
        machine, keeps_dense = machine_for(parts), energy.size <= _KEPT_DENSE
        solver = solves_for([energy], inertia, machine, Reuse.SOON, is_known(parts), keeps_dense).solver
        whole = prepared(energy, inertia, solver, dtype).H
        return cls(whole.without_mass, whole.mass, is_real, solver)

    def multiplied(self, dtype: np.dtype) -> AbstractOperator:
        return with_mass(self.H, self.mass, dtype, self.solver)

    def solved(self, dtype: np.dtype) -> Resolvent:
        """Adaptive steps never repeat their shifts, so factors are kept only briefly."""
        return resolvent_of(self.multiplied(dtype), self.solver, Reuse.SOON)

    def keeps_real(self, block: Array, length: Array | None = None) -> Any:
        """Whether -iM⁻¹H is real.

        A function is tried on a real vector. In a product the largest energies can hide all others, so for a step of
        some `length`, a solve of its own is tried too, in which the small ones show.
        """
        if self.is_real_skew is not None:
            return np.True_ & self.is_real_skew
        probe = np.random.default_rng(0).standard_normal((len(block), 1)).astype(block.dtype)
        H = self.multiplied(block.real.dtype)
        is_real = eagerly(_product_is_real, H, probe) if H.has_product else np.True_
        if surely(~is_real) or length is None or not isinstance(H, MatrixFree) or H.solver is None:
            return is_real
        shift = 1j / in_dtype_of(jnp.where(length == 0, 1, length), block)
        solved = OwnSolve(lax.stop_gradient(H)).solve(lax.stop_gradient(shift), jnp.asarray(probe))
        return is_real & (_is_imaginary(solved, 2 / 3) | (length == 0))


@program
def _product_is_real(H: AbstractOperator, probe: Array) -> Array:
    H = lax.stop_gradient(H)
    is_real = _is_imaginary(H.without_mass.product(probe), 4 / 5)
    return is_real if H.mass is None else is_real & _is_imaginary(1j * H.mass.product(probe), 4 / 5)


def _is_imaginary(image: Array, exponent: float) -> Array:
    """Whether the real part is below eps to this power, times the imaginary part."""
    return jnp.abs(image.real).max() <= eps_of(image) ** exponent * jnp.abs(image.imag).max()
