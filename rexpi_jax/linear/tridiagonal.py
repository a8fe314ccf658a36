"""Products and solves with a tridiagonal matrix, on the device."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..runtime.machine import Machine
from ..runtime.meshes import varying_like
from ..runtime.primitives import when_lowered
from .banded import solve_banded_on
from .batching import safe_to_batch


class Bands(NamedTuple):
    """Row i is lower[i], diagonal[i], upper[i]."""

    lower: Array
    diagonal: Array
    upper: Array

    def transposed(self) -> "Bands":
        return Bands(jnp.pad(self.upper[:-1], (1, 0)), self.diagonal, jnp.pad(self.lower[1:], (0, 1)))


def tridiagonal_product(bands: Bands, block: Array) -> Array:
    padded, (lower, diagonal, upper) = jnp.pad(block, ((1, 1), (0, 0))), bands
    return lower[:, None] * padded[:-2] + diagonal[:, None] * block + upper[:, None] * padded[2:]


def eliminated(bands: Bands, block: Array) -> Array:
    return lax.linalg.tridiagonal_solve(*bands, block)


def solve_tridiagonal_on(machine: Machine, bands: Bands, block: Array) -> Array:
    """It has no derivative. A CPU takes LAPACK's solve, which pivots."""
    if machine.walks_rows:
        return safe_to_batch(eliminated)(bands, block)
    return solve_banded_on(machine, jnp.stack(bands, axis=1), block)


def solve_tridiagonal(bands: Bands, block: Array) -> Array:
    bands, block = varying_like((bands, block))
    return lax.custom_linear_solve(
        partial(tridiagonal_product, bands),
        block,
        lambda _, b: when_lowered(solve_tridiagonal_on, bands, b),
        lambda _, b: when_lowered(solve_tridiagonal_on, bands.transposed(), b),
    )
