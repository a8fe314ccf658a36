"""`solve`: check the arguments, lay them out as one flat batch, and call the compiled core."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .. import checks
from ..batches import unflatten
from ..kernels.arrays import folded_length
from .derivatives import solve_differentiably
from .driver import STARTS, STRATEGIES, Problem
from .lanes import Folded, Method, shared_capacity, shared_count
from .solution import Solution, warn_of_failures
from .unfolding import fold_nodes, unfold


class Request(NamedTuple):
    """A flat batch as the user gave it: traced entries are still unchecked."""

    degree: Array
    omega: Array
    tol: Array
    max_steps: Array
    max_degree: Array
    nodes: Array | None


def solve(
    degree: Any,
    omega: Any,
    *,
    tol: Any = 1e-6,
    max_steps: int = 50,
    strategy: str = "newton",
    start: Any = "prolate",
    max_degree: int | None = None,
    dtype: DTypeLike = jnp.float64,
) -> Solution:
    """The unitary rational r of this degree that best approximates r(ix) ≈ exp(iωx) on [-1, 1].

    It works under `jit`, `vmap` and `scan`, and is differentiable in `omega` to any order.

    Args:
        degree: Whole numbers from 0 to 8192. They broadcast with `omega` and `tol`.
        omega: Real frequencies. From |ω| = (degree + 1) π on, the status is TRIVIAL.
        tol: The δ to reach, that is, how far the error may be above the best, relative to itself.
        max_steps: The most passes to take.
        strategy: "newton", or the paper's "combined", "maehly", "brasil" or "franke".
        start: "prolate", the paper's "blend", or the `nodes` of an earlier solution.
        max_degree: A static bound on the degree. A traced degree needs it.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Raises:
        TypeError, ValueError: For bad concrete input. Bad traced input gets the status INVALID.

    Warns:
        RuntimeWarning: Outside a trace, if a problem ends as TRIVIAL or MAX_STEPS.
    """
    solution = solve_request(*make_request(degree, omega, tol, max_steps, strategy, start, max_degree, dtype))
    warn_of_failures(solution.degree, solution.omega, solution.status)
    return solution


def solve_quietly(
    degree: Any,
    omega: Any,
    tol: Any,
    max_degree: int | None = None,
    start: Any = "prolate",
    dtype: DTypeLike = jnp.float64,
) -> Solution:
    """`solve` for callers that look at the status themselves."""
    return solve_request(*make_request(degree, omega, tol, 50, "newton", start, max_degree, dtype))


def make_request(
    degree: Any, omega: Any, tol: Any, max_steps: Any, strategy: Any, start: Any, max_degree: Any, dtype: Any
) -> tuple[Method, Request, tuple[int, ...], int]:
    """The method, the flat batch, its shape and its largest degree."""
    dtype = checks.working_dtype(dtype)
    degree, omega, tol = checks.degrees(degree), checks.finite("omega", omega), checks.tolerance(tol)
    bound = checks.degree_bound(degree, max_degree)
    steps = checks.count("max_steps", max_steps, 1)
    nodes = None if isinstance(start, str) else _start_nodes(start, bound)
    method = Method(
        checks.choice("strategy", strategy, STRATEGIES),
        checks.choice("start", start, STARTS) if nodes is None else "given",
        shared_capacity(bound),
    )
    shapes = {
        "degree": degree.shape,
        "omega": omega.shape,
        "tol": tol.shape,
        "start": () if nodes is None else nodes.shape[:-1],
    }
    shape = checks.common_shape(**shapes)
    count = math.prod(shape)
    # Idle problems, with no passes to take, fill a concrete batch up to a size that others share.
    size = count if checks.is_traced(degree, omega, tol, nodes) else shared_count(count)

    def column(values: Any, dtype: Any, *width: int) -> Any:
        if isinstance(values, jax.core.Tracer):
            return jnp.broadcast_to(values.astype(dtype), (*shape, *width)).reshape(count, *width)
        filled = np.zeros((size, *width), dtype)
        filled[:count].reshape((*shape, *width))[...] = values
        return filled

    if nodes is not None:
        nodes = _widened(nodes, degree, 2 * method.capacity + 1)
        nodes = column(nodes, dtype, nodes.shape[-1])
    if not checks.is_traced(omega) and dtype == np.float32:
        checks.require(np.abs(omega) <= np.finfo(dtype).max, "omega", omega, "within the range of float32")
    tol = column(tol if checks.is_traced(tol) else np.maximum(tol, np.finfo(dtype).tiny), dtype)
    request = Request(
        column(degree, dtype), column(omega, dtype), tol, column(steps, np.int32), column(bound, dtype), nodes
    )
    return method, request, shape, bound


def _start_nodes(start: Any, max_degree: int) -> Any:
    nodes = checks.numeric("start", start)
    if nodes.ndim == 0 or nodes.shape[-1] % 2 == 0:
        raise ValueError(
            f"start must be 'prolate', 'blend', or the 2·degree + 1 = {2 * max_degree + 1} nodes of an earlier "
            f"solution, but it has shape {nodes.shape}."
        )
    return nodes


def _widened(nodes: Any, degree: Any, width: int) -> Any:
    """Start nodes, checked if they are concrete, and padded with NaN or cut to a fixed width."""
    xp = jnp if checks.is_traced(nodes) else np
    nodes = xp.concatenate([nodes, xp.full((*nodes.shape[:-1], max(width + 1 - nodes.shape[-1], 0)), np.nan)], axis=-1)
    if not checks.is_traced(nodes, degree):
        for holds, demand in _node_conditions(np, nodes, degree):
            if not holds.all():
                raise ValueError(f"start must hold {demand}, as the nodes of an earlier solution of that degree do.")
    return nodes[..., : width + 1]


def _node_conditions(xp: Any, nodes: Any, degree: Any) -> list[tuple[Any, str]]:
    index, last = xp.arange(nodes.shape[-1]), 2 * degree[..., None].astype(np.int32)
    nodes, used = xp.broadcast_arrays(nodes, index <= last)
    mirror = xp.take_along_axis(nodes, xp.broadcast_to(xp.maximum(last - index, 0), nodes.shape), axis=-1)
    return [
        ((xp.isnan(nodes) != used).all(axis=-1), "2·degree + 1 numbers for each problem, with NaN only after them"),
        ((~used | (xp.abs(nodes) < 1)).all(axis=-1), "nodes strictly between -1 and 1"),
        ((~used[..., 1:] | (nodes[..., 1:] > nodes[..., :-1])).all(axis=-1), "distinct nodes in ascending order"),
        ((~used | (xp.abs(nodes + mirror) <= 1e-6)).all(axis=-1), "nodes that are mirrored about 0"),
    ]


def screen(request: Request, capacity: int) -> tuple[Problem, Array | None, Array, Array]:
    """Problems that the driver can take, their folded start nodes, and which were trivial or invalid."""
    degree, omega, tol, max_steps, max_degree, nodes = request
    valid = (degree == jnp.floor(degree)) & (degree >= 0) & (degree <= max_degree)
    degree = jnp.where(valid, degree, 0)
    valid &= jnp.isfinite(omega) & (tol > 0) & (tol < 1)
    whole = degree.astype(jnp.int32)
    if nodes is not None:
        for holds, _ in _node_conditions(jnp, nodes, whole):
            valid &= holds
        nodes = fold_nodes(nodes, whole, folded_length(capacity))
    trivial = valid & (jnp.abs(omega) >= (degree + 1) * math.pi)
    omega = jnp.abs(jnp.where(valid & ~trivial, omega, 0))
    return Problem(whole, omega, jnp.where(valid, tol, 0.5), max_steps), nodes, trivial, ~valid


@partial(jax.jit, static_argnums=0)
def _solve(method: Method, request: Request) -> tuple[Folded, Array, Array, Array, Array]:
    problem, nodes, trivial, invalid = screen(request, method.capacity)
    return (
        solve_differentiably(method, problem, nodes),
        request.degree.astype(jnp.int32),
        request.omega,
        trivial,
        invalid,
    )


@partial(jax.jit, static_argnums=(1, 2))
def _present(results: Any, shape: tuple[int, ...], max_degree: int) -> Solution:
    folded, degree, omega, trivial, invalid = jax.tree.map(lambda leaf: leaf[: math.prod(shape)], results)
    return unflatten(unfold(folded, degree, omega, trivial, invalid, max_degree), shape)


def solve_request(method: Method, request: Request, shape: tuple[int, ...], max_degree: int) -> Solution:
    # Only the small second program depends on the exact degree and shape.
    return _present(_solve(method, request), shape, max_degree)
