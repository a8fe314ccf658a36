"""Read and check the terms of a forcing."""

from collections.abc import Sequence

import numpy as np

from ..runtime.tracing import AnyArray
from .annotations import State
from .convert import as_state

MOST_TERMS = 4  # each further φ-function loses up to two digits


def as_forcing(given: Sequence[State], v: AnyArray) -> tuple[AnyArray, ...]:
    """Blocks of v's size, with one column or with v's."""
    if not isinstance(given, list | tuple) and getattr(given, "ndim", None) != v.ndim + 1:
        raise TypeError("forcing must be a list of terms, each like v. For a constant source b, pass forcing=[b].")
    if len(given) > MOST_TERMS:
        raise ValueError(f"forcing takes up to {MOST_TERMS} terms, each like v, but it has {len(given)}.")
    return tuple(_as_term(term, v, f"forcing[{k}]") for k, term in enumerate(given))


def _as_term(given: State, v: AnyArray, name: str) -> AnyArray:
    if np.isscalar(given) and given == 0:
        return np.zeros((len(v), 1), v.dtype)
    term = as_state(given, np.finfo(v.dtype).dtype, v, name=name)
    if term.shape not in (v.shape, (len(v),), (len(v), 1)):
        raise ValueError(f"{name} must have the shape {v.shape} of v, or be one column, but its shape is {term.shape}.")
    return term.reshape(len(v), -1)
