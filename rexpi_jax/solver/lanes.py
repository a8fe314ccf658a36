"""Run the driver over a flat batch, in chunks whose problems sit side by side in memory."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ..kernels.arrays import first_of
from ..kernels.interpolation import Interpolant
from ..runtime.batches import flatten, over_batch, unflatten
from ..runtime.machine import Machine, by_machine
from ..runtime.meshes import is_vmapped_over_mesh
from ..runtime.programs import program
from .driver import begin, iterate
from .problem import Method, Problem
from .status import Status

T = TypeVar("T")

SMALL_DEGREES = 64  # up to here, one problem costs little more than the call, whatever the compiled size


class Folded(NamedTuple):
    """A solution in the kernels' layout. Its nodes and extrema are `stretch` times too large."""

    r: Interpolant
    nodes: Array
    extrema: Array
    stretch: Array
    error: Array
    lower_bound: Array
    steps: Array
    status: Array
    below_rounding: Array


def shared_degree(max_degree: int) -> int:
    """The compiled size that serves this degree. Small degrees share seven sizes."""
    if max_degree <= SMALL_DEGREES:
        return next(size for size in (4, 8, 16, 24, 32, 48, SMALL_DEGREES) if max_degree <= size)
    return _round_up(max_degree, 4)


def shared_count(count: int) -> int:
    """The compiled batch size that serves this many problems."""
    return 1 if count == 1 else _round_up(max(count, 16), 1 if count < 1024 else 4)


def _round_up(value: int, steps_per_octave: int) -> int:
    step = 2 ** (value.bit_length() - 1) // steps_per_octave
    return -(-value // step) * step


def map_lanes(function: Callable[[Any], T], tree: Any, method: Method) -> T:
    """`function`, which takes and returns problems on the last axis, over problems on the first."""
    count = len(jax.tree.leaves(tree)[0])

    def lanes_on(machine: Machine) -> int:
        return min(max(count, 1), (method.machine or machine).lanes(method.capacity))

    return by_machine(lanes_on, partial(_in_chunks, function, tree, count))


def _in_chunks(function: Callable[[Any], T], tree: Any, count: int, lanes: int) -> T:
    chunks = max(1, -(-count // lanes))

    def split(leaf: Array) -> Array:
        widths = [(0, chunks * lanes - count)] + [(0, 0)] * (leaf.ndim - 1)
        filled = jnp.pad(leaf, widths, mode="edge" if count else "constant") if widths[0][1] else leaf
        return jnp.moveaxis(unflatten(filled, (chunks, lanes)), 1, -1)

    def join(leaf: Array) -> Array:
        return flatten(jnp.moveaxis(leaf, -1, 1), (chunks, lanes))[:count]

    if chunks == 1:
        result = function(jax.tree.map(lambda leaf: split(leaf)[0], tree))
        return jax.tree.map(lambda leaf: join(leaf[None]), result)
    return jax.tree.map(join, lax.map(function, jax.tree.map(split, tree)))


def _solve_chunk(method: Method, chunk: tuple[Problem, Array | None]) -> Folded:
    problem, state, below_rounding = begin(method, *chunk)
    best, steps, status = iterate(method, problem, state)
    at_floor = below_rounding & (best.error <= best.noise)
    status = first_of((at_floor, Status.ROUNDOFF), (below_rounding, Status.MAX_STEPS), otherwise=status)
    lower_bound, stretch = jnp.where(below_rounding, 0, best.lower_bound), state.guess[0]
    return Folded(best.r, best.nodes, best.extrema, stretch, best.error, lower_bound, steps, status, below_rounding)


@partial(program, static_argnums=0)
def solve_flat(method: Method, problem: Problem, nodes: Array | None) -> Folded:
    """Solve a flat batch. A caller's `vmap` only lengthens the batch, so it costs no speed."""

    def solve(problem: Problem, nodes: Array | None) -> Folded:
        return map_lanes(partial(_solve_chunk, method), (problem, nodes), method)

    def merge_axes(size: int, mapped: list[Any], *arguments: Any) -> tuple[Folded, Any]:
        spread = jax.tree.map(
            lambda leaf, is_mapped: leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            list(arguments),
            mapped,
        )
        if is_vmapped_over_mesh():  # merged, the axis would no longer be sharded
            result = jax.vmap(solve)(*spread)
        else:
            result = over_batch(lambda flat: solve_flat(method, *flat), spread, spread[0].omega.shape)
        return result, jax.tree.map(lambda _: True, result)

    merging = custom_vmap(solve)
    merging.def_vmap(merge_axes)
    return merging(problem, nodes)
