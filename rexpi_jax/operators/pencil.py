"""i M v′ = H v, for a mass matrix M: the matrix M⁻¹H, which is Hermitian in M's inner product."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.dense import cholesky, matmul, substituted
from ..runtime.meshes import varying_like
from ..runtime.tracing import Scalar, pytree, static
from .abstract import AbstractOperator
from .blocks import multiplied, subtracted
from .matrix_free import MatrixFree
from .sums import weighted_sum


class _Solves(Protocol):
    def solve(self, shift: Array, block: Array) -> Array: ...


@pytree
class Pencil(AbstractOperator):
    """M⁻¹H - centre."""

    H: AbstractOperator
    M: AbstractOperator
    centre: Scalar
    mass_solver: Callable[[AbstractOperator], _Solves] | None = (
        static()
    )  # which has laid out M. Only a product needs it.

    @property
    def size(self) -> int:
        return self.H.size

    @property
    def has_product(self) -> bool:
        return self.H.has_product

    def product(self, block: Array) -> Array:
        return self.over_mass(self.H.product(block)) - self.centre.astype(block.dtype) * block

    def over_mass(self, block: Array) -> Array:
        assert self.mass_solver is not None
        return self.mass_solver(self.M).solve(jnp.zeros((), block.dtype), block)

    @property
    def is_shifted_exactly(self) -> bool:
        return False

    @property
    def mass(self) -> AbstractOperator:
        return self.M

    @property
    def without_mass(self) -> AbstractOperator:
        return self.H

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, centre=subtracted(self.centre, -centre))

    def standard_form(self) -> tuple[Array, Array, Array]:
        """Return L† M⁻¹H L⁻†, L† and L⁻†, for M = L L†. L has no derivative, since any L would give the same states."""
        H, mass = self.H.dense(), self.M.dense()
        H, mass = varying_like([jnp.asarray(matrix, np.result_type(H.dtype, mass.dtype)) for matrix in (H, mass)])
        root = cholesky(lax.stop_gradient(mass)).conj().T
        inverse = substituted(root, jnp.eye(len(root), dtype=root.dtype))
        standard, unit = (matmul(inverse.conj().T, matmul(matrix, inverse)) for matrix in (H, mass))
        # The mass is the identity in this basis, but its derivative is not 0.
        return lax.custom_linear_solve(partial(matmul, unit), standard, lambda _, b: b, lambda _, b: b), root, inverse


def scaled(H: AbstractOperator, factor: Array) -> AbstractOperator:
    """factor · H, in the same layout."""
    if isinstance(H, Pencil):
        return replace(H, H=scaled(H.H, factor), centre=multiplied(factor, jnp.asarray(H.centre)))
    return weighted_sum([H], factor[None], adds_entries=not isinstance(H, MatrixFree))


def with_mass(
    H: AbstractOperator,
    mass: AbstractOperator | None,
    dtype: np.dtype,
    mass_solver: Callable[[AbstractOperator], _Solves] | None = None,
) -> AbstractOperator:
    if mass is None:
        return H
    if mass.size != H.size:
        raise ValueError(f"mass is {mass.size} by {mass.size}, but H is {H.size} by {H.size}.")
    return Pencil(H, mass, np.zeros((), dtype), mass_solver)
