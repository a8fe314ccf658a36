"""Read an H that is given by what it does to a vector: an `Operator`, or SciPy's `LinearOperator`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..operators.blocks import chirp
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

    try:
        return capture(checked, *examples)
    except UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace the Operator's {name}. Write it with jax.numpy, or pass a SciPy matrix or a "
            "scipy.sparse.linalg.LinearOperator itself as H."
        ) from error
    except (IndexError, TypeError, ValueError) as error:
        if math.prod(shape[1:]) <= 1:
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

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not self.transposed:
            return self._apply(self.operator.matvec, x.copy())
        try:
            return self._apply(self.operator.rmatvec, np.conj(x)).conj()
        except NotImplementedError:
            return self._apply_if_hermitian(np.conj(x)).conj()

    def _apply_if_hermitian(self, x: np.ndarray) -> np.ndarray:
        """A x, if it is A† x too. That is checked by u† (A x) = (A u)† x, for a vector u that looks random."""
        probe = np.asarray(chirp(x.size, x.dtype, xp=np))
        image, probe_image = (self._apply(self.operator.matvec, y.copy()).copy() for y in (x, probe))
        kinds = [kind for kind in (x.dtype, np.dtype(self.operator.dtype)) if kind.kind in "fc"]
        size, eps = abs(x).max(), max(np.finfo(kind).eps for kind in kinds)
        if size > np.finfo(x.dtype).tiny / eps**2:
            unit, unit_image = x.astype(complex) / size, image.astype(complex) / size
            terms = np.linalg.norm(unit_image) + abs(probe_image).max() * np.linalg.norm(unit)
            if abs(np.vdot(probe, unit_image) - np.vdot(probe_image, unit)) > 1000 * eps * terms:
                raise TypeError(
                    "A gradient needs the adjoint of a LinearOperator that is not Hermitian. "
                    "Give it an rmatvec, as in LinearOperator(shape, matvec=f, rmatvec=g)."
                )
        return image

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
