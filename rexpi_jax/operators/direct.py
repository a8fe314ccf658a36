"""The way to ask for a direct sparse solve in a loop of one's own."""

from dataclasses import dataclass
from typing import Any

import jax

from .foreign import unwrapped


@dataclass(frozen=True, eq=False)
class Direct:
    """A SciPy or JAX sparse matrix, to be solved by a direct factorisation.

    Its values may be traced and differentiated. Unless it is tridiagonal, SciPy factors it on the host.
    """

    matrix: Any


jax.tree_util.register_pytree_node(Direct, lambda H: ((unwrapped(H.matrix),), None), lambda _, parts: Direct(*parts))
