"""The layout of a sparse H for products: a gather over rows of one length, several times faster than a scatter."""

from dataclasses import replace
from typing import Self

import numpy as np
from jax import Array

from ..runtime.arrays import xp
from ..runtime.tracing import AnyArray, Scalar, pytree
from .blocks import gather, in_dtype_of, multiplied, subtracted
from .kind import Kind

_MOST_UNROLLED = 16
_SCATTER_OVER_GATHER = 3  # in time. So a further place in each row pays while it serves a third of the rows.


def scattered_product(start: Array, rows: AnyArray, columns: AnyArray, values: AnyArray, block: Array) -> Array:
    """`start`, plus the product with entries that are given by their coordinates."""
    return start.at[rows].add(in_dtype_of(values, block)[:, None] * gather(block, columns), mode="promise_in_bounds")


@pytree
class PaddedRows(Kind):
    """Columns and values of shape (width, size). What longer rows hold beyond that is in `overflow`."""

    diagonal: AnyArray
    columns: AnyArray
    values: AnyArray
    overflow: tuple[AnyArray, AnyArray, AnyArray]  # rows, columns and values

    @classmethod
    def of(cls, diagonal: AnyArray, rows: np.ndarray, columns: np.ndarray, values: AnyArray) -> Self:
        size, order = len(diagonal), np.argsort(rows, kind="stable")
        lengths = np.bincount(rows, minlength=size)
        width, starts = int(np.sort(lengths)[-1 - size // _SCATTER_OVER_GATHER]), np.cumsum(lengths) - lengths
        # A short row is filled up with one extra entry, whose value is 0.
        extra, in_row = rows.size, np.arange(width)[:, None]
        places = np.r_[order, extra][np.where(in_row < lengths, starts + in_row, extra)]
        beyond = order[np.arange(rows.size) - starts[rows[order]] >= width] if lengths.max() > width else order[:0]
        overflow = rows[beyond], columns[beyond], values[beyond]
        return cls(diagonal, np.pad(columns, (0, 1))[places], xp.pad(values, (0, 1))[places], overflow)

    @property
    def size(self) -> int:
        return len(self.diagonal)

    def product(self, block: Array) -> Array:
        result, width = multiplied(self.diagonal[:, None], block), len(self.columns)
        if width <= _MOST_UNROLLED:
            terms = (multiplied(self.values[j, :, None], gather(block, self.columns[j])) for j in range(width))
            result = sum(terms, result)
        else:
            result += multiplied(self.values[..., None], gather(block, self.columns)).sum(axis=0)
        return scattered_product(result, *self.overflow, block) if self.overflow[0].size else result

    def shifted(self, centre: Scalar) -> Self:
        return replace(self, diagonal=subtracted(self.diagonal, centre))
