"""The stages of an explicit Runge–Kutta step for y′ = -i F(y), and those of its transpose, which are a step too.

Both are the recurrence  z_k = F_k(y_k),  y_(k+1) = start - i Σ_j table[k, j] z_j,  where the z_j may begin with some
that are given. A GPU has it written out, since it would wait for the host at each iteration and each branch. A CPU
keeps a loop, since its compiler would fuse the stages, or an amplitude, into each entry of a product.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.blocks import multiplied
from ...runtime.loops import row_of
from ...runtime.machine import by_machine
from ...runtime.meshes import varying_like
from ...runtime.tracing import AnyArray

_ROWS_IN_A_BRANCH, _LARGE_STATE = 4, 2**13

Image = Callable[[Any, Array], Array]
"""F_k(y), from the k-th row of some items."""


class Stages(NamedTuple):
    states: Array  # each y_k
    images: Array  # each z_k, after any that were given
    end: Array  # the y after the last


def stages(image: Image, items: Any, table: np.ndarray, start: Array, first: Array, *given: Array) -> Stages:
    """From y_0 = `first`. The table has a row for each stage."""
    image = jax.jit(image)  # so that it is traced once for all stages of both forms
    return by_machine(
        lambda machine: _written_out if machine.unrolls_stages else _in_loop,
        lambda form: form(image, items, table, start, first, *given),
    )


def combined(weights: AnyArray, blocks: Array | Sequence[Array], is_used: np.ndarray | None = None) -> Array:
    """By default, the weights that are not 0 are used."""
    used = np.flatnonzero(weights if is_used is None else is_used).tolist() or [0]
    first, *others = (multiplied(weights[j], blocks[j]) for j in used)
    return sum(others, first)


def _less_i_times(start: Array, weights: AnyArray, images: Array | list[Array], is_used: Any = None) -> Array:
    total = combined(weights, images, is_used)
    return start + lax.complex(total.imag, -total.real)


def _written_out(image: Image, items: Any, table: np.ndarray, start: Array, first: Array, *given: Array) -> Stages:
    """The barriers keep the compiler from computing a stage again wherever it is read."""
    states, images, items = [first], [*given], lax.optimization_barrier(items)
    for index, weights in enumerate(table):
        images.append(lax.optimization_barrier(image(row_of(items, index), states[-1])))
        states.append(lax.optimization_barrier(_less_i_times(start, weights, images)))
    return Stages(jnp.stack(states[:-1]), jnp.stack(images), states[-1])


def _in_loop(image: Image, items: Any, table: np.ndarray, start: Array, first: Array, *given: Array) -> Stages:
    # A stage's state is carried into its iteration, so that it is stored before the product reads it many times.
    def add_stage(carry: tuple[Array, Array], stage: tuple[Array, Any]) -> tuple[tuple[Array, Array], Array]:
        (images, y), (index, item) = carry, stage
        images = lax.dynamic_update_index_in_dim(images, image(item, y), index + np.uint32(len(given)), 0)
        return (images, _by_row(start, table, index, images)), y

    indices = jnp.arange(len(table), dtype=np.uint32)
    blank = jnp.broadcast_to(jnp.zeros_like(first), (indices.size, *first.shape))
    blank = jnp.concatenate([jnp.stack(given), blank]) if given else blank
    (images, end), states = lax.scan(add_stage, varying_like((blank, first), start, items), (indices, items))
    return Stages(states, images, end)


def _by_row(start: Array, table: np.ndarray, index: Array, images: Array) -> Array:
    """start - i Σ table[index, j] images[j].

    Most weights are 0. A branch for each row would skip them all, but each branch takes its time to compile. So a few
    rows share one, unless the state is large.
    """
    rows = 1 if start.size >= _LARGE_STATE else _ROWS_IN_A_BRANCH

    groups = np.split(table, range(rows, len(table), rows))
    branches = [partial(_less_i_times, is_used=group.any(axis=0)) for group in groups]
    weights = lax.dynamic_index_in_dim(table.astype(start.real.dtype), index, keepdims=False)
    return lax.switch(lax.div(index, np.uint32(rows)), branches, start, weights, images)
