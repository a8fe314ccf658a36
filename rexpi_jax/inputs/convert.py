"""Turn what users pass as H and v into an operator and a block of columns."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import checks
from ..operators.abstract import AbstractOperator, Matrix
from ..operators.band import Band
from ..operators.dense import Dense
from ..operators.sparse import Sparse
from ..operators.sums import sum_of
from ..runtime.arrays import complex_type
from ..runtime.meshes import colocated, varying_like
from ..runtime.tracing import AnyArray, is_placed, is_traced
from .driven import Driven, is_time_dependent, matrices_of
from .foreign import Entries, is_linear_operator, unwrapped
from .functions import as_matrix_free, calling_back, how_to_flatten
from .subsystems import check_subsystems
from .wrappers import Direct, Operator, Tridiagonal, diagonals_of

if TYPE_CHECKING:
    from .annotations import ConstantH, State


def as_state(given: "State", dtype: np.dtype, *matrices: object, name: str = "v") -> AnyArray:
    """A complex vector, or a block of columns. It stays on its devices, or goes to those of the matrices."""
    check_subsystems(given, *matrices)
    v = unwrapped(given)
    v = checks.finite(name, v.dense() if isinstance(v, Entries) else v, "iufc")
    if v.ndim not in (1, 2) or not v.shape[0]:
        remedy = f" {how_to_flatten(v.shape)} For a batch, use jax.vmap." if v.ndim > 2 else ""
        raise ValueError(f"{name} must be a vector or a block of columns, but its shape is {v.shape}.{remedy}")
    v = v.astype(complex_type(dtype))
    return v if is_placed(v) else colocated(v, matrices)


def state_for(H: object, v: AnyArray) -> AnyArray:
    """v on the devices of a converted H. Inside `shard_map`, it varies wherever H does."""
    return varying_like(v if is_placed(v) else colocated(v, H), H)


def is_matrix_free(H: object) -> bool:
    return any(isinstance(term, Operator) or is_linear_operator(term) for term in matrices_of(H))


def as_operator(given: "ConstantH", v: AnyArray | None, dtype: np.dtype, name: str = "H") -> AbstractOperator:
    """Any square matrix, to act on the state v. Only a matrix-free one needs v."""
    H = unwrapped(given)
    if isinstance(H, Driven) and not is_time_dependent(H):
        return _constant_sum(H, v, dtype, name)
    if is_linear_operator(H):
        require_square(name, H.shape)
        require_size(name, H.shape[0], v)
        H = calling_back(H)
    if isinstance(H, Operator):
        assert v is not None
        return as_matrix_free(H, v)
    kind = _stored(H, dtype, name)
    require_size(name, kind.size, v)
    return kind


def _constant_sum(H: Driven, v: AnyArray | None, dtype: np.dtype, name: str) -> AbstractOperator:
    terms = [as_operator(matrix, v, dtype, f"{name}{k}") for k, matrix in enumerate(H._matrices) if matrix is not None]
    weights = [
        _cast(checks.finite_on_host(f"amplitude {k}", f, "biufc"), dtype) for k, f in enumerate([1.0, *H._functions])
    ]
    if len({term.size for term in terms}) > 1:
        raise ValueError(f"The terms of {name} must have one size, not {[term.size for term in terms]}.")
    total = sum_of(terms, weights[-len(terms) :])
    return (
        total
        if isinstance(total, Matrix)
        else as_operator(Operator(lambda x: total.product(x[:, None])[:, 0]), v, dtype)
    )


def _stored(H: Any, dtype: np.dtype, name: str) -> AbstractOperator:
    if isinstance(H, Tridiagonal):
        return _tridiagonal(H, dtype)
    if isinstance(H, Direct):
        entries = unwrapped(H.matrix)
        if not isinstance(entries, Entries):
            raise TypeError(f"Direct takes a sparse matrix, not a {type(H.matrix).__name__}. Pass that as it is.")
        return replace(_sparse(entries, dtype, name), wants_direct=True)
    if isinstance(H, Entries):
        return _sparse(H, dtype, name)
    if callable(H) or isinstance(H, Driven):
        raise TypeError(
            f"{name} must be a constant matrix here, but it is a function or depends on time. Pass an H(t) to evolve "
            "or evolution itself, and wrap a product as Operator(matvec=...)."
        )
    matrix = checks.finite_on_host(name, H, "iufc")
    require_square(name, matrix.shape)
    return Dense(_cast(matrix, dtype))


def _sparse(H: Entries, dtype: np.dtype, name: str) -> Sparse:
    require_square(name, H.shape)
    values = _cast(checks.finite_on_host(f"the stored entries of {name}", H.values, "biufc"), dtype)
    return Sparse.of(H.shape[0], H.rows, H.columns, values)


def _tridiagonal(H: Tridiagonal, dtype: np.dtype) -> Band:
    diagonal, off = (_cast(part, dtype) for part in diagonals_of(H))
    return Band.of_three(off.conj(), diagonal, off)


def _cast(array: AnyArray, dtype: np.dtype) -> AnyArray:
    """At the working precision, and real if it is known to be."""
    if array.dtype.kind == "c" and not is_traced(array) and not array.imag.any():
        array = np.array(array.real, order="C")
    wanted = complex_type(dtype) if array.dtype.kind == "c" else dtype
    return array if array.dtype == wanted else array.astype(wanted)


def precision_of(H: object, dtype: np.dtype) -> float:
    """The relative rounding in H's entries, which may have come at a lower precision than `dtype`."""
    parts = jax.tree.leaves(unwrapped(H))
    kinds = [part.dtype for part in parts if isinstance(getattr(part, "dtype", None), np.dtype)]
    return float(max(jnp.finfo(kind).eps for kind in (dtype, *kinds) if jnp.issubdtype(kind, jnp.inexact)))


def require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        remedy = " For a stack of matrices, use jax.vmap." * (len(shape) > 2)
        remedy += " For a diagonal V, write Tridiagonal(V, 0.0)." * (len(shape) == 1)
        raise ValueError(f"{name} must be a square matrix, but its shape is {shape}.{remedy}")


def require_size(name: str, size: int, v: AnyArray | None) -> None:
    if v is not None and len(v) != size:
        remedy = " For one state on a grid, pass v.reshape(-1)." if v.size == size else ""
        raise ValueError(f"v has {len(v)} rows, but {name} is {size} by {size}. States are the columns of v.{remedy}")
