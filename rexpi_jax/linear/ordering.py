"""An order of a sparse matrix's rows and columns that keeps its entries near the diagonal."""

from typing import NamedTuple

import numpy as np

from ..runtime.tracing import AnyArray
from .kept import kept, key_of

_MOST_CHANNELS = 32


class Ordering(NamedTuple):
    order: np.ndarray  # the row that stands at each place
    position: np.ndarray  # and the place of each row
    width: int  # the diagonals on each side of the main one

    @property
    def is_natural(self) -> bool:
        return bool((np.diff(self.order) == 1).all())


def ordering(size: int, rows: AnyArray, columns: AnyArray) -> Ordering:
    """The narrowest of a few. Cuthill and McKee's finds rings and shuffled bands, but can be twice too wide for coupled
    channels. Those are mostly stored one after another, so they are also tried dealt out in turn."""

    rows, columns = np.asarray(rows), np.asarray(columns)

    def of(order: np.ndarray) -> Ordering:
        order, position = order.astype(np.int32), np.empty(size, np.int32)
        position[order] = np.arange(size)
        return Ordering(order, position, int(abs(position[rows] - position[columns]).max(initial=0)))

    if (abs(rows - columns) <= 1).all():
        return of(np.arange(size))

    def make() -> tuple[Ordering, int]:
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        pattern = sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape=(size, size))
        natural = np.arange(size)
        best = min(of(natural), of(reverse_cuthill_mckee(pattern)), key=lambda found: found.width)
        counts = [count for count in range(2, min(best.width, _MOST_CHANNELS) + 1) if size % count == 0]
        dealt = [of(natural.reshape(count, -1).T.ravel()) for count in counts if best.width <= 2 * _MOST_CHANNELS]
        return min([best, *dealt], key=lambda found: found.width), 16 * size

    return kept.get((size, key_of(rows, columns)), make)
