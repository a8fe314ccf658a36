"""The types of what users may pass as H and v. Other packages' classes are known by their attributes."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from jax import Array

from ..checks import Numbers
from .driven import Driven
from .foreign import SparseMatrix
from .wrappers import Direct, Operator, Tridiagonal


class Qobj(Protocol):
    """QuTiP's."""

    def data_as(self) -> Any: ...


class QArray(Protocol):
    """Of dynamiqs."""

    def to_jax(self) -> Array: ...


class LinearOperator(Protocol):
    """SciPy's."""

    def rmatvec(self, x: Any, /) -> Any: ...


State: TypeAlias = Numbers | SparseMatrix | Qobj | QArray
"""A vector, or a block of columns."""

ConstantH: TypeAlias = (
    Numbers | Tridiagonal | SparseMatrix | Direct | Operator | Driven | Qobj | QArray | LinearOperator
)
"""A square matrix of any kind. The amplitudes of a `Driven` must be numbers."""

Hamiltonian: TypeAlias = ConstantH | Callable[[Array], ConstantH] | list[Any]
"""A constant H, or one that depends on time. The `TimeQArray` of dynamiqs is such a function, and the list is
QuTiP's."""
