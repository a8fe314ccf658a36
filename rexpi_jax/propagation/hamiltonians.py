"""Check a user's H and v, choose the kind of operator for H, and bound its spectrum."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .. import checks
from .operators import Dense, Hamiltonian, MatrixFree, Operator, Sparse, Tridiagonal, like

_LANCZOS_STEPS = 64
_LARGEST_DENSE_CHECK = 2048


def as_state(v: Any, dtype: np.dtype) -> Any:
    v = checks.finite("v", v, "iufc")
    if v.ndim not in (1, 2) or not v.shape[0]:
        raise ValueError(f"v must be a vector or a block of columns, but its shape is {v.shape}.")
    return v.astype(np.result_type(dtype, np.complex64))


def require_size(H: Hamiltonian, v: Any) -> None:
    if v is not None and not isinstance(H, MatrixFree):
        size = len(H.matrix if isinstance(H, Dense) else H.diagonal)
        if len(v) != size:
            raise ValueError(f"v has {len(v)} rows, but H is {size} by {size}. States are the columns of v.")


def as_hamiltonian(H: Any, v: Any | None, dtype: np.dtype, dissipation: str | None) -> Hamiltonian:
    """H, to act on v. `dissipation` says why H - iΓ is refused, or is None if it is allowed."""
    hamiltonian = _classified(H, dtype, dissipation)
    require_size(hamiltonian, v)
    return hamiltonian


def _classified(H: Any, dtype: np.dtype, dissipation: str | None) -> Hamiltonian:
    if isinstance(H, Operator):
        functions = [f for f in (H.matvec, H.solve) if f is not None]
        if not functions or not all(map(callable, functions)):
            raise TypeError("An Operator needs a function matvec(x), a function solve(shift, b), or both.")
        return MatrixFree(H, np.zeros((), dtype))  # type: ignore[arg-type]
    if isinstance(H, Tridiagonal):
        return _tridiagonal(H, dtype, dissipation)
    if hasattr(H, "to_bcoo") or hasattr(H, "n_dense") or hasattr(H, "tocoo"):
        return _sparse(H, dtype, dissipation)
    if callable(H):
        raise TypeError("H is a function. Wrap it as Operator(matvec=...) or Operator(solve=...).")
    matrix = checks.finite("H", H, "iufc")
    _require_square(matrix.shape)
    if not checks.is_traced(matrix):
        matrix = _hermitian_or_dissipative(matrix, dissipation)
    return Dense(_cast(matrix, dtype))


def _cast(array: Any, dtype: np.dtype) -> Any:
    wanted = np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype
    return array if array.dtype == wanted else array.astype(wanted)


def _require_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"H must be a square matrix, but its shape is {shape}.")


def _hermitian_or_dissipative(matrix: Any, dissipation: str | None) -> Any:
    """A concrete NumPy or SciPy matrix, made exactly Hermitian if it is so to rounding."""
    matrix = matrix if matrix.dtype.kind in "fc" else matrix.astype(float)
    skew = matrix - matrix.conj().T
    deviation, rounding = abs(skew).max(), 100 * np.finfo(matrix.dtype).eps * abs(matrix).max()
    if deviation <= rounding:
        return (matrix + matrix.conj().T) / 2 if deviation else matrix
    if dissipation is None:
        gamma = 0.5j * skew
        least = (2 * gamma.diagonal().real - np.ravel(abs(gamma).sum(axis=1))).min()  # Gershgorin
        if least < -rounding and (isinstance(gamma, np.ndarray) or gamma.shape[0] <= _LARGEST_DENSE_CHECK):
            least = np.linalg.eigvalsh(gamma if isinstance(gamma, np.ndarray) else gamma.toarray())[0]
        if least >= -rounding:
            return matrix
    raise _not_hermitian(deviation, dissipation)


def _not_hermitian(deviation: float, dissipation: str | None) -> ValueError:
    reason = dissipation or "Only a dissipative H - iΓ, with Γ positive semidefinite, may differ."
    return ValueError(f"H must be Hermitian, but it differs from its conjugate transpose by {deviation:.3g}. {reason}")


def _tridiagonal(H: Tridiagonal, dtype: np.dtype, dissipation: str | None) -> Tridiagonal:
    diagonal, off = checks.finite("diagonal", H.diagonal, "iufc"), checks.finite("off_diagonal", H.off_diagonal, "iufc")
    if diagonal.ndim != 1 or not diagonal.size or off.shape not in ((), (diagonal.size - 1,)):
        raise ValueError(
            f"Tridiagonal needs N diagonal and N - 1 off-diagonal entries, "
            f"but the shapes are {diagonal.shape} and {off.shape}."
        )
    if not checks.is_traced(diagonal) and diagonal.dtype.kind == "c":
        rounding = 100 * np.finfo(diagonal.dtype).eps * abs(diagonal).max()
        deviation = abs(diagonal.imag).max()
        if diagonal.imag.max() > rounding or (dissipation and deviation > rounding):
            raise _not_hermitian(2 * deviation, dissipation)
        diagonal = diagonal if deviation > rounding else diagonal.real
    off = (jnp if checks.is_traced(off) else np).broadcast_to(off, (diagonal.size - 1,))
    return Tridiagonal(_cast(diagonal, dtype), _cast(off, dtype))


def _sparse(H: Any, dtype: np.dtype, dissipation: str | None) -> Hamiltonian:
    from scipy import sparse  # JAX depends on it; it serves only to inspect the matrix

    _require_square(H.shape)
    if not hasattr(H, "tocoo"):
        H = H.to_bcoo() if hasattr(H, "to_bcoo") else H
        if H.n_batch or H.n_dense:
            H = H.update_layout(n_batch=0, n_dense=0)
        if checks.is_traced(H):
            return Sparse(jnp.zeros(H.shape[0], dtype), H.indices[:, 0], H.indices[:, 1], _cast(H.data, dtype))
        indices = np.asarray(H.indices)
        stored = (indices < H.shape[0]).all(axis=1)  # JAX pads with indices out of range
        H = sparse.coo_array((np.asarray(H.data)[stored], tuple(indices[stored].T)), shape=H.shape)
    matrix = sparse.csr_array(H)
    checks.finite("the stored entries of H", matrix.data, "iufc")
    matrix = _cast(_hermitian_or_dissipative(matrix, dissipation), dtype)
    entries = matrix.tocoo()
    off = (entries.row != entries.col) & (entries.data != 0)
    if (abs(entries.row - entries.col)[off] == 1).all() and (matrix.diagonal(1) == matrix.diagonal(-1).conj()).all():
        return Tridiagonal(matrix.diagonal(), matrix.diagonal(1))
    return Sparse(matrix.diagonal(), entries.row[off], entries.col[off], entries.data[off])


def spectrum_of(H: Hamiltonian, v: Any) -> tuple[float, float]:
    """An interval that holds the spectrum: exact, by Gershgorin's discs, or from Lanczos with a margin."""
    if checks.is_traced(H):
        raise TypeError("The spectrum of a traced H cannot be bounded in advance. Pass spectrum=(low, high).")
    if isinstance(H, MatrixFree):
        return _lanczos_bounds(H.operator, len(v), v.dtype)
    if isinstance(H, Dense):
        low, high = np.linalg.eigvalsh(H.matrix)[[0, -1]]
        return float(low), float(high)
    if isinstance(H, Tridiagonal):
        radius = np.convolve(np.r_[0, abs(H.off_diagonal), 0], [1, 1], "valid")
    else:
        radius = np.bincount(H.rows, abs(H.values), len(H.diagonal))
    return float((H.diagonal.real - radius).min()), float((H.diagonal.real + radius).max())


