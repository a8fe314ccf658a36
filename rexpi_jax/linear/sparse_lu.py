"""Direct solves with H - shift on the host, by SciPy.

SuperLU factors it, and the factors for shifts that may come again are kept.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

from ..runtime.tracing import AnyArray
from .kept import ThreadBound, kept, key_of

if TYPE_CHECKING:
    from scipy.sparse import sparray
    from scipy.sparse.linalg import SuperLU

HostMatrix: TypeAlias = Union[np.ndarray, "sparray"]

Arrays: TypeAlias = tuple[AnyArray, AnyArray, AnyArray, AnyArray]
"""The diagonal of a sparse matrix, and the rows, the columns and the values of its other entries."""


def symmetric_lu(matrix: "sparray", pivot_threshold: float = 0) -> "SuperLU":
    """SuperLU for a symmetric pattern. It keeps a diagonal pivot that is this part of its column's largest entry."""
    from scipy.sparse.linalg import splu

    # Narrow panels with no padding factor grids and meshes up to twice as fast as the defaults.
    return splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", pivot_threshold, relax=1, panel_size=4, options={"SymmetricMode": True}
    )


def _factored(entries: Arrays, dtype: np.dtype, shift: complex) -> tuple[ThreadBound["SuperLU"], int]:
    """Return the factors of the transpose of H - shift, and their bytes. A singular matrix raises a RuntimeError.

    SuperLU's transposed solve takes two thirds of the time of its plain one.
    """
    from scipy import sparse

    diagonal, rows, columns, values = entries
    shifted = sparse.diags_array(diagonal.astype(dtype) - shift)
    shifted += sparse.csc_array((values.astype(dtype), (columns, rows)), shape=shifted.shape)
    factors = ThreadBound(lambda: symmetric_lu(shifted, 0.1))
    return factors, factors.use(lambda lu: lu.nnz) * (dtype.itemsize + 4)


@dataclass(frozen=True)
class Solve:
    """(H - shift)⁻¹ block as a callback, or NaN if that matrix is singular."""

    transposed: bool
    keep: bool  # the shift may come again
    briefly: bool  # but only within the next few solves

    def __call__(self, block: np.ndarray, entries: Arrays, shift: np.ndarray) -> np.ndarray:
        if not np.isfinite(shift):  # diffrax pads its steps with infinities, in the indices of H too
            return np.full_like(block, np.nan)
        with np.errstate(all="ignore"), suppress(RuntimeError):
            make = partial(_factored, entries, block.dtype, complex(shift))
            factors = (
                kept.get((key_of(*entries), complex(shift), block.dtype), make, self.briefly)
                if self.keep
                else make()[0]
            )
            return factors.use(lambda lu: lu.solve(block, "N" if self.transposed else "T"))
        return np.full_like(block, np.nan)
