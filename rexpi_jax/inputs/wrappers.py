"""The three classes in which users wrap a constant H."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .. import checks
from ..runtime.arrays import xp
from ..runtime.tracing import AnyArray, namespace
from .foreign import SparseMatrix, unwrapped


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Tridiagonal:
    """A Hermitian H with three diagonals, which is solved on the device in linear time. `H @ v` is its product.

    Attributes:
        diagonal: The N entries `H[i, i]`. A negative imaginary part is a loss.
        off_diagonal: The N - 1 entries `H[i, i + 1]`, or one number for all. Their conjugates stand below.

    Examples:
        >>> state = rx.evolve(rx.Tridiagonal(np.zeros(2), 1.0), [1, 0], 1.0)
        >>> print(f"{state[0].real:.8f}")  # cos 1
        0.54030231
    """

    diagonal: ArrayLike
    off_diagonal: ArrayLike

    __array_ufunc__ = None  # so that NumPy does not take it for one number in `v @ H`

    def __matmul__(self, v: ArrayLike) -> AnyArray:
        """H v, for a vector or a block of columns. It is JAX's array if H or v holds one."""
        library = namespace(self, v)
        (diagonal, off), v = diagonals_of(self), checks.numeric("v", v, "iufc")
        if v.ndim not in (1, 2) or len(v) != diagonal.size:
            raise ValueError(f"v must be a vector or a block with {diagonal.size} rows, but its shape is {v.shape}.")
        # As it was given, one Python number takes the precision of the arrays.
        with jax.numpy_dtype_promotion("standard"):
            dtype = library.result_type(diagonal, self.off_diagonal if jnp.isscalar(self.off_diagonal) else off, v)
        diagonal, off, block = (
            library.asarray(part, dtype) for part in (diagonal[:, None], off[:, None], v.reshape(len(v), -1))
        )
        above, below = xp.pad(off * block[1:], ((0, 1), (0, 0))), xp.pad(off.conj() * block[:-1], ((1, 0), (0, 0)))
        return (diagonal * block + above + below).reshape(v.shape)


def diagonals_of(H: Tridiagonal) -> tuple[AnyArray, AnyArray]:
    """Checked, and as arrays of N and N - 1 entries."""
    diagonal = checks.finite_on_host("diagonal", H.diagonal, "iufc")
    off = checks.finite_on_host("off_diagonal", H.off_diagonal, "iufc")
    if diagonal.ndim != 1 or not diagonal.size or off.shape not in ((), (diagonal.size - 1,)):
        raise ValueError(
            f"Tridiagonal needs N diagonal and N - 1 off-diagonal entries, "
            f"but the shapes are {diagonal.shape} and {off.shape}."
        )
    return diagonal, xp.broadcast_to(off, (diagonal.size - 1,))


@dataclass(frozen=True, eq=False)
class Operator:
    """A matrix-free H. Both functions take one complex vector, and JAX must be able to trace them.

    Attributes:
        matvec: `matvec(x)` = H x. On its own it is enough.
        solve: `solve(shift, b)` = (H - shift)⁻¹ b, for a complex scalar shift. If `matvec` is
            given too, every solve is checked against it.

    Examples:
        >>> state = rx.evolve(rx.Operator(matvec=lambda x: x[::-1]), [1, 0], 1.0)
        >>> print(f"{state[0].real:.8f}")  # cos 1
        0.54030231
    """

    matvec: Callable[[Array], Array] | None = None
    solve: Callable[[Array, Array], Array] | None = None


def as_pytree(function: Any) -> Any:
    """A function that can be an argument of `jit`."""
    return jax.tree_util.Partial(function) if callable(function) and jax.tree_util.all_leaves([function]) else function


jax.tree_util.register_pytree_node(
    Operator, lambda H: ((as_pytree(H.matvec), as_pytree(H.solve)), None), lambda _, parts: Operator(*parts)
)


@dataclass(frozen=True, eq=False)
class Direct:
    """A sparse H that is to be solved by a direct factorisation, even under a trace.

    Unless it is tridiagonal, SciPy factors it on the host. A banded H needs no such wrapper.

    Attributes:
        matrix: A sparse matrix of SciPy or JAX. Its values may be traced and differentiated.

    Examples:
        >>> from scipy import sparse
        >>> H = rx.Direct(sparse.csr_array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]))
        >>> print(f"{rx.propagator(1.0, (-1, 1))(H, [1, 0, 0])[0].real:.8f}")  # cos 1
        0.54030231
    """

    matrix: SparseMatrix


jax.tree_util.register_pytree_node(Direct, lambda H: ((unwrapped(H.matrix),), None), lambda _, parts: Direct(*parts))
