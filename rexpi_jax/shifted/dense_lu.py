"""A dense H, solved by LU."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..linear.dense import lu, substituted
from ..operators.abstract import AbstractOperator, are_stored
from ..operators.sums import as_dense
from ..runtime.meshes import varying_like
from ..runtime.tracing import pytree
from .resolvent import ShiftedSolver


@pytree
class DenseLU(ShiftedSolver):
    name = "dense"

    @classmethod
    def laid_out(cls, terms: Sequence[AbstractOperator]) -> list[AbstractOperator] | None:
        return as_dense(terms) if are_stored(terms) else None

    def factor(self, shifts: Array) -> tuple[Array, ...]:
        H, shifts = lax.stop_gradient(varying_like((self.H, shifts)))
        return shifts, *lax.map(lambda shift: lu(H.shifted(shift).dense()), shifts)

    def solve(self, shift: Array, block: Array) -> Array:
        H, shift, block, (shifts, *stacks) = varying_like(
            (self.H, shift, block, self.factors or self.factor(shift[None]))
        )

        def solve(transposed: bool, _: object, b: Array) -> Array:
            """The factors are picked in here, so that a gradient keeps no copy of them."""
            triangles, permutation = (
                stack[jnp.argmin(abs(shifts - shift)) if len(stack) > 1 else 0] for stack in stacks
            )
            lower, upper = (
                partial(substituted, triangles, lower=flag, unit_diagonal=flag, trans=int(transposed))
                for flag in (True, False)
            )
            return lower(upper(b))[jnp.argsort(permutation)] if transposed else upper(lower(b[permutation]))

        return lax.custom_linear_solve(
            lambda x: H.product(x) - shift * x, block, partial(solve, False), partial(solve, True)
        )
