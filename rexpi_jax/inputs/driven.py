"""Read an H that depends on time: a `Driven`, a `TimeQArray`, or any function of t."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..operators.kind import Kind
from ..operators.time_dependent import Function, Generator, Terms
from ..operators.tridiagonal import ThreeDiagonals
from ..runtime.closures import UNTRACEABLE, Closure, capture
from .convert import as_kind
from .foreign import is_linear_operator, unwrapped
from .wrappers import as_pytree

if TYPE_CHECKING:  # the union names Driven too
    from .annotations import ConstantH


class Driven:
    """H0 + Σ f_k(t) H_k, written `Driven(H0, (H1, f1), (H2, f2), ...)`.

    Args:
        H0: A constant matrix of any kind.
        *terms: Pairs of such a matrix and a JAX function of one time. The functions may close over traced
            parameters, and may be complex if the sum is Hermitian.

    Examples:
        >>> X = np.array([[0, 1], [1, 0]])
        >>> state = rx.evolve(rx.Driven(0 * X, (X, lambda t: 2 * t)), [1, 0], 1.0)
        >>> print(f"{state[0].real:.8f}")  # the pulse has area 1
        0.54030231
    """

    def __init__(self, H0: "ConstantH", *terms: tuple["ConstantH", Callable[[Array], ArrayLike]]) -> None:
        for k, term in enumerate(terms, 1):
            if not isinstance(term, tuple | list) or len(term) != 2 or not is_time_dependent(term[1]):
                raise TypeError(f"Term {k} of Driven must be a pair (matrix, function of t).")
        self._matrices = [H0, *(matrix for matrix, _ in terms)]
        self._functions = [function for _, function in terms]

    def __repr__(self) -> str:
        return f"Driven(H0 and {len(self._functions)} driven terms)"


def _rebuilt(_: None, parts: tuple[Any, Any]) -> Driven:
    H = object.__new__(Driven)
    H._matrices, H._functions = parts
    return H


jax.tree_util.register_pytree_node(
    Driven, lambda H: (([*map(unwrapped, H._matrices)], [*map(as_pytree, H._functions)]), None), _rebuilt
)


def is_time_dependent(H: Any) -> bool:
    # A Qobj and a LinearOperator can be called too, with a state.
    return isinstance(H, Driven) or (callable(H) and not hasattr(H, "data_as") and not is_linear_operator(H))


def matrices_of(H: object) -> list[object]:
    return [*H._matrices] if isinstance(H, Driven) else [H]


def declared_breaks(H: Any) -> Any:
    """The jumps that a `TimeQArray` knows of."""
    return getattr(H, "discontinuity_ts", ())


def as_generator(H: Any, v: Any, dtype: np.dtype, mass: Kind | None) -> Generator:
    """Any H, constant or not, to act on the state v."""
    if not is_time_dependent(H):
        return Terms([as_kind(H, v, dtype)], None, mass)
    if isinstance(H, Driven):
        matrices, functions = H._matrices[1:], H._functions
        first = as_kind(H._matrices[0], v, dtype, "H0")
    elif (terms := _dynamiqs_terms(H)) is not None:
        matrices, functions = [term.qarray for term in terms], [term.prefactor for term in terms]
        first = _zero(len(v), dtype)
    else:
        return Function(_captured("H(t)", lambda t: as_kind(H(t), v, dtype, "H(t)"), dtype), mass)

    def amplitudes(t: Array) -> Array:
        values = [jnp.asarray(function(t)) for function in functions]
        for k, value in enumerate(values, 1):
            if value.ndim:
                raise ValueError(f"Function {k} of H must give one number, but its result has shape {value.shape}.")
        is_complex = any(value.dtype.kind == "c" for value in values)
        return jnp.stack([value.astype(v.dtype if is_complex else dtype) for value in values])

    others = [as_kind(matrix, v, dtype, f"H{k}") for k, matrix in enumerate(matrices, 1)]
    return Terms([first, *others], _captured("a function in H", amplitudes, dtype) if others else None, mass)


def _zero(size: int, dtype: np.dtype) -> Kind:
    return ThreeDiagonals(*np.zeros((3, size), dtype))


def _dynamiqs_terms(H: Any) -> list[Any] | None:
    """The terms of a `TimeQArray`, if each is a constant matrix times an amplitude."""
    if hasattr(H, "timeqarrays") and (H.tstart is not None or H.tend is not None):
        return None
    terms = getattr(H, "timeqarrays", [H])
    return terms if all(hasattr(term, "qarray") and hasattr(term, "prefactor") for term in terms) else None


def _captured(name: str, function: Callable[[Array], Any], dtype: np.dtype) -> Closure:
    try:
        return capture(function, jax.ShapeDtypeStruct((), dtype))
    except UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy in place of NumPy or math, and with jnp.where in place "
            "of if, so that it has one structure at all times. For a QobjEvo, use Driven(H0, (H1, f1), ...)."
        ) from error
