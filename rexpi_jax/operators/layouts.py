"""Lay out a sparse matrix for many products."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..runtime.meshes import on_host
from ..runtime.tracing import is_traced
from .abstract import AbstractOperator
from .band import Band, few_offsets
from .dense import Dense
from .padded_rows import PaddedRows
from .sparse import Sparse


def for_products(terms: Sequence[AbstractOperator]) -> list[AbstractOperator]:
    return [*map(laid_out_for_products, map(sparsified, terms))]


def laid_out_for_products(H: AbstractOperator) -> AbstractOperator:
    """Choose a layout that needs no gather, if the pattern suits one."""
    if not isinstance(H, Sparse) or is_traced(H.rows, H.columns):
        return H
    H = on_host(H.without_zeros)
    if isinstance(H.values, np.ndarray) and not H.values.imag.any():  # a loss often lies on the diagonal alone
        H = replace(H, values=H.values.real)
    offsets = few_offsets(H)
    return PaddedRows.of(*H.arrays) if offsets is None else Band.of(H, offsets)


def sparsified(H: AbstractOperator) -> AbstractOperator:
    """Drop the zeros that H is known to store, if it is sparse or nearly all 0. Derivatives in those are lost."""
    if (
        isinstance(H, Dense)
        and isinstance(H.matrix, np.ndarray)
        and H.size >= 128
        and np.count_nonzero(H.matrix) <= H.size**2 / 16
    ):
        return H.as_sparse()
    return H.without_zeros if isinstance(H, Sparse) else H
