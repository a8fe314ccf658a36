"""The class in which users write H as a sum of matrices with amplitudes."""

from collections.abc import Callable
from numbers import Number
from typing import TYPE_CHECKING, Any

import jax
from jax import Array
from jax.typing import ArrayLike

from .foreign import is_linear_operator, unwrapped, without_time
from .wrappers import as_pytree

if TYPE_CHECKING:  # the union names Driven too
    from .annotations import ConstantH


class Driven:
    """H0 + Σ f_k(t) H_k, written `Driven(H0, (H1, f1), (H2, f2), ...)`.

    Args:
        H0: A constant matrix of any kind.
        *terms: Pairs of such a matrix and its amplitude: a number, or a JAX function of one time such as a
            `Sampled`. Amplitudes may depend on traced parameters, and may be complex if the sum is Hermitian or lossy.
            If all are numbers, the sum is a constant H like any other.

    Examples:
        >>> X = np.array([[0, 1], [1, 0]])
        >>> state = rx.evolve(rx.Driven(0 * X, (X, lambda t: 2 * t)), [1, 0], 1.0)
        >>> print(f"{state[0].real:.8f}")  # the pulse has area 1
        0.54030231
    """

    def __init__(self, H0: "ConstantH", *terms: tuple["ConstantH", Callable[[Array], ArrayLike] | ArrayLike]) -> None:
        if isinstance(H0, tuple | list) and len(H0) == 2 and not is_number(H0[0]) and _is_amplitude(H0[1]):
            raise TypeError("Driven takes a constant matrix first. If there is none, write Driven(0 * H1, (H1, f)).")
        for k, term in enumerate(terms, 1):
            if not isinstance(term, tuple | list) or len(term) != 2 or not _is_amplitude(term[1]):
                raise TypeError(
                    f"Term {k} of Driven must be a pair (matrix, function of t) or (matrix, number). For an array of "
                    "samples, write Sampled(times, values), and for a string, a function in jax.numpy."
                )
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


def is_number(value: Any) -> bool:
    return isinstance(value, Number) or (getattr(value, "shape", None) == () and not callable(value))


def _is_amplitude(value: Any) -> bool:
    return is_number(value) or (callable(value) and is_time_dependent(value))


def is_time_dependent(H: Any) -> bool:
    H = without_time(H)
    if isinstance(H, Driven):
        return not H._functions or not all(map(is_number, H._functions))
    # A Qobj and a LinearOperator can be called too, with a state.
    return callable(H) and not hasattr(H, "data_as") and not is_linear_operator(H)


def matrices_of(H: object) -> list[object]:
    return [*H._matrices] if isinstance(H, Driven) else [H]
