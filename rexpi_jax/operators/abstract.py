"""What every linear operator offers. States are blocks of columns, of shape (size, columns)."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..linear.sparse_lu import HostMatrix
from ..runtime import costs
from ..runtime.machine import Machine
from ..runtime.tracing import AnyArray, Scalar
from .blocks import in_dtype_of, unit_scale

if TYPE_CHECKING:
    from .sparse import Sparse


class AbstractOperator:
    """A square matrix, as a pytree. Its leaves are NumPy arrays wherever they are known on the host."""

    @property
    def size(self) -> int:
        raise NotImplementedError

    def product(self, block: Array) -> Array:
        raise NotImplementedError

    def shifted(self, centre: Scalar) -> Self:
        """H - centre."""
        raise NotImplementedError

    @property
    def offset(self) -> ArrayLike:
        """A multiple of the identity that `product` adds and takes away again, which leaves its rounding."""
        return 0.0

    @property
    def is_shifted_exactly(self) -> bool:
        """Whether `shifted` changes a stored diagonal, so that a large centre leaves no rounding in each product."""
        return True

    @property
    def calls_back(self) -> bool:
        """Whether a product calls the host, which may not take a batch."""
        return False

    def inner(self, x: Array, y: Array) -> Array:
        """For each column, the inner product in which H is Hermitian."""
        return (x.conj() * (y if self.mass is None else self.mass.product(y))).sum(axis=0)

    def energy(self, block: Array) -> Array:
        """v† H v for each column v."""
        return self.inner(block, self.product(block))

    @property
    def mass(self) -> "AbstractOperator | None":
        """The mass matrix, if there is one."""
        return None

    @property
    def without_mass(self) -> "AbstractOperator":
        return self

    @property
    def is_real(self) -> bool:
        """Whether it is known to be made of real matrices."""
        return isinstance(self.without_mass, Matrix) and all(leaf.dtype.kind != "c" for leaf in jax.tree.leaves(self))

    @property
    def is_hermitian_by_type(self) -> bool:
        """Whatever its entries are."""
        return False

    def norms(self, block: Array) -> Array:
        return column_norms(block, self.mass)

    def dense(self) -> AnyArray:
        raise NotImplementedError

    def product_entries(self, columns: int) -> float:
        """The entries that a product with this many columns reads, or as many as would take as long."""
        raise NotImplementedError

    def product_seconds(self, machine: Machine, columns: int) -> float:
        return machine.seconds(costs.CALL + costs.ENTRY * self.product_entries(columns), kernels=1)

    @property
    def has_product(self) -> bool:
        return True


class Matrix(AbstractOperator):
    """An operator whose entries are stored."""

    def host_matrix(self) -> HostMatrix:
        """A concrete H as a NumPy or SciPy matrix, which must not be written to."""
        raise NotImplementedError

    def as_sparse(self) -> "Sparse":
        """A dense H must be concrete, since its zeros are dropped."""
        raise NotImplementedError

    def with_entries(self, matrix: HostMatrix) -> Self:
        """Return the same class, for another matrix like that of `host_matrix`."""
        raise NotImplementedError

    def discs(self) -> tuple[AnyArray, AnyArray]:
        """The centres and the radii of Gershgorin's discs."""
        raise NotImplementedError

    def is_hermitian(self) -> bool:
        """Whether a concrete H equals its conjugate transpose exactly."""
        matrix = self.host_matrix()
        return not (matrix != matrix.conj().T).sum()


def column_norms(block: Array, mass: AbstractOperator | None = None) -> Array:
    """The norm of each column, whatever its size."""
    scale = unit_scale(block)
    unit = block * in_dtype_of(scale, block)
    return jnp.sqrt((unit.conj() * (unit if mass is None else mass.product(unit))).sum(axis=0).real) / scale[0]


def norms_of_each(blocks: Array, mass: AbstractOperator | None = None) -> Array:
    """Return the `column_norms` of a stack of blocks, with no derivative."""
    return jnp.vectorize(partial(column_norms, mass=mass), signature="(n,c)->(c)")(lax.stop_gradient(blocks))


def are_stored(terms: Sequence[AbstractOperator]) -> bool:
    return all(isinstance(term, Matrix) for term in terms)


def total_norm(array: Array) -> Array:
    """Return the 2-norm of all entries, whatever their size."""
    return column_norms(jnp.reshape(array, (-1, 1)))[0]
