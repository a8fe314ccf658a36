"""Read and check a mass matrix."""

import numpy as np

from ..linear.sparse_lu import HostMatrix
from ..operators.abstract import AbstractOperator, Matrix
from ..runtime.arrays import eps_of
from ..runtime.tracing import AnyArray, is_traced
from .annotations import ConstantH
from .convert import as_operator, precision_of
from .hermitian import hermitian_or_lossy, is_above


def as_mass(mass: ConstantH | None, v: AnyArray | None, dtype: np.dtype) -> AbstractOperator | None:
    """Checked to be Hermitian and positive definite, if its entries are known."""
    if mass is None:
        return None
    kind = as_operator(mass, v, dtype, "mass")
    kind, _ = hermitian_or_lossy(kind, precision_of(mass, dtype), "A loss belongs in H.", "mass")
    if not kind.has_product:
        raise TypeError("An Operator needs a matvec to serve as mass.")
    if isinstance(kind, Matrix) and not is_traced(kind) and not _is_definite(kind.host_matrix(), dtype):
        raise ValueError(
            "mass must be positive definite, but it has an eigenvalue of 0 or less, to rounding. Remove any unknowns "
            "that boundary conditions fix. For a wave whose stiffness K is singular, pass hermitian=False to evolve, "
            "with H = i [[0, M], [-K, 0]] and the mass diag(M, M)."
        )
    return kind


def _is_definite(mass: HostMatrix, dtype: np.dtype) -> bool:
    """By more than rounding. It is judged with a unit diagonal, so that a graded mesh passes."""
    diagonal = mass.diagonal().real.astype(float)
    if not (diagonal > 0).all():
        return False
    scales = diagonal**-0.5
    return is_above(mass * scales[:, None] * scales[None], 32 * eps_of(dtype))
