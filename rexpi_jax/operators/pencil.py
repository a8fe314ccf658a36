"""i M v′ = H v, for a mass matrix M: the matrix M⁻¹H, which is Hermitian in M's inner product."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.dense import cholesky, solve_triangular
from ..runtime import costs
from ..runtime.tracing import namespace, static
from .kind import Kind, SolveCost
from .sparse import HostSolved
from .sums import cheapest_layout, laid_out, weighted_sum

# The stiffness of a pencil is unknown, so an iterative solve is taken to need this many products.
PENCIL_PRODUCTS = 2000
_MASS_PRODUCTS = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Pencil(Kind):
    """M⁻¹H - centre."""

    H: Kind
    mass: Kind
    centre: Any
    on_host: bool = static(False)  # products may call SciPy back to solve with the mass

    @property
    def size(self) -> int:
        return self.H.size

    @property
    def has_product(self) -> bool:
        return self.H.has_product

    def product(self, block: Array) -> Array:
        solved = self.mass.solve_with(None, jnp.zeros((), block.dtype), self.H.product(block))
        return solved - self.centre.astype(block.dtype) * block

    @property
    def metric(self) -> Kind:
        return self.mass

    @property
    def without_mass(self) -> Kind:
        return self.H

    def energy(self, block: Array) -> Array:
        return self.H.energy(block) - self.centre * self.inner(block, block).real

    def minus(self, centre: Any) -> Self:
        return replace(self, centre=self.centre + centre)

    def _shifted(self, shift: Array) -> Kind:
        return weighted_sum(
            [self.H, self.mass], jnp.stack([jnp.ones_like(shift), -shift - self.centre.astype(shift.dtype)])
        )

    def solve(self, shift: Array, block: Array) -> Array:
        return self._shifted(shift).solve(jnp.zeros_like(shift), self.mass.product(block))

    def solve_with(self, factors: None, shift: Array, block: Array) -> Array:
        return self._shifted(shift).solve_with(None, jnp.zeros_like(shift), self.mass.product(block))

    def product_cost(self, columns: int) -> float:
        mass = self.mass.for_solves(self.on_host)
        cost = mass.solve_cost(columns)
        if cost is None:
            return self.H.product_cost(columns) + _MASS_PRODUCTS * mass.product_cost(columns)
        return (
            self.H.product_cost(columns)
            + cost.solve
            + (costs.HOST_CALL if isinstance(mass, HostSolved) else cost.factor)
        )

    def solve_cost(self, columns: int) -> SolveCost | None:
        shifted = weighted_sum([self.H, self.mass], np.ones(2, self.centre.dtype))
        cost = shifted.solve_cost(columns)
        if isinstance(shifted, HostSolved):
            assert cost is not None
            return cost._replace(solve=cost.solve + costs.HOST_CALL + costs.PENCIL_ASSEMBLY_PER_ROW * self.size)
        return cost and SolveCost(0, cost.once)

    def for_products(self) -> Self:
        return replace(self, H=self.H.for_products(), mass=self.mass.for_solves(self.on_host))

    def for_solves(self, on_host: bool) -> Self:
        pair = [self.H, self.mass]
        H, mass = laid_out(pair, cheapest_layout(pair, PENCIL_PRODUCTS, on_host))
        return replace(self, H=H, mass=mass)

    def host_matrices(self) -> tuple[Any, Any] | None:
        pair = self.H.host_matrices(), self.mass.host_matrices()
        return None if pair[0] is None or pair[1] is None else (pair[0][0], pair[1][0])

    def standard_form(self) -> tuple[Any, Any]:
        """L⁻¹ H L⁻† and L†, for M = L L†."""
        H, mass = self.H.dense(), self.mass.dense()
        dtype = np.result_type(H.dtype, mass.dtype)
        lower = (np.linalg.cholesky if namespace(mass) is np else cholesky)(mass.astype(dtype))
        half = solve_triangular(lower, H.astype(dtype), lower=True)
        return solve_triangular(lower, half.conj().T, lower=True).conj().T, lower.conj().T


def with_mass(H: Kind, mass: Kind | None, dtype: np.dtype, on_host: bool = False) -> Kind:
    if mass is None:
        return H
    if mass.size != H.size:
        raise ValueError(f"mass is {mass.size} by {mass.size}, but H is {H.size} by {H.size}.")
    return Pencil(H, mass, np.zeros((), dtype), on_host)
