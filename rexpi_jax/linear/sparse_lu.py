"""Direct solves with H - shift on the host, by SciPy.

Reverse Cuthill–McKee orders the rows. If that leaves a narrow band, as it does for stencils and rings,
LAPACK's banded LU factors it, and otherwise SuperLU. Factors for shifts that may come again are kept.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar, Union

import jax
import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import sparray
    from scipy.sparse.linalg import SuperLU

T = TypeVar("T")
HostMatrix: TypeAlias = Union[np.ndarray, "sparray"]
Entries = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # the diagonal, then rows, columns and values
Solver = Callable[[np.ndarray, bool], np.ndarray]

KEPT_BYTES = 2**30
WIDEST_BAND = 40


class _Store:
    """The most recently used values that fit into `KEPT_BYTES`."""

    def __init__(self) -> None:
        self.items: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self.bytes, self.lock = 0, threading.Lock()

    def get(self, key: Hashable, make: Callable[[], tuple[T, int]]) -> T:
        with self.lock:
            if key in self.items:
                self.items.move_to_end(key)
                return self.items[key][0]
        value, size = make()
        size += 4096  # the Python objects
        with self.lock:
            if key not in self.items:
                self.items[key] = value, size
                self.bytes += size
            while self.bytes > KEPT_BYTES:
                self.bytes -= self.items.popitem(last=False)[1][1]
        return value

    def clear(self) -> None:
        with self.lock:
            self.items.clear()
            self.bytes = 0


kept = _Store()


def _digest(*arrays: np.ndarray) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.dtype.char}{array.size}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


class _Ordering(NamedTuple):
    order: np.ndarray  # the row that stands at each place
    place: np.ndarray  # and the place of each row
    width: int  # the diagonals on each side of the main one


def _ordering(size: int, rows: np.ndarray, columns: np.ndarray) -> _Ordering:
    def make() -> tuple[_Ordering, int]:
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        pattern = sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape=(size, size))
        orderings = []
        for order in (np.arange(size), reverse_cuthill_mckee(pattern)):
            place = np.empty(size, np.intp)
            place[order] = np.arange(size)
            orderings.append(_Ordering(order, place, int(abs(place[rows] - place[columns]).max(initial=0))))
        return min(orderings, key=lambda ordering: ordering.width), 16 * size

    return kept.get((size, _digest(rows, columns)), make)


def bandwidth(size: int, rows: np.ndarray, columns: np.ndarray) -> int:
    """The diagonals on each side of the main one, after reordering."""
    return _ordering(size, rows, columns).width


def symmetric_lu(matrix: "sparray", pivot_threshold: float = 0) -> "SuperLU":
    """SuperLU for a symmetric pattern. It keeps a diagonal pivot that is this part of its column's largest entry."""
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", pivot_threshold, options={"SymmetricMode": True})


def _factorer(entries: Entries, dtype: np.dtype) -> Callable[[complex], tuple[Solver, int]]:
    """From a shift to the solver for H - shift and its bytes. A singular matrix raises a RuntimeError."""
    from scipy import linalg, sparse

    diagonal, rows, columns, values = entries
    size = len(diagonal)
    order, place, width = _ordering(size, rows, columns)

    if width > WIDEST_BAND:
        others = sparse.csc_array((values.astype(dtype), (rows, columns)), shape=(size, size))

        def by_superlu(shift: complex) -> tuple[Solver, int]:
            lu = symmetric_lu(others + sparse.diags_array(diagonal.astype(dtype) - shift), 0.1)
            return lambda b, transposed: lu.solve(b, "T" if transposed else "N"), lu.nnz * (dtype.itemsize + 4)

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


def _solvers(entries: Entries, dtype: np.dtype, keep: bool) -> Callable[[complex], Solver]:
    if not keep:
        return lambda shift: _factorer(entries, dtype)(shift)[0]
    key, factorer = _digest(*entries), None

    def make(shift: complex) -> tuple[Solver, int]:
        nonlocal factorer
        factorer = factorer or _factorer(entries, dtype)
        return factorer(shift)

    return lambda shift: kept.get((key, dtype, shift), lambda: make(shift))


def solve(entries: Entries, block: np.ndarray, shift: np.ndarray, transposed: bool, keep: bool) -> np.ndarray:
    return _solvers(entries, block.dtype, keep)(complex(shift))(block, transposed)


def cayley(entries: Entries, block: np.ndarray, shifts: np.ndarray, count: np.ndarray) -> np.ndarray:
    solver_at = _solvers(entries, block.dtype, keep=True)
    for shift in shifts[:count].tolist():
        block = block + 2j * shift.imag * solver_at(shift)(block, False)
    return block


@dataclass(frozen=True)
class Call:
    """`solve` or `cayley` as a callback: it takes JAX's arrays, and gives NaN where it fails."""

    function: Callable[..., np.ndarray]
    options: tuple[tuple[str, bool], ...]

    def __call__(self, *arguments: Any) -> np.ndarray:
        entries, block, *rest = jax.tree.map(np.asarray, arguments)
        try:
            with np.errstate(all="ignore"):
                return self.function(entries, block, *rest, **dict(self.options))
        except RuntimeError:
            return np.full_like(block, np.nan)
