"""What every kind of H offers. States are blocks of columns, of shape (size, columns)."""

from collections.abc import Callable
from functools import partial, wraps
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..linear.fractions import Fractions
from ..linear.iterative import by_columns, iterative_solve
from ..linear.sparse_lu import HostMatrix
from ..runtime.meshes import varying_like
from ..runtime.tracing import AnyArray, Scalar, namespace, with_derivatives_of

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Array])


class SolveCost(NamedTuple):
    """Seconds on a CPU to factor H - shift and to solve with the factors, and the bytes that these take."""

    factor: float
    solve: float
    memory: float = 0.0

    @property
    def once(self) -> float:
        """For a shift that does not come again."""
        return self.factor + self.solve


class DenseFactors(NamedTuple):
    """An LU factorisation, or a stack of them. Only dense ones are kept on the device."""

    triangles: Array
    permutation: Array


class Kind:
    """A square matrix, as a pytree. Its leaves are NumPy arrays wherever they are known on the host."""

    @property
    def size(self) -> int:
        raise NotImplementedError

    def product(self, block: Array) -> Array:
        raise NotImplementedError

    def shifted(self, centre: Scalar) -> Self:
        """H - centre."""
        raise NotImplementedError

    def solve(self, shift: Array, block: Array) -> Array:
        """(H - shift)⁻¹ block, for a shift that does not come again. A solve that fails gives NaN.

        By default it is iterative, and a user's function is transposed only under differentiation.
        """
        plain, fast = (partial(_solve_iteratively, transposable) for transposable in (True, False))
        return with_derivatives_of(plain, fast)(*varying_like((self, shift, block)))

    @property
    def offset(self) -> ArrayLike:
        """A multiple of the identity that `product` adds and takes away again, which leaves its rounding."""
        return 0.0

    @property
    def calls_back(self) -> bool:
        """Whether a product calls the host, which may not take a batch."""
        return False

    def factor(self, shifts: Array, count: Array | None = None) -> DenseFactors | None:
        """What `solve_with` can reuse for each of the first `count` shifts, or None if nothing."""
        return None

    def solve_with(self, factors: DenseFactors | None, shift: Array, block: Array) -> Array:
        """`solve` for a shift that may come again. `factors` is its slice of what `factor` gave, or None."""
        return self.solve(shift, block)

    def solve_for_each(self, shifts: Array, block: Array, factors: DenseFactors | None = None) -> Array:
        """`solve_with` for three shifts, as a stack."""
        return lax.map(lambda pole: self.solve_with(pole[0], pole[1], block), (factors, shifts))

    def cayley(self, shifts: Array, count: Array | None, block: Array, factors: DenseFactors | None = None) -> Array:
        """Π (H - conj σ) / (H - σ) over the first `count` shifts σ, times the block.

        With a `count`, one program serves every degree. With None, it takes all and is differentiable.
        """

        def apply_factor(block: Array, pole: tuple[DenseFactors | None, Array]) -> Array:
            factor, shift = pole
            return block + (shift - shift.conj()) * self.solve_with(factor, shift, block)

        return fold(apply_factor, block, (factors, shifts), count)

    def apply_fractions(self, fractions: Fractions, block: Array) -> Array:
        """(1 + Σ w H / (H - σ)) block, for shifts σ that do not come again."""

        def add_fraction(total: Array, fraction: Fractions) -> Array:
            shift, weight = map(jnp.asarray, fraction)
            return total + weight * (block + shift * self.solve(shift, block))

        return fold(add_fraction, varying_like(block, self, fractions), fractions, None)

    def inner(self, x: Array, y: Array) -> Array:
        """For each column, the inner product in which H is Hermitian."""
        return (x.conj() * (y if self.mass is None else self.mass.product(y))).sum(axis=0)

    def energy(self, block: Array) -> Array:
        """v† H v for each column v."""
        return self.inner(block, self.product(block)).real

    @property
    def mass(self) -> "Kind | None":
        """The mass matrix, if there is one."""
        return None

    @property
    def without_mass(self) -> "Kind":
        return self

    @property
    def is_real(self) -> bool:
        """Whether it is known to be made of real matrices."""
        return isinstance(self.without_mass, Matrix) and all(leaf.dtype.kind != "c" for leaf in jax.tree.leaves(self))

    def norms(self, block: Array) -> Array:
        return column_norms(block, self.mass)

    def host_matrices(self) -> tuple[HostMatrix, HostMatrix | None] | None:
        """A concrete H and its mass as NumPy or SciPy matrices, or None if their entries are not stored."""
        return None

    def dense(self) -> AnyArray:
        raise NotImplementedError

    def gershgorin_bounds(self) -> tuple[float, float] | None:
        """Gershgorin's bounds on the spectrum of a concrete H, if its entries are known."""
        return None

    def product_cost(self, columns: int) -> float:
        """Seconds on a CPU."""
        raise NotImplementedError

    def solve_cost(self, columns: int) -> SolveCost | None:
        """None if the solves are iterative."""
        return None

    def for_products(self) -> "Kind":
        """The same H, laid out for many products."""
        return self

    def for_solves(self, may_call_back: bool) -> "Kind":
        """The same H, laid out for many solves, which may call SciPy back if `may_call_back`."""
        return self

    @property
    def has_product(self) -> bool:
        return True