def _lanczos_bounds(H: Operator, size: int, dtype: np.dtype) -> tuple[float, float]:
    if H.matvec is None:
        raise TypeError("An Operator without a matvec says nothing of its spectrum. Pass spectrum=(low, high).")
    vector = np.random.default_rng(0).standard_normal((size, 2)) @ [1, 1j]
    vector, previous, beta = vector / np.linalg.norm(vector), np.zeros(size), 0.0
    diagonal, off = [], []
    for _ in range(min(size, _LANCZOS_STEPS)):
        x = jnp.asarray(vector, dtype)
        image = like("matvec", H.matvec(x), x)
        if checks.is_traced(image):
            raise TypeError("The spectrum of a traced matvec cannot be bounded in advance. Pass spectrum=(low, high).")
        product = checks.finite("matvec(x)", image, "c")
        alpha, rounding = np.vdot(vector, product), np.finfo(dtype).eps ** 0.5 * np.linalg.norm(product)
        if abs(alpha.imag) > rounding:
            raise ValueError(f"H must be Hermitian, but for a unit vector x, vdot(x, matvec(x)) is {alpha:.3g}.")
        residual = product - alpha.real * vector - beta * previous
        beta = float(np.linalg.norm(residual))
        diagonal.append(alpha.real)
        if beta <= rounding:
            break
        off.append(beta)
        vector, previous = residual / beta, vector
    ritz = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off[: len(diagonal) - 1], -1))
    margin = 0.03 * (ritz[-1] - ritz[0]) + (beta if beta <= rounding else 0)
    return float(ritz[0] - margin), float(ritz[-1] + margin)
