"""Direct solves with H - shift on the host, by SciPy.

If reordering leaves a narrow band, as it does for stencils and rings,
LAPACK's banded LU factors it, and otherwise SuperLU. Factors for shifts that may come again are kept.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

from ..runtime.tracing import AnyArray
from .kept import ThreadBound, kept, key_of
from .ordering import ordering

if TYPE_CHECKING:
    from scipy.sparse import sparray
    from scipy.sparse.linalg import SuperLU

HostMatrix: TypeAlias = Union[np.ndarray, "sparray"]
Solver: TypeAlias = Callable[[np.ndarray, bool], np.ndarray]
"""From a block, and whether the matrix is transposed, to the solution."""

Arrays: TypeAlias = tuple[AnyArray, AnyArray, AnyArray, AnyArray]
"""The diagonal of a sparse matrix, and the rows, the columns and the values of its other entries."""

_WIDEST_BAND = 40


def symmetric_lu(matrix: "sparray", pivot_threshold: float = 0) -> "SuperLU":
    """SuperLU for a symmetric pattern. It keeps a diagonal pivot that is this part of its column's largest entry."""
    from scipy.sparse.linalg import splu

    # Narrow panels with no padding factor grids and meshes up to twice as fast as the defaults.
    return splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", pivot_threshold, relax=1, panel_size=4, options={"SymmetricMode": True}
    )


def _factored(entries: Arrays, dtype: np.dtype, shift: complex) -> tuple[Solver, int]:
    """Return the solver for H - shift, and its bytes. A singular matrix raises a RuntimeError."""
    from scipy import linalg, sparse

    diagonal, rows, columns, values = map(np.asarray, entries)
    size, diagonal, values = len(diagonal), diagonal.astype(dtype) - shift, values.astype(dtype)
    order, place, width = ordering(size, rows, columns)
    if width > _WIDEST_BAND:
        # The transpose is factored, since SuperLU's transposed solve takes two thirds of the time of its plain one.
        shifted = sparse.csc_array((values, (columns, rows)), shape=(size, size)) + sparse.diags_array(diagonal)
        factors = ThreadBound(lambda: symmetric_lu(shifted, 0.1))

        def by_superlu(b: np.ndarray, transposed: bool) -> np.ndarray:
            return factors.use(lambda lu: lu.solve(b, "N" if transposed else "T"))

        return by_superlu, factors.use(lambda lu: lu.nnz) * (dtype.itemsize + 4)

    factor, substitute = linalg.get_lapack_funcs(("gbtrf", "gbtrs"), dtype=dtype)
    bands = np.zeros((size, 3 * width + 1), dtype)  # the transpose of LAPACK's layout, with room for pivoting
    bands[:, 2 * width] = diagonal[order]
    np.add.at(bands.ravel(), place[columns] * np.intp(3 * width) + 2 * width + place[rows], values)
    lu, pivots, singular = factor(bands.T, width, width, overwrite_ab=True)
    if singular:
        raise RuntimeError("The matrix is singular.")

    def by_bands(b: np.ndarray, transposed: bool) -> np.ndarray:
        return substitute(lu, width, width, b[order], pivots, trans=int(transposed), overwrite_b=True)[0][place]

    return by_bands, lu.nbytes + pivots.nbytes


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
            solver = (
                kept.get((key_of(*entries), complex(shift), block.dtype), make, self.briefly)
                if self.keep
                else make()[0]
            )
            return solver(block, self.transposed)
        return np.full_like(block, np.nan)
