"""What it costs to round the entries of a stored H to float32."""

from typing import Any

import jax
import numpy as np

from ..operators.blocks import rounded_off
from ..operators.kind import Kind, Matrix
from ..runtime.meshes import gathered
from ..runtime.tracing import AnyArray, Scalar, held_fixed, is_traced, namespace
from .convert import is_matrix_free
from .driven import Driven, is_time_dependent
from .foreign import unwrapped
from .sampled import Sampled


def rounding_rate(given: Any, size: int, mass: Kind | None, real: np.dtype) -> Scalar | None:
    """About ‖ΔH‖ for what the stored matrices of H lose. It is None if they lose nothing.

    It does not ask where the state is, since that may go anywhere.
    """
    if real == np.float64:
        return None
    terms = [(given, 1.0)]
    if isinstance(given, Driven) and is_time_dependent(given):
        terms = [*zip(given._matrices, [1.0, *map(_typical_amplitude, given._functions)], strict=True)]
    rate = sum(amplitude * lost for matrix, amplitude in terms for lost in _lost(unwrapped(matrix), size, real))
    return None if not is_traced(rate) and rate == 0 else rate / _typical_entry(mass, real)


def _typical_amplitude(amplitude: Any) -> float:
    """A function, or one that is traced, is taken to be about 1."""
    values = amplitude._values if isinstance(amplitude, Sampled) else amplitude
    return 1.0 if callable(values) or is_traced(values) else float(abs(gathered(values)).mean())


def _lost(H: Any, size: int, real: np.dtype) -> list[Scalar]:
    """By each array of a constant matrix."""
    if is_matrix_free(H) or is_time_dependent(H):
        return []
    leaves = [np.asarray(H)] if isinstance(H, list | tuple) and not is_traced(H) else jax.tree.leaves(H)
    arrays = [leaf if is_traced(leaf) else gathered(leaf) for leaf in leaves]
    return [_norm(rounded_off(array, real), size) for array in arrays if array.dtype in (np.float64, np.complex128)]


def _norm(entries: AnyArray, rows: int) -> Scalar:
    """Of a matrix with these entries, whose signs are random: the largest, or the norm of a typical row."""
    xp = namespace(entries)
    largest = xp.abs(entries).max(initial=0)
    relative = xp.abs(entries) / xp.where(largest > 0, largest, 1)
    return largest * xp.maximum(1, xp.sqrt((relative**2).sum() / rows))


def _typical_entry(mass: Kind | None, real: np.dtype) -> Scalar:
    """The geometric mean of its diagonal."""
    if not isinstance(mass, Matrix):
        return real.type(1)
    diagonal = held_fixed(mass).discs()[0] if is_traced(mass) else mass.host_matrix().diagonal().real
    xp = namespace(diagonal)
    return xp.exp(xp.log(abs(diagonal)).mean()).astype(real)
