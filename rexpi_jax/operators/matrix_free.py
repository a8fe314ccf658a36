"""An H that is known only by what it does to a vector."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linear.iterative import by_columns, iterative_solve, nan_unless_solved
from ..runtime.closures import UNTRACEABLE, Closure, capture
from ..runtime.meshes import example_like, varying_like
from ..runtime.tracing import static
from .kind import Kind, SolveCost, like, typed_alike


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MatrixFree(Kind):
    """An `Operator` as it was when it was passed, less a multiple of the identity."""

    matvec: Closure | None
    solver: Closure | None
    centre: Any
    rows: int = static()

    @classmethod
    def of(cls, H: Operator, v: Any) -> Self:
        """For states like the block v."""
        vector, shift = example_like(v, 1), example_like(v, 0)
        matvec = H.matvec and _captured("matvec", H.matvec, vector)
        solver = H.solve and _captured("solve", H.solve, shift, vector)
        return cls(matvec, solver, np.zeros((), np.finfo(v.dtype).dtype), len(v))

    @property
    def size(self) -> int:
        return self.rows

    @property
    def has_product(self) -> bool:
        return self.matvec is not None

    def product(self, block: Array) -> Array:
        assert self.matvec is not None
        return by_columns(self.matvec, block) - like(self.centre, block) * block

    def minus(self, centre: Any) -> Self:
        return replace(self, centre=self.centre + centre)

    @typed_alike
    def solve(self, shift: Array, block: Array) -> Array:
        total = like(self.centre, block) + shift

        def shifted(x: Array) -> Array:
            assert self.matvec is not None
            return self.matvec(x) - total * x

        def solve_column(b: Array) -> Array:
            if self.solver is None:
                return iterative_solve(shifted, b, self.centre)
            x = self.solver(total, b)
            # A user's solver may stop short of rounding, but not by much.
            return x if self.matvec is None else nan_unless_solved(shifted, x, b, 1e4, self.centre)

        return by_columns(solve_column, block)

    def dense(self) -> Array:
        return _dense(self)

    def product_cost(self, columns: int) -> float:
        assert self.matvec is not None
        return _guessed_cost(self.matvec, self.size, 2e-9) * columns

    def solve_cost(self, columns: int) -> SolveCost | None:
        if self.solver is None:
            return None
        return SolveCost(0, (4e-8 * self.size + _guessed_cost(self.solver, self.size, 4e-9)) * columns)


@jax.jit
def _dense(H: MatrixFree) -> Array:
    return H.product(jnp.eye(H.size, dtype=np.result_type(H.centre.dtype, np.complex64)))


def _guessed_cost(function: Closure, size: int, per_operation: float) -> float:
    """A function reads each of its numbers, and each operation passes over a vector."""
    numbers = sum(constant.size for constant in function.constants)
    return 3e-6 + 4e-4 * function.calls_back + 1e-9 * numbers + per_operation * size * function.operations


def _captured(name: str, function: Callable[..., Any], *examples: Any) -> Closure:
    def checked(*arguments: Array) -> Array:
        x, result = arguments[-1], function(*arguments)
        if jnp.shape(result) != x.shape:
            raise ValueError(
                f"The Operator's {name} turned a vector of shape {x.shape} into shape {jnp.shape(result)}."
            )
        return varying_like(jnp.asarray(result, x.dtype), x)

    try:
        return capture(checked, *examples)
    except UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace the Operator's {name}. Write it with jax.numpy, or pass a SciPy matrix or a "
            "scipy.sparse.linalg.LinearOperator itself as H."
        ) from error


@dataclass(frozen=True)
class _HostProduct:
    """The product with a SciPy `LinearOperator`, or with its transpose, as a callback."""

    operator: Any
    transposed: bool

    def __call__(self, x: Any) -> np.ndarray:
        x = np.array(x)
        if self.transposed:
            try:
                return self._apply(self.operator.rmatvec, x.conj()).conj()
            except NotImplementedError:  # taken as Hermitian
                return self._apply(self.operator.matvec, x.conj()).conj()
        return self._apply(self.operator.matvec, x)

    def _apply(self, product: Any, x: np.ndarray) -> np.ndarray:
        if np.dtype(self.operator.dtype).kind == "c":
            return np.asarray(product(x), x.dtype)
        return np.asarray(product(x.real.copy()) + 1j * product(x.imag.copy()), x.dtype)


def calling_back(operator: Any) -> Operator:
    """SciPy's `LinearOperator`, which runs on the host."""

    def on_host(transposed: bool) -> Any:
        product = _HostProduct(operator, transposed)
        return lambda _, x: varying_like(
            jax.pure_callback(product, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"), x
        )

    # As the "solve" of a linear system, a callback can be differentiated and transposed.
    return Operator(lambda x: lax.custom_linear_solve(lambda y: y, x, on_host(False), on_host(True)))
