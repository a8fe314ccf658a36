"""Whether a concrete H is Hermitian, or H₀ - iΓ with a loss Γ that is positive semidefinite."""

from typing import Any

import numpy as np

from ..linear.sparse_lu import HostMatrix, symmetric_lu
from ..operators.abstract import AbstractOperator, Matrix
from ..operators.spectrum import gain_rates
from ..runtime.meshes import eagerly
from ..runtime.tracing import AnyArray, is_traced

NO_LOSS_BACKWARDS = "Backwards in time, dissipation would amplify."


def hermitian_or_lossy(
    H: AbstractOperator, eps: float, refusal: str | None, name: str = "H", v: AnyArray | None = None
) -> tuple[AbstractOperator, bool | None]:
    """Return H, made exactly Hermitian if it is so to rounding, and whether it has a loss, or None if that is unknown.

    `eps` is the relative rounding in its entries. `refusal` says why a loss is not allowed, or is None. A matrix-free
    H is probed only if a block v is given.
    """
    is_probed = v is not None and H.has_product and not isinstance(H, Matrix)
    if is_traced(H, v if is_probed else None) or not (is_probed or isinstance(H, Matrix)):
        return H, None
    if not isinstance(H, Matrix):
        return H, _shows_loss(*eagerly(gain_rates, H, v), refusal, name)
    if H.is_hermitian():
        return H, False
    matrix = H.host_matrix()
    loss = 0.5j * (matrix - matrix.conj().T)
    deviation, unit = 2 * abs(loss).max(), eps * abs(matrix).max()

    # Rounding errors have mixed signs, so rates of one sign are a real loss or gain, even if they are tiny. They are
    # taken for rounding only if they would be refused, and are within the uncertainty of the largest entry.
    rates = loss.diagonal().real
    signed = abs(rates.sum()) > 0.75 * abs(rates).sum() and abs(rates).max() > deviation / 20
    allowed = refusal is None and rates.sum() > 0
    if deviation <= 100 * unit and not (signed and (allowed or deviation > 8 * unit)):
        return H.with_entries((matrix + matrix.conj().T) / 2), False
    if allowed and is_above(loss, -100 * unit):
        return H, True
    raise _not_hermitian(name, deviation, refusal)


def _shows_loss(rates: Any, size: AnyArray, refusal: str | None, name: str) -> bool:
    if not np.isfinite(size):
        raise ValueError("The product of H with a vector must be finite, but it is not.")
    largest = abs(rates).max()
    if largest <= 1000 * np.finfo(size.dtype).eps * size:
        return False
    if refusal is None and rates.max() <= 1e-6 * largest:
        return True
    raise _not_hermitian(name, 2 * largest, refusal)


def _not_hermitian(name: str, deviation: float, refusal: str | None) -> ValueError:
    reason = refusal or "Only a dissipative H - iΓ, with Γ positive semidefinite, may differ."
    any_matrix = "" if name == "mass" else " For any square H, pass hermitian=False to evolve or propagator."
    return ValueError(
        f"{name} must be Hermitian, but it differs from its conjugate transpose by {deviation:.3g}. {reason}"
        f"{any_matrix} If a boundary condition set some rows to the identity, remove those rows and their columns."
    )


def is_above(matrix: HostMatrix, level: float) -> bool:
    """Whether every eigenvalue of a Hermitian matrix is above `level`: by Gershgorin, or else by elimination."""
    from scipy import sparse

    diagonal = matrix.diagonal().real
    if (diagonal + abs(diagonal) - abs(matrix).sum(axis=1, dtype=float)).min() > level:
        return True
    try:
        if isinstance(matrix, np.ndarray):
            return bool(np.isfinite(np.linalg.cholesky(matrix - level * np.eye(len(matrix)))).all())
        lu = symmetric_lu(matrix - level * sparse.eye_array(matrix.shape[0]))
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal().real > 0).all())
