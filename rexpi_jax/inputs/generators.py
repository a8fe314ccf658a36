"""Read an H that depends on time: a `Driven`, another library's form of one, or any function of t."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from numbers import Number
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..operators.abstract import AbstractOperator
from ..operators.band import zero_matrix
from ..operators.time_dependent import Function, Generator, Terms
from ..runtime.closures import Closure, capture
from ..runtime.meshes import on_host
from ..runtime.tracing import AnyArray, unless_traced
from .convert import as_operator
from .driven import Driven, is_number, is_time_dependent
from .foreign import is_quspin
from .sampled import Sampled, as_amplitude, breaks_of


def in_our_terms(H: Any) -> Any:
    """A `Driven` for QuTiP's list or QuSpin's `hamiltonian`, and anything else as it is."""
    if is_quspin(H) and H.dynamic:
        return Driven(H.static, *((matrix, f) for f, matrix in H.dynamic.items()))
    if not isinstance(H, list | tuple) or not any(_is_pair(term) or hasattr(term, "data_as") for term in H):
        return H
    if _is_pair(H):
        H = [H]
    H = [term[1] * term[0] if _is_pair(term) and isinstance(term[1], Number) else term for term in H]
    constants = [term for term in H if not _is_pair(term)]
    pairs = [(matrix, _of_time_alone(coefficient)) for matrix, coefficient in filter(_is_pair, H)]
    if not pairs:
        return sum(constants[1:], constants[0])
    first, *others = constants or [None]
    return Driven(first, *pairs, *((matrix, 1.0) for matrix in others))


def _is_pair(term: Any) -> bool:
    """Whether this is a matrix and its coefficient, rather than a row of numbers or two matrices."""

    def is_matrix(value: Any) -> bool:
        return len(getattr(value, "shape", ())) == 2

    if not isinstance(term, list | tuple) or len(term) != 2 or _is_pair(term[0]):
        return False
    return is_time_dependent(term[1]) or (is_matrix(term[0]) and not is_matrix(term[1]) and not _is_pair(term[1]))


class _MissingArgument(TypeError, KeyError):
    """It is a `KeyError` too, for a coefficient that falls back on a default."""

    __str__ = TypeError.__str__


class _NoArguments(dict):
    """Stands in for QuTiP's `args`, which `evolve` does not take."""

    def __missing__(self, key: object) -> NoReturn:
        raise _MissingArgument(
            f"A coefficient of H reads args[{key!r}], but evolve takes no args. "
            f"Write [H1, lambda t: f(t, {{{key!r}: value}})] in place of [H1, f]."
        )


def _of_time_alone(coefficient: Any) -> Any:
    """A function in QuTiP's list may take `args` or keywords too."""
    if not inspect.isfunction(coefficient):
        return coefficient
    others = list(inspect.signature(coefficient).parameters.values())[1:]
    named = [other for other in others if other.kind not in (other.VAR_POSITIONAL, other.VAR_KEYWORD)]
    if [other.name for other in named] == ["args"]:
        return lambda t: coefficient(t, _NoArguments())
    if missing := [f"{other.name}=..." for other in named if other.default is other.empty]:
        raise TypeError(
            "A coefficient of H takes more than the time, but evolve takes no args. "
            f"Write [H1, lambda t: f(t, {', '.join(missing)})] in place of [H1, f]."
        )
    return coefficient


def declared_breaks(H: Any) -> list[AnyArray]:
    """The concrete times of each `Sampled` that is an amplitude itself, or the jumps that a `TimeQArray` knows of.

    Any other `Sampled` is found by its mark. That takes a program of its own, which these do without.
    """
    if isinstance(H, Driven):
        return [breaks_of(function) for function in H._functions if isinstance(function, Sampled)]
    if not hasattr(type(H), "discontinuity_ts"):
        return []
    # Terms that share their times list them once, since a derivative would not know which is which.
    terms = _dynamiqs_terms(H) or [H]
    by_times = {(id(getattr(term, "times", term)), id(term.tstart), id(term.tend)): term for term in terms}
    with unless_traced(H):
        return [on_host(term.discontinuity_ts).ravel() for term in by_times.values()]


