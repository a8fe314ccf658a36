"""From a user's arguments to one batch, and from that to problems that the driver can take."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..kernels.arrays import folded_length
from ..runtime import costs, devices
from ..runtime.batches import broadcast_together, flatten
from ..runtime.machine import machine_of
from ..runtime.meshes import colocated, placement
from ..runtime.programs import program
from ..runtime.tracing import AnyArray, is_known, is_placed, is_traced, namespace
from .lanes import shared_count, shared_degree
from .problem import STARTS, STRATEGIES, Method, Problem
from .unfolding import fold_nodes

SAFE_OMEGA = 1e30  # below this, ω is finite in either dtype
SMALLEST_TOL = 1e-30  # anything smaller means the same, but could underflow


class Request(NamedTuple):
    """A batch, in which traced entries are still unchecked."""

    rows: Any  # degree, omega, tol, max_steps and max_degree on the last axis: one array, so one transfer
    nodes: Any | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape[:-1]

    @property
    def may_be_split(self) -> bool:
        """Whether it is concrete, on the host or sent from there, and no device or mesh asks for its results."""
        is_unplaced = not is_traced(self) and not is_placed(self.rows) and not devices.machine_for().is_host
        return (isinstance(self.rows, np.ndarray) or is_unplaced) and jax.sharding.get_abstract_mesh().empty

    @property
    def omega(self) -> Array:
        return self.rows[..., 1]

    def with_omega(self, omega: Array) -> "Request":
        return self._replace(rows=jnp.concatenate([self.rows[..., :1], omega[..., None], self.rows[..., 2:]], axis=-1))

    def pieces(self, count: int) -> list["Request"]:
        """Flat, equal parts of a batch that `may_be_split`. Idle problems fill each to a size that others share."""
        return (_pieces if namespace(self) is np else _pieces_on_device)(self, count)


def _pieces(request: Request, count: int) -> list[Request]:
    flat, share = flatten(request, request.shape), -(-math.prod(request.shape) // count)

    def piece(first: int, leaf: AnyArray) -> AnyArray:
        part, xp = leaf[first : first + share], namespace(leaf)
        return xp.concatenate([part, xp.zeros((shared_count(share) - len(part), leaf.shape[1]), leaf.dtype)])

    return [jax.tree.map(partial(piece, i * share), flat) for i in range(count)]


_pieces_on_device = jax.jit(_pieces, static_argnums=1)


def require_affordable(work: float, memory: float, device: Any, remedy: str) -> None:
    """Refuse problems that would take this many seconds of one core of a CPU, or this much memory."""
    if work < 1:
        return
    machine = machine_of(device)
    seconds = machine.seconds(work) / devices.worker_count(machine, work)
    if seconds > devices.LONGEST_SECONDS:
        raise ValueError(
            f"These problems would take about {seconds / 86400:,.0f} days on this {machine.name}. Take fewer or lower "
            "degrees, or use estimate_error, which solves nothing."
        )
    if memory > (limit := devices.memory_limit(device)):
        raise ValueError(
            f"These problems would take about {memory / 1e9:.3g} GB on this {machine.name}, above the limit of "
            f"{limit / 1e9:.3g} GB on its memory. {remedy}"
        )


def require_affordable_batch(shape: tuple[int, ...], max_degree: int, solves: int, *values: Any) -> None:
    """For this many solves of each problem in a batch, on the devices of `values`."""
    count = math.prod(shape)
    if count > 1 and not is_traced(values):
        count //= getattr(placement(values), "num_devices", 1)
        work, memory = count * solves * costs.solver_work(max_degree), count * 130 * (max_degree + 2)
        require_affordable(work, memory, devices.device_of(values), "Use sweep, which keeps only the errors.")


def make_request(
    degree: Any, omega: Any, tol: Any, max_steps: Any, strategy: Any, start: Any, max_degree: Any, dtype: Any
) -> tuple[Method, Request, int]:
    """The method, the batch and its largest degree."""
    dtype = checks.working_dtype(dtype)
    if _is_one_valid_problem(degree, omega, tol, dtype) and max_degree is None and isinstance(start, str):
        method = Method(
            checks.choice("strategy", strategy, STRATEGIES),
            checks.choice("start", start, STARTS),
            shared_degree(degree),
        )
        row = degree, omega, max(tol, SMALLEST_TOL), checks.count("max_steps", max_steps, 1), degree
        return method, Request(np.array(row, dtype), None), degree
    degree, omega, tol = checks.degrees(degree, dtype), checks.finite("omega", omega), checks.tolerance(tol)
    bound, steps = checks.degree_bound(degree, max_degree, dtype), checks.count("max_steps", max_steps, 1)
    nodes = None if isinstance(start, str) else _start_nodes(start, bound)
    start = checks.choice("start", start, STARTS) if nodes is None else "given"
    method = Method(checks.choice("strategy", strategy, STRATEGIES), start, shared_degree(bound))
    shape = checks.common_shape(
        degree=degree.shape, omega=omega.shape, tol=tol.shape, start=() if nodes is None else nodes.shape[:-1]
    )
    require_affordable_batch(shape, bound, 1, degree, omega, tol)
    if dtype == np.float32 and is_known(omega):
        checks.require(np.abs(np.asarray(omega)) <= np.finfo(dtype).max, "omega", omega, "within the range of float32")
    values = (degree, omega, np.maximum(tol, SMALLEST_TOL) if namespace(tol) is np else tol, steps, bound)

    # A batch for another device is sent as it was given, and is broadcast there.
    xp = namespace(values, nodes) if not shape or devices.machine_for().is_host else jnp
    if xp is np:
        rows = np.empty((*shape, len(values)), dtype)
        for column, value in enumerate(values):
            rows[..., column] = value
    else:
        values, nodes = colocated((values, nodes), values, nodes)
        rows = _stacked(values, shape, dtype)
    if nodes is not None:
        nodes = _widened(nodes, degree, 2 * method.capacity + 1)
        nodes = xp.broadcast_to(nodes.astype(dtype), (*shape, nodes.shape[-1]))
    return method, Request(rows, nodes), bound


def _is_one_valid_problem(degree: Any, omega: Any, tol: Any, dtype: np.dtype) -> bool:
    """In Python's own numbers. Checking them as arrays would take as long as solving."""
    are_numbers = (
        type(degree) is int and isinstance(omega, float | int) and not isinstance(omega, bool) and type(tol) is float
    )
    return are_numbers and 0 <= degree <= checks.degree_limit(dtype) and abs(omega) < SAFE_OMEGA and 0 < tol < 1


