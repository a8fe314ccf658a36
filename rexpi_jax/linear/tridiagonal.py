"""Products and solves with a tridiagonal matrix, on the device."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import checks
from ..runtime.meshes import varying_like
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


def _refined(bands: Bands, block: Array) -> Array:
    """A GPU solves a batch without pivoting. One refinement makes up for that, and NaN shows where it does not."""
    x = eliminated(bands, block)
    x += eliminated(bands, block - tridiagonal_product(bands, x))
    residual = jnp.abs(block - tridiagonal_product(bands, x)).max(axis=0)
    size = sum(jnp.abs(band).max() for band in bands) * jnp.abs(x).max(axis=0)
    return x * checks.nan_unless(residual <= 16 * jnp.finfo(x.dtype).eps * size, x.dtype)[None]


_solve_bands = safe_to_batch(eliminated, _refined)


def solve_tridiagonal(bands: Bands, block: Array) -> Array:
    bands, block = varying_like((bands, block))
    return lax.custom_linear_solve(
        partial(tridiagonal_product, bands),
        block,
        lambda _, b: _solve_bands(bands, b),
        lambda _, b: _solve_bands(bands.transposed(), b),
    )
