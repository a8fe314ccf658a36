"""Derivatives that do not exist. They are NaN where they are asked for, and spoil nothing where they are not."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import irregular
from .primitives import opaque
from .tracing import T, inexact_leaves, is_tracer


@jax.custom_jvp
def undefined_slope(x: Array, failed: Array) -> Array:
    """Zeros whose derivatives in x are NaN where `failed`, and 0 elsewhere."""
    # They depend on both arguments so that, under vmap, they are batched as their tangent is.
    return jnp.where(failed & jnp.isnan(x), 0, jnp.zeros_like(x))


@undefined_slope.defjvp
def _undefined_slope_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    zeros = opaque(undefined_slope, *primals)
    change = jnp.where(primals[1], tangents[0] * (1 + zeros), 0)
    # A product with NaN would also spoil a zero (co)tangent, and with it the good members' rows of a
    # Jacobian. As the "solve" of a linear system, this rule is allowed to leave zeros alone.
    return zeros, lax.custom_linear_solve(
        lambda v: v, change, lambda _, v: jnp.where(v == 0, v, jnp.nan), symmetric=True
    )


def without_derivative(values: T, inputs: object) -> T:
    """The values, whose derivatives in these inputs are NaN."""
    traced = _traced_leaves(inputs)
    return _spoiled(np.True_, np.True_, values, traced) if traced else values


def spoiled_unless(holds: Any, values: T, inputs: object) -> T:
    """The values, or NaN with NaN derivatives in the inputs. The condition lies along their last axes."""
    return _spoiled(holds, ~holds, values, _traced_leaves(inputs))


def _traced_leaves(tree: object) -> list[Array]:
    return [*inexact_leaves([*filter(is_tracer, jax.tree.leaves(tree))]).values()]


@jax.jit
def _spoiled(is_kept: Array, has_no_slope: Array, values: T, inputs: list[Array]) -> T:
    def projected(seed: int, leaf: Array) -> Array:
        """Return a number that any change of the leaf changes."""
        return (irregular(leaf.real, seed) * (leaf.real + 0.618 * leaf.imag)).sum().astype(float)

    def spoiled(leaf: Array) -> Array:
        kept, undefined = (jnp.broadcast_to(flag, leaf.shape) for flag in (is_kept, has_no_slope))
        added = undefined_slope(jnp.full_like(leaf.real, witness), undefined) + jnp.where(kept, 0, np.nan)
        return jnp.where(kept, leaf, 0) + (lax.complex(added, 0.618 * added) if leaf.dtype.kind == "c" else added)

    witness = sum(map(projected, itertools.count(), inputs), jnp.zeros(()))
    return jax.tree.map(lambda leaf: spoiled(leaf) if leaf.dtype.kind in "fc" else leaf, values)
