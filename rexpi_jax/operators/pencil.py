"""i M v′ = H v, for a mass matrix M: the matrix M⁻¹H, which is Hermitian in M's inner product."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.dense import cholesky, solve_triangular
from ..linear.sparse_lu import HostMatrix
from ..runtime import costs
from ..runtime.tracing import AnyArray, Scalar, namespace, static
from .kind import DenseFactors, Kind, Matrix, SolveCost
from .sparse import HostSolved
from .sums import cheapest_layout, laid_out, weighted_sum


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Pencil(Kind):
    """M⁻¹H - centre."""

    H: Kind
    M: Kind
    centre: Scalar
    may_call_back: bool = static(False)  # products may call SciPy back to solve with the mass

    @property
    def size(self) -> int:
        return self.H.size

    @property
    def has_product(self) -> bool:
        return self.H.has_product

    def product(self, block: Array) -> Array:
        solved = self.M.solve_with(None, jnp.zeros((), block.dtype), self.H.product(block))
        return solved - self.centre.astype(block.dtype) * block

    @property
    def mass(self) -> Kind:
        return self.M

    @property
    def without_mass(self) -> Kind:
        return self.H

    def energy(self, block: Array) -> Array:
        return self.H.energy(block) - self.centre * self.inner(block, block).real

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, centre=self.centre + centre)

    def _combined(self, shift: Array) -> Kind:
        """H - (centre + shift) M."""
        total = shift + self.centre.astype(shift.dtype)
        return weighted_sum([self.H, self.M], jnp.where(np.array([True, False]), 1, -total))

    def solve(self, shift: Array, block: Array) -> Array:
        return self._combined(shift).solve(jnp.zeros_like(shift), self.M.product(block))

    def solve_with(self, factors: DenseFactors | None, shift: Array, block: Array) -> Array:
        return self._combined(shift).solve_with(None, jnp.zeros_like(shift), self.M.product(block))

    def product_cost(self, columns: int) -> float:
        mass = self.M.for_solves(self.may_call_back)
        cost = mass.solve_cost(columns)
        if cost is None:
            return self.H.product_cost(columns) + costs.MASS_SOLVE_PRODUCTS * mass.product_cost(columns)
        return (
            self.H.product_cost(columns)
            + cost.solve
            + (costs.HOST_CALL if isinstance(mass, HostSolved) else cost.factor)
        )

    def solve_cost(self, columns: int) -> SolveCost | None:
        shifted = weighted_sum([self.H, self.M], np.ones(2, self.centre.dtype))
        cost = shifted.solve_cost(columns)
        if isinstance(shifted, HostSolved):
            assert cost is not None
            return cost._replace(solve=cost.solve + costs.HOST_CALL + costs.PENCIL_ASSEMBLY_PER_ROW * self.size)
        return cost and SolveCost(0, cost.once)

    def for_products(self) -> Self:
        return replace(self, H=self.H.for_products(), M=self.M.for_solves(self.may_call_back))

    def for_solves(self, may_call_back: bool) -> Self:
        pair = [self.H, self.M]
        H, mass = laid_out(pair, cheapest_layout(pair, costs.ITERATIVE_SOLVE_PRODUCTS, may_call_back))
        return replace(self, H=H, M=mass)

    def host_matrices(self) -> tuple[HostMatrix, HostMatrix] | None:
        if isinstance(self.H, Matrix) and isinstance(self.M, Matrix):
            return self.H.host_matrix(), self.M.host_matrix()
        return None

    def standard_form(self) -> tuple[AnyArray, AnyArray]:
        """L⁻¹ H L⁻† and L†, for M = L L†."""
        H, mass = self.H.dense(), self.M.dense()
        dtype = np.result_type(H.dtype, mass.dtype)
        lower = (np.linalg.cholesky if namespace(mass) is np else cholesky)(mass.astype(dtype))
        half = solve_triangular(lower, H.astype(dtype), lower=True)
        return solve_triangular(lower, half.conj().T, lower=True).conj().T, lower.conj().T


def with_mass(H: Kind, mass: Kind | None, dtype: np.dtype, may_call_back: bool = False) -> Kind:
    if mass is None:
        return H
    if mass.size != H.size:
        raise ValueError(f"mass is {mass.size} by {mass.size}, but H is {H.size} by {H.size}.")
    return Pencil(H, mass, np.zeros((), dtype), may_call_back)
