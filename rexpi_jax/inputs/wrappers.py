"""The way to ask for a direct sparse solve in a loop of one's own."""

from dataclasses import dataclass

import jax

from .foreign import SparseMatrix, unwrapped


@dataclass(frozen=True, eq=False)
class Direct:
    """A sparse H that is to be solved by a direct factorisation, even under a trace.

    Unless it is tridiagonal, SciPy factors it on the host.

    Attributes:
        matrix: A sparse matrix of SciPy or JAX. Its values may be traced and differentiated.

    Examples:
        >>> from scipy import sparse
        >>> H = rx.Direct(sparse.csr_array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]))
        >>> print(f"{rx.propagator(1.0, (-1, 1))(H, [1, 0, 0])[0].real:.8f}")  # cos 1
        0.54030231
    """

    matrix: SparseMatrix


jax.tree_util.register_pytree_node(Direct, lambda H: ((unwrapped(H.matrix),), None), lambda _, parts: Direct(*parts))
