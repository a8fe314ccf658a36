"""Direct solves with H - shift on the host, by SciPy.

If reordering leaves a narrow band, as it does for stencils and rings,
LAPACK's banded LU factors it, and otherwise SuperLU. Factors for shifts that may come again are kept.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

from ..runtime.tracing import AnyArray
from .kept import ThreadBound, is_exiting, kept
from .ordering import ordering

if TYPE_CHECKING:
    from scipy.sparse import sparray
    from scipy.sparse.linalg import SuperLU

HostMatrix: TypeAlias = Union[np.ndarray, "sparray"]
Solver: TypeAlias = Callable[[np.ndarray, bool], np.ndarray]
"""From a block, and whether the matrix is transposed, to the solution."""

Arrays: TypeAlias = tuple[AnyArray, AnyArray, AnyArray, AnyArray]
"""The diagonal of a sparse matrix, and the rows, the columns and the values of its other entries."""

WIDEST_BAND = 40


def symmetric_lu(matrix: "sparray", pivot_threshold: float = 0) -> "SuperLU":
    """SuperLU for a symmetric pattern. It keeps a diagonal pivot that is this part of its column's largest entry."""
    from scipy.sparse.linalg import splu

    # Narrow panels with no padding factor grids and meshes up to twice as fast as the defaults.
    return splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", pivot_threshold, relax=1, panel_size=4, options={"SymmetricMode": True}
    )


def _factorer(entries: Arrays, dtype: np.dtype) -> Callable[[complex], tuple[Solver, int]]:
    """From a shift to the solver for H - shift and its bytes. A singular matrix raises a RuntimeError."""
    from scipy import linalg, sparse

    diagonal, rows, columns, values = map(np.asarray, entries)
    size = len(diagonal)
    order, place, width = ordering(size, rows, columns)

    if width > WIDEST_BAND:
        # The transpose is factored, since SuperLU's transposed solve takes two thirds of the time of its plain one.
        others = sparse.csc_array((values.astype(dtype), (columns, rows)), shape=(size, size))

        def by_superlu(shift: complex) -> tuple[Solver, int]:
            shifted = others + sparse.diags_array(diagonal.astype(dtype) - shift)
            if is_exiting():  # the factors are then made, used and freed in one go
                return lambda b, transposed: symmetric_lu(shifted, 0.1).solve(b, "N" if transposed else "T"), 0
            factors = ThreadBound(lambda: symmetric_lu(shifted, 0.1))

            def solver(b: np.ndarray, transposed: bool) -> np.ndarray:
                return factors.use(lambda lu: lu.solve(b, "N" if transposed else "T"))

            return solver, factors.use(lambda lu: lu.nnz) * (dtype.itemsize + 4)

        return by_superlu

    factor, substitute = linalg.get_lapack_funcs(("gbtrf", "gbtrs"), dtype=dtype)
    height = 3 * width + 1  # LAPACK's layout, with room for pivoting
    bands = np.zeros(size * height, dtype)
    np.add.at(bands, place[columns] * (height - 1) + 2 * width + place[rows], values.astype(dtype))
    bands[2 * width :: height] += diagonal[order]

    def by_bands(shift: complex) -> tuple[Solver, int]:
        shifted = bands.reshape(size, height).T.copy(order="F")
        shifted[2 * width] -= shift
        lu, pivots, singular = factor(shifted, width, width, overwrite_ab=True)
        if singular:
            raise RuntimeError("The matrix is singular.")

        def solver(b: np.ndarray, transposed: bool) -> np.ndarray:
            return substitute(lu, width, width, b[order], pivots, trans=int(transposed), overwrite_b=True)[0][place]

        return solver, lu.nbytes + pivots.nbytes

    return by_bands


def _kept_solvers(entries: Arrays, dtype: np.dtype, briefly: bool = False) -> Callable[[complex], Solver]:
    ticket, factorer = kept.ticket_of(*map(np.asarray, entries)), cache(partial(_factorer, entries, dtype))
    return lambda shift: kept.get((ticket, dtype, shift), lambda: factorer()(shift), briefly)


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
            if self.keep:
                return _kept_solvers(entries, block.dtype, self.briefly)(complex(shift))(block, self.transposed)
            solver, _ = _factorer(entries, block.dtype)(complex(shift))
            return solver(block, self.transposed)
        return np.full_like(block, np.nan)
