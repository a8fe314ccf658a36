"""Read and check a mass matrix."""

import numpy as np

from ..operators.kind import Kind, Matrix
from ..runtime.tracing import AnyArray, is_traced
from .annotations import ConstantH
from .convert import as_kind, precision_of
from .hermitian import hermitian_or_lossy, is_above


def as_mass(mass: ConstantH | None, v: AnyArray | None, dtype: np.dtype) -> Kind | None:
    """Checked to be Hermitian and positive definite, if its entries are known."""
    if mass is None:
        return None
    kind = as_kind(mass, v, dtype, "mass")
    kind, _ = hermitian_or_lossy(kind, precision_of(mass, dtype), "A loss belongs in H.", "mass")
    if not kind.has_product:
        raise TypeError("An Operator needs a matvec to serve as mass.")
    if isinstance(kind, Matrix) and not is_traced(kind) and not is_above(kind.host_matrix(), 0):
        raise ValueError(
            "mass must be positive definite, but it has an eigenvalue of 0 or less. "
            "Remove the unknowns that boundary conditions fix."
        )
    return kind
