"""From a user's arguments to one flat batch, and from that to problems that the driver can take."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..kernels.arrays import folded_length
from .driver import STARTS, Problem
from .lanes import Method, shared_capacity, shared_count
from .strategies import STRATEGIES
from .unfolding import fold_nodes

SMALLEST_TOL = 1e-30  # anything smaller means the same, but could underflow


class Request(NamedTuple):
    """A flat batch, in which traced entries are still unchecked."""

    rows: Array  # degree, omega, tol, max_steps and max_degree: one array, so one transfer to the device
    nodes: Array | None


def make_request(
    degree: Any, omega: Any, tol: Any, max_steps: Any, strategy: Any, start: Any, max_degree: Any, dtype: Any
) -> tuple[Method, Request, tuple[int, ...], int]:
    """The method, the flat batch, its shape and its largest degree."""
    dtype = checks.working_dtype(dtype)
    degree, omega, tol = checks.degrees(degree), checks.finite("omega", omega), checks.tolerance(tol)
    bound, steps = checks.degree_bound(degree, max_degree), checks.count("max_steps", max_steps, 1)
    nodes = None if isinstance(start, str) else _start_nodes(start, bound)
    start = checks.choice("start", start, STARTS) if nodes is None else "given"
    method = Method(checks.choice("strategy", strategy, STRATEGIES), start, shared_capacity(bound))
    shape = checks.common_shape(
        degree=degree.shape, omega=omega.shape, tol=tol.shape, start=() if nodes is None else nodes.shape[:-1]
    )
    if dtype == np.float32 and not checks.is_traced(omega):
        checks.require(np.abs(omega) <= np.finfo(dtype).max, "omega", omega, "within the range of float32")
    values = (degree, omega, tol if checks.is_traced(tol) else np.maximum(tol, SMALLEST_TOL), steps, bound)

    size = count = math.prod(shape)
    rows: Any
    if traced := checks.is_traced(values, nodes):
        rows = jnp.stack([jnp.broadcast_to(jnp.asarray(value, dtype), shape).ravel() for value in values])
    else:
        # Idle problems, with no passes to take, fill the batch up to a size that others share.
        size = shared_count(count)
        rows = np.zeros((len(values), size), dtype)
        for row, value in zip(rows, values, strict=True):
            row[:count].reshape(shape)[...] = value
    if nodes is not None:
        xp, nodes = jnp if traced else np, _widened(nodes, degree, 2 * method.capacity + 1)
        nodes = xp.broadcast_to(nodes.astype(dtype), (*shape, nodes.shape[-1])).reshape(count, nodes.shape[-1])
        nodes = xp.pad(nodes, ((0, size - count), (0, 0)))
    return method, Request(rows, nodes), shape, bound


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
    (degree, omega, tol, max_steps, max_degree), nodes = request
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
    return Problem(whole, omega, jnp.where(valid, tol, 0.5), max_steps.astype(jnp.int32)), nodes, trivial, ~valid
