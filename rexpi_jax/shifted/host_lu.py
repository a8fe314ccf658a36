"""A sparse H of any pattern, which SciPy factors in a callback."""

from collections.abc import Callable, Sequence

from jax import Array, lax

from ..linear import sparse_lu
from ..operators.abstract import AbstractOperator
from ..operators.sparse import Sparse
from ..operators.sums import as_sparse, has_pattern
from ..runtime.host import call_host
from ..runtime.meshes import varying_like
from ..runtime.tracing import pytree
from .resolvent import Reuse, ShiftedSolver


@pytree
class HostLU(ShiftedSolver):
    name = "direct"

    H: Sparse

    @classmethod
    def laid_out(cls, terms: Sequence[AbstractOperator]) -> list[AbstractOperator] | None:
        return [*map(as_sparse, terms)] if all(map(has_pattern, terms)) else None

    def solve(self, shift: Array, block: Array) -> Array:
        H, shift, block = varying_like((self.H, shift, block))

        def on_host(transposed: bool) -> Callable[[object, Array], Array]:
            solve = sparse_lu.Solve(transposed, self.reuse is not Reuse.NEVER, self.reuse is Reuse.SOON)
            return lambda _, b: call_host(solve, b, H.arrays, shift)

        return lax.custom_linear_solve(lambda x: H.product(x) - shift * x, block, on_host(False), on_host(True))
