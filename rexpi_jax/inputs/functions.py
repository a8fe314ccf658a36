"""Read an H that is given by what it does to a vector: an `Operator`, or SciPy's `LinearOperator`."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..operators.blocks import chirp
from ..operators.matrix_free import MatrixFree
from ..runtime.closures import Closure, capture
from ..runtime.host import call_host
from ..runtime.meshes import example_like, varying_like
from ..runtime.tracing import AnyArray
from .foreign import is_linear_operator, unwrapped
from .wrappers import Operator

_PRODUCTS_PER_PROBE = 32  # once would not do, since an operator may change between two runs of a program
_NO_ADJOINT = (
    "A gradient needs the adjoint of a LinearOperator that is not Hermitian. "
    "Give it an rmatvec, as in LinearOperator(shape, matvec=f, rmatvec=g)."
)
_WRONG_ADJOINT = (
    "A gradient needs the adjoint of a LinearOperator, but its rmatvec is not the conjugate transpose of its matvec. "
    "If g gives the transpose, pass rmatvec=lambda x: g(x.conj()).conj()."
)


def as_matrix_free(H: Operator, v: AnyArray) -> MatrixFree:
    """H as it is now, for states like the block v."""
    functions = [function for function in (H.matvec, H.solve) if function is not None]
    if not functions or not all(map(callable, functions)):
        raise TypeError("An Operator needs a function matvec(x), a function solve(shift, b), or both.")
    vector, shift = example_like(v, 1), example_like(v, 0)
    matvec = None if H.matvec is None else _captured("matvec", H.matvec, v.shape, vector)
    solver = None if H.solve is None else _captured("solve", H.solve, v.shape, shift, vector)
    return MatrixFree(matvec, solver, np.zeros((), np.finfo(v.dtype).dtype), len(v))


def _captured(name: str, function: Callable[..., Any], shape: tuple[int, ...], *examples: Any) -> Closure:
    """`shape` is that of the state."""

    def checked(*arguments: Array) -> Array:
        x, result = arguments[-1], function(*arguments)
        if jnp.shape(result) != x.shape:
            raise ValueError(
                f"The Operator's {name} turned a vector of shape {x.shape} into shape {jnp.shape(result)}."
            )
        return varying_like(jnp.asarray(result, x.dtype), x)

    remedy = (
        f"the Operator's {name}. Write it with jax.numpy, or pass a SciPy matrix or a "
        "scipy.sparse.linalg.LinearOperator itself as H."
    )
    try:
        return capture(checked, *examples, remedy=remedy)
    except (IndexError, TypeError, ValueError) as error:
        if math.prod(shape[1:]) <= 1 or error.__cause__:
            raise
        raise ValueError(
            f"A state of shape {shape} is {shape[1]} columns, and the Operator's {name} failed on one: {error}\n"
            f"{how_to_flatten(shape)}"
        ) from error


def how_to_flatten(shape: tuple[int, ...]) -> str:
    return (
        f"For one state on a grid, pass v.reshape(-1), and write Operator(lambda x: f(x.reshape{shape}).reshape(-1)). "
        f"A state that comes back has its grid again after .reshape{shape}."
    )


@dataclass(frozen=True)
class _HostProduct:
    """The product with a SciPy `LinearOperator`, or with its transpose, as a callback."""

    operator: Any
    transposed: bool
    calls: Iterator[int] = field(default_factory=itertools.count, compare=False)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not self.transposed:
            return self._apply(self.operator.matvec, x.copy())
        if next(self.calls) % _PRODUCTS_PER_PROBE == 0:
            self._probe_adjoint(x.dtype)
        return self._adjoint(np.conj(x))[0].conj()

    def _adjoint(self, x: np.ndarray) -> tuple[np.ndarray, bool]:
        """Also whether it is the operator's own. Otherwise the operator is taken to be Hermitian."""
        try:
            return self._apply(self.operator.rmatvec, x), True
        except NotImplementedError:
            return self._apply(self.operator.matvec, x), False

    def _probe_adjoint(self, dtype: np.dtype) -> None:
        """u† (A† w) = (A u)† w, for two vectors that look random."""
        u, w = (chirp(self.operator.shape[0], dtype, rate, np) for rate in (0.7391, 1.9276))
        pushed = self._apply(self.operator.matvec, u.copy()).astype(complex)
        pulled, is_own = self._adjoint(w.copy())
        eps = max(np.finfo(kind).eps for kind in (dtype, np.dtype(self.operator.dtype)) if kind.kind in "fc")
        allowed = max(100 * eps, 1e-8) if is_own else 1000 * eps  # two routines may each be approximate
        mismatch = abs(np.vdot(u, pulled.astype(complex)) - np.vdot(pushed, w))
        if mismatch > allowed * (np.linalg.norm(pulled.astype(complex)) + np.linalg.norm(pushed)):
            raise TypeError(_WRONG_ADJOINT if is_own else _NO_ADJOINT)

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