class Matrix(Kind):
    """A kind whose entries are stored."""

    def host_matrix(self) -> HostMatrix:
        """A concrete H as a NumPy or SciPy matrix, which must not be written to."""
        raise NotImplementedError

    def with_entries(self, matrix: HostMatrix) -> Self:
        """The same kind, for another matrix like that of `host_matrix`."""
        raise NotImplementedError

    def host_matrices(self) -> tuple[HostMatrix, None]:
        return self.host_matrix(), None

    def is_hermitian(self) -> bool:
        """Whether a concrete H equals its conjugate transpose exactly."""
        matrix = self.host_matrix()
        return not (matrix != matrix.conj().T).sum()

    def gershgorin_bounds(self) -> tuple[float, float]:
        return gershgorin_bounds(self.host_matrix())


def _solve_iteratively(transposable: bool, H: Kind, shift: Array, block: Array) -> Array:
    shifted = H.shifted(shift)

    def solve_column(b: Array) -> Array:
        return iterative_solve(lambda x: shifted.product(x[:, None])[:, 0], b, shifted.offset, transposable)

    return by_columns(solve_column, block, in_turn=H.calls_back)


def gershgorin_bounds(matrix: HostMatrix) -> tuple[float, float]:
    diagonal = matrix.diagonal()
    radius = np.ravel(abs(matrix).sum(axis=1, dtype=float)) - abs(diagonal)
    return float((diagonal.real - radius).min()), float((diagonal.real + radius).max())


def typed_alike(method: Method) -> Method:
    """For a method that calls `custom_linear_solve`, whose inputs must all vary over the same axes of a mesh."""
    return cast(Method, wraps(method)(lambda *arguments: method(*varying_like(arguments))))


def fold(function: Callable[[T, Any], T], start: T, items: object, count: Array | None) -> T:
    """`function(value, item)` over the first `count` items in turn, or with None, differentiably over all."""
    if count is None:
        return lax.scan(lambda value, item: (function(value, item), None), start, items)[0]
    return lax.fori_loop(0, count, lambda i, value: function(value, jax.tree.map(lambda x: x[i], items)), start)


def in_dtype_of(value: ArrayLike, block: AnyArray) -> Array:
    """A real or complex value in the dtype of the block."""
    return jnp.asarray(value).astype(block.dtype)


def multiplied(factor: ArrayLike, block: Array) -> Array:
    """factor · block, for arrays of one rank or a number. A real factor is not made complex, which halves the work."""
    factor = jnp.asarray(factor)
    if factor.dtype.kind == "c" or block.dtype.kind != "c":
        return in_dtype_of(factor, block) * block
    factor = factor.astype(block.real.dtype)
    return lax.complex(factor * block.real, factor * block.imag)


def chirp(size: int, dtype: np.dtype, rate: float = 0.7391, xp: ModuleType = jnp) -> Array:
    """exp(i · rate · k²): fixed numbers of modulus 1 that look random, and hold every frequency alike."""
    angles = rate * xp.arange(1, size + 1, dtype=np.finfo(dtype).dtype) ** 2
    return xp.cos(angles).astype(dtype) + 1j * xp.sin(angles).astype(dtype)


def unit_scale(block: Array) -> Array:
    """For each column, a power of two to multiply by, so that no square in its norm underflows or overflows."""
    block = lax.stop_gradient(block)
    largest = jnp.maximum(jnp.abs(block.real), jnp.abs(block.imag)).max(axis=0, keepdims=True)
    info = jnp.finfo(largest.dtype)
    whole, bias = np.dtype(f"int{info.bits}"), info.maxexp - 1
    exponent = lax.bitcast_convert_type(largest, whole) >> info.nmant
    return lax.bitcast_convert_type(jnp.clip(2 * bias - exponent, 2, 2 * bias - 2) << info.nmant, largest.dtype)


def column_norms(block: Array, mass: Kind | None) -> Array:
    """The norm of each column, whatever its size."""
    scale = unit_scale(block)
    unit = block * in_dtype_of(scale, block)
    return jnp.sqrt((unit.conj() * (unit if mass is None else mass.product(unit))).sum(axis=0).real) / scale[0]


def subtracted(array: AnyArray, scalar: Scalar) -> AnyArray:
    """It is complex if either is."""
    dtype = np.result_type(array.dtype, np.complex64) if scalar.dtype.kind == "c" else array.dtype
    return array.astype(dtype, copy=False) - scalar.astype(dtype)


def added_at(shape: int | tuple[int, ...], places: AnyArray | tuple[AnyArray, ...], values: AnyArray) -> AnyArray:
    """An array of this shape with the sum of the values at each place."""
    if namespace(places, values) is jnp:
        return jnp.zeros(shape, values.dtype).at[places].add(values)
    sums = np.zeros(shape, values.dtype)
    np.add.at(sums, places, values)
    return sums
