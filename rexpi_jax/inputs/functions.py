"""Read an H that is given by what it does to a vector: an `Operator`, or SciPy's `LinearOperator`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..operators.matrix_free import MatrixFree
from ..runtime.closures import UNTRACEABLE, Closure, capture
from ..runtime.host import call_host
from ..runtime.meshes import example_like, varying_like
from ..runtime.tracing import AnyArray
from .foreign import is_linear_operator, unwrapped
from .wrappers import Operator


def as_matrix_free(H: Operator, v: AnyArray) -> MatrixFree:
    """H as it is now, for states like the block v."""
    functions = [function for function in (H.matvec, H.solve) if function is not None]
    if not functions or not all(map(callable, functions)):
        raise TypeError("An Operator needs a function matvec(x), a function solve(shift, b), or both.")
    vector, shift = example_like(v, 1), example_like(v, 0)
    matvec = None if H.matvec is None else _captured("matvec", H.matvec, vector)
    solver = None if H.solve is None else _captured("solve", H.solve, shift, vector)
    return MatrixFree(matvec, solver, np.zeros((), np.finfo(v.dtype).dtype), len(v))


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

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = x.copy()
        if self.transposed:
            try:
                return self._apply(self.operator.rmatvec, x.conj()).conj()
            except NotImplementedError:  # taken as Hermitian
                return self._apply(self.operator.matvec, x.conj()).conj()
        return self._apply(self.operator.matvec, x)

    def _apply(self, product: Any, x: np.ndarray) -> np.ndarray:
        if np.dtype(self.operator.dtype).kind == "c":
            return np.asarray(product(x), x.dtype)
        real = np.array(product(x.real.copy()))  # the next product may overwrite its memory
        return np.asarray(real + 1j * product(x.imag.copy()), x.dtype)


def calling_back(operator: Any) -> Operator:
    """SciPy's `LinearOperator`, which runs on the host."""

    def on_host(transposed: bool) -> Callable[[object, Array], Array]:
        return lambda _, x: call_host(_HostProduct(operator, transposed), x)

    # As the "solve" of a linear system, a callback can be differentiated and transposed.
    return Operator(lambda x: lax.custom_linear_solve(lambda y: y, x, on_host(False), on_host(True)))


class Unread(NamedTuple):
    """H and its mass as pytrees, since a function can be read only when the size of the state is known."""

    matrix: Any
    mass: Any

    @classmethod
    def of(cls, H: object, mass: object) -> Self:
        return cls(*(calling_back(part) if is_linear_operator(part) else unwrapped(part) for part in (H, mass)))
