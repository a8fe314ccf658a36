"""Run the driver over a flat batch, in chunks whose problems sit side by side in memory."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ..batches import flatten, unflatten
from ..kernels.interpolation import Interpolant
from .certificate import rounding_noise
from .driver import Problem, begin, iterate
from .status import Status

T = TypeVar("T")


class Method(NamedTuple):
    """All that a compiled solver depends on, besides the size of the batch."""

    strategy: str
    start: str  # "given" when the nodes come as an argument
    capacity: int  # the largest degree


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


def shared_capacity(max_degree: int) -> int:
    """The compiled size that serves this degree. Degrees up to 64 share seven sizes."""
    if max_degree <= 64:
        return next(size for size in (4, 8, 16, 24, 32, 48, 64) if max_degree <= size)
    return _round_up(max_degree, 4)


def shared_count(count: int) -> int:
    """The compiled batch size that serves this many problems."""
    return 1 if count == 1 else _round_up(max(count, 16), 1 if count < 1024 else 4)


def _round_up(value: int, steps_per_octave: int) -> int:
    step = 2 ** (value.bit_length() - 1) // steps_per_octave
    return -(-value // step) * step


def lane_count(capacity: int) -> int:
    """How many problems to solve side by side."""
    if jax.default_backend() != "cpu":
        return max(1, 2**26 // (capacity + 1) ** 2)  # as many as fit a few hundred megabytes
    # From 200,000 flops on, jaxlib spreads a batched LU over its thread pool and blocks until it is done.
    # That is no faster here, and deadlocks when every thread of the pool does it at once.
    fitting = 200_000 // (capacity // 2 + 1) ** 3
    return min(128, 2 ** max(fitting.bit_length() - 1, 0))


def map_lanes(function: Callable[[Any], T], tree: Any, capacity: int) -> T:
    """`function`, which takes and returns problems on the last axis, over problems on the first."""
    count = len(jax.tree.leaves(tree)[0])
    chunks = max(1, -(-count // lane_count(capacity)))
    lanes = min(max(count, 1), lane_count(capacity))

    def split(leaf: Array) -> Array:
        widths = [(0, chunks * lanes - count)] + [(0, 0)] * (leaf.ndim - 1)
        filled = jnp.pad(leaf, widths, mode="edge" if count else "constant")
        return jnp.moveaxis(unflatten(filled, (chunks, lanes)), 1, -1)

    def join(leaf: Array) -> Array:
        return flatten(jnp.moveaxis(leaf, -1, 1), (chunks, lanes))[:count]

    return jax.tree.map(join, lax.map(function, jax.tree.map(split, tree)))


def _solve_chunk(method: Method, problem: Problem, nodes: Array | None) -> Folded:
    working, state, below_rounding = begin(problem, method.start if nodes is None else nodes, method.capacity)
    stretch = state.guess[0]
    end = iterate(method.strategy, working, state)
    best = end.best
    at_floor = below_rounding & (best.error <= rounding_noise(problem.degree, best.error.dtype))
    status = jnp.where(below_rounding, jnp.where(at_floor, Status.ROUNDOFF, Status.MAX_STEPS), end.status)
    lower_bound = jnp.where(below_rounding, 0, best.lower_bound)
    return Folded(
        best.r,
        best.nodes,
        best.extrema,
        stretch,
        best.error,
        lower_bound,
        end.steps,
        status.astype(jnp.int32),
        below_rounding,
    )


def solve_flat(method: Method, problem: Problem, nodes: Array | None) -> Folded:
    """Solve a flat batch. A caller's `vmap` only lengthens the batch, so it costs no speed."""

    @custom_vmap
    def solve(problem: Problem, nodes: Array | None) -> Folded:
        return map_lanes(lambda chunk: _solve_chunk(method, *chunk), (problem, nodes), method.capacity)

    @solve.def_vmap
    def merge_axes(size: int, mapped: list[Any], *arguments: Any) -> tuple[Folded, Any]:
        spread = jax.tree.map(
            lambda leaf, is_mapped: leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            list(arguments),
            mapped,
        )
        shape = spread[0].omega.shape
        result = unflatten(solve_flat(method, *flatten(spread, shape)), shape)
        return result, jax.tree.map(lambda _: True, result)

    return solve(problem, nodes)
