"""Check what QuTiP and dynamiqs know of an object besides its entries."""

from typing import Any

import numpy as np

from .. import checks
from ..runtime.tracing import is_traced, outside_trace


def check_subsystems(v: object, *matrices: object) -> None:
    """Refuse a state whose tensor factors differ from those of a matrix, and warn of a density matrix."""
    of_state = _factors(v)
    for of_matrix in map(_factors, matrices):
        if min(len(of_state), len(of_matrix)) > 1 and of_state != of_matrix:
            raise ValueError(
                f"v has dims {of_state}, but H has dims {of_matrix}. Build both from their subsystems in one order."
            )
    if _is_density_matrix(v):
        checks.warn(
            "v looks like a density matrix ρ, but its columns are evolved as states. The result is U ρ, not U ρ U†."
        )


def _factors(value: Any) -> list[int]:
    """The sizes of the subsystems that its rows run through, without those of size 1."""
    if hasattr(value, "data_as"):  # QuTiP
        dims = value.dims[0]
    elif hasattr(value, "to_jax") or hasattr(value, "discontinuity_ts"):  # dynamiqs
        dims = getattr(value, "dims", ())
    else:
        return []
    return [size for size in dims if isinstance(size, int) and size > 1]


def _is_density_matrix(v: Any) -> bool:
    """A plain array is never taken for one, since any block of columns is a state."""
    if hasattr(v, "data_as"):  # QuTiP
        return v.isoper and v.shape[0] > 1 and v.isherm and abs(v.tr() - 1) < 1e-6
    if not hasattr(v, "to_jax") or is_traced(v) or len(v.shape) != 2 or not v.shape[0] == v.shape[1] > 1:
        return False
    with outside_trace():
        matrix = np.asarray(v.to_jax())
    return abs(matrix.trace() - 1) < 1e-6 and abs(matrix - matrix.conj().T).max() < 1e-6