def is_made_of_samples(H: Any) -> bool:
    """Whether no function of the user's reads the time."""
    return isinstance(H, Driven) and all(isinstance(part, Sampled) or is_number(part) for part in H._functions)


def as_generator(H: Any, v: Any, dtype: np.dtype, mass: AbstractOperator | None, origin: float = 0.0) -> Generator:
    """An H that depends on time, to act on the state v. One that is made of samples may count time from any origin."""
    if isinstance(H, Driven):
        matrices = H._matrices[1:]
        pairs = [_with_order(amplitude, origin) for amplitude in H._functions]
        functions, orders = tuple(function for function, _ in pairs), tuple(order for _, order in pairs)
        first = zero_matrix(len(v), dtype) if H._matrices[0] is None else as_operator(H._matrices[0], v, dtype, "H0")
    elif (terms := _dynamiqs_terms(H)) is not None:
        matrices, functions = [term.qarray for term in terms], tuple(term.prefactor for term in terms)
        first, orders = zero_matrix(len(v), dtype), (None,) * len(terms)
    else:
        return Function([], _matrix_function(H, v, dtype), mass, orders=(None,))

    def amplitudes(t: Array) -> Array:
        values = [jnp.asarray(function(t)) for function in functions]
        for k, value in enumerate(values, 1):
            if value.ndim:
                raise ValueError(f"Function {k} of H must give one number, but its result has shape {value.shape}.")
        is_complex = any(value.dtype.kind == "c" for value in values)
        return jnp.stack([value.astype(v.dtype if is_complex else dtype) for value in values])

    others = [as_operator(matrix, v, dtype, f"H{k}") for k, matrix in enumerate(matrices, 1)]
    return Terms(
        [first, *others], _captured("a function in H", amplitudes, dtype) if others else None, mass, orders=orders
    )


def _matrix_function(H: Callable[[Array], Any], v: AnyArray, dtype: np.dtype) -> Closure:
    try:
        return _captured("H(t)", lambda t: as_operator(H(t), v, dtype, "H(t)"), dtype)
    except (IndexError, TypeError, ValueError) as error:
        if not _maps_vectors(H, v):
            raise
        raise TypeError(
            f"H is a function, so it is called with a time, and must give a matrix: {error}\n"
            "If it is the product with a vector, pass Operator(matvec)."
        ) from error


def _maps_vectors(function: Callable[[Array], Any], v: AnyArray) -> bool:
    with suppress(Exception):
        return jax.eval_shape(function, jax.ShapeDtypeStruct(v.shape[:1], v.dtype)).shape == v.shape[:1]
    return False


def _with_order(amplitude: Any, origin: float) -> tuple[Any, int | None]:
    """As a function of time, and its order as a polynomial between the breaks, if it is one."""
    if isinstance(amplitude, Sampled):
        return as_amplitude(amplitude, origin), amplitude._order
    return (lambda t: amplitude, 0) if is_number(amplitude) else (amplitude, None)


def _dynamiqs_terms(H: Any) -> list[Any] | None:
    """The terms of a `TimeQArray`, if each is a constant matrix times an amplitude."""
    if hasattr(H, "timeqarrays") and (H.tstart is not None or H.tend is not None):
        return None
    terms = getattr(H, "timeqarrays", [H])
    return terms if all(hasattr(term, "qarray") and hasattr(term, "prefactor") for term in terms) else None


def _captured(name: str, function: Callable[[Array], Any], dtype: np.dtype) -> Closure:
    remedy = (
        f"{name}. Write it with jax.numpy in place of NumPy or math, and with jnp.where in place "
        "of if, so that it has one structure at all times. Index only JAX's arrays by t. For np.interp or a "
        "spline of SciPy's, write Sampled(times, values, order=1) or Sampled(times, values, order=3). For a "
        "QobjEvo, pass its list [H0, [H1, f1], ...] itself."
    )
    return capture(function, jax.ShapeDtypeStruct((), dtype), remedy=remedy)
