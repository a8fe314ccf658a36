"""The layout of a sparse H for products: a gather over rows of one length, several times faster than a scatter."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from jax import Array

from ..runtime.tracing import AnyArray, Scalar, pytree
from .abstract import AbstractOperator
from .blocks import added_at, gather, in_dtype_of, multiplied, subtracted

_MOST_UNROLLED = 16
_SCATTER_OVER_GATHER = 3  # in time. So a further place in each row pays while it serves a third of the rows.


def scattered_product(start: Array, rows: AnyArray, columns: AnyArray, values: AnyArray, block: Array) -> Array:
    """`start`, plus the product with entries that are given by their coordinates."""
    return start.at[rows].add(in_dtype_of(values, block)[:, None] * gather(block, columns), mode="promise_in_bounds")


@pytree
class PaddedRows(AbstractOperator):
    """Columns and values of shape (width, size). What longer rows hold beyond that is in `overflow`."""

    diagonal: AnyArray
    columns: AnyArray
    values: AnyArray
    overflow: tuple[AnyArray, AnyArray, AnyArray]  # rows, columns and values

    @classmethod
    def of(cls, diagonal: AnyArray, rows: Any, columns: Any, values: AnyArray) -> Self:
        size, order = len(diagonal), np.argsort(rows, kind="stable")
        rows, columns, values = rows[order], columns[order], values[order]
        ranks = np.arange(rows.size) - np.searchsorted(rows, np.arange(size))[rows]  # of each entry in its row
        width = np.count_nonzero(np.bincount(ranks) > size / _SCATTER_OVER_GATHER)
        fits, beyond = np.flatnonzero(ranks < width), np.flatnonzero(ranks >= width)
        padded: Any = (added_at((width, size), (ranks[fits], rows[fits]), part[fits]) for part in (columns, values))
        return cls(diagonal, *padded, (rows[beyond], columns[beyond], values[beyond]))  # type: ignore[call-arg]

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