@partial(jax.jit, static_argnums=(1, 2))
def _stacked(values: tuple[Array, ...], shape: tuple[int, ...], dtype: np.dtype) -> Array:
    # Unlike `stack`, `where` takes columns that a caller's `vmap` has sharded beside others that it has not.
    first, *others = (column[..., None] for column in broadcast_together(shape, dtype, *values))
    places = np.arange(len(values)).reshape(*[1] * len(shape), -1)
    return reduce(lambda rows, new: jnp.where(places == new[0], new[1], rows), enumerate(others, 1), first)


def _start_nodes(start: Any, max_degree: int) -> Any:
    nodes = checks.numeric("start", start)
    nodes = nodes if nodes.dtype.kind == "f" else nodes.astype(np.float32)
    if nodes.ndim == 0 or nodes.shape[-1] % 2 == 0:
        raise ValueError(
            f"start must be 'prolate', 'blend', or the 2·degree + 1 = {2 * max_degree + 1} nodes of an earlier "
            f"solution, but it has shape {nodes.shape}."
        )
    return nodes


def _widened(nodes: Any, degree: Any, width: int) -> Any:
    """Start nodes, checked if they are concrete, and padded with NaN or cut to a fixed width."""
    xp = namespace(nodes)
    nodes = xp.concatenate(
        [nodes, xp.full((*nodes.shape[:-1], max(width + 1 - nodes.shape[-1], 0)), np.nan, nodes.dtype)], axis=-1
    )
    if is_known(nodes, degree):
        for holds, demand in _node_conditions(np, np.asarray(nodes), np.asarray(degree)):
            if not holds.all():
                raise ValueError(f"start must hold {demand}, as the nodes of an earlier solution of that degree do.")
    return nodes[..., : width + 1]


def _node_conditions(xp: Any, nodes: Any, degree: Any) -> list[tuple[Any, str]]:
    index, last = xp.arange(nodes.shape[-1], dtype=np.int32), 2 * degree[..., None].astype(np.int32)
    nodes, index, last = xp.broadcast_arrays(nodes, index, last)
    used, mirror = index <= last, xp.take_along_axis(nodes, xp.maximum(last - index, 0), axis=-1)
    return [
        ((xp.isnan(nodes) != used).all(axis=-1), "2·degree + 1 numbers for each problem, with NaN only after them"),
        ((~used | (xp.abs(nodes) < 1)).all(axis=-1), "nodes strictly between -1 and 1"),
        ((~used[..., 1:] | (nodes[..., 1:] > nodes[..., :-1])).all(axis=-1), "distinct nodes in ascending order"),
        ((~used | (xp.abs(nodes + mirror) <= 1e-6)).all(axis=-1), "nodes that are mirrored about 0"),
    ]


def is_trivial(degree: Any, omega: Any) -> Any:
    """Whether nothing beats r ≡ 1. Both have the working dtype."""
    return abs(omega) >= (degree + 1) * math.pi


@partial(program, static_argnums=1)
def screen(request: Request, capacity: int) -> tuple[Problem, Array | None, Array, Array]:
    """For a flat batch: problems that the driver can take, their folded start nodes, and which were trivial or
    invalid."""
    (degree, omega, tol, max_steps, max_degree), nodes = request.rows.T, request.nodes
    valid = (degree == jnp.floor(degree)) & (degree >= 0) & (degree <= max_degree)
    degree = jnp.where(valid, degree, 0)
    valid &= jnp.isfinite(omega) & (tol > 0) & (tol < 1)
    whole = degree.astype(jnp.int32)
    if nodes is not None:
        for holds, _ in _node_conditions(jnp, nodes, whole):
            valid &= holds
        nodes = fold_nodes(nodes, whole, folded_length(capacity))
    trivial = valid & is_trivial(degree, omega)
    omega = jnp.abs(jnp.where(valid & ~trivial, omega, 0))
    return Problem(whole, omega, jnp.where(valid, tol, 0.5), max_steps.astype(jnp.int32)), nodes, trivial, ~valid
