"""Large parameter sweeps: grouped by degree, run in chunks of fixed shape, and sharded over devices."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from . import checks
from .checks import Numbers
from .runtime import hardware
from .runtime.meshes import gathered
from .runtime.programs import compiler_options
from .runtime.progress import progress_bar
from .runtime.threads import started
from .runtime.tracing import is_traced, nans_unwatched, outside_trace
from .solver.lanes import shared_degree
from .solver.request import SMALLEST_TOL, require_affordable
from .solver.solution import warn_of_failures
from .solver.solve import solve_quietly
from .solver.status import Status

_MEASURED = ("error", "lower_bound", "delta", "steps", "status", "success")


class Sweep(NamedTuple):
    """One row for each problem, in the order given, as flat NumPy columns.

    The columns are the fields of `Solution`. `d_error` is dε/dω, or NaN if it was not asked for.

    Examples:
        >>> print(rx.sweep([7, 8], 13.99).success)
        [ True  True]
    """

    degree: np.ndarray
    omega: np.ndarray
    error: np.ndarray
    lower_bound: np.ndarray
    delta: np.ndarray
    steps: np.ndarray
    status: np.ndarray
    success: np.ndarray
    d_error: np.ndarray


class _Chunk(NamedTuple):
    capacity: int
    size: int  # of each device's part
    rows: np.ndarray  # of the table
    places: np.ndarray  # of those rows among the parts. The rest is padding.


def lowered_chunk(
    capacity: int, size: int, derivative: bool, devices: tuple[Any, ...], dtype: np.dtype
) -> tuple[Any, NamedSharding]:
    """A program in which each device takes `size` problems, and the layout of its input.

    It maps the rows (degree, omega, tol) to the rows `_MEASURED` and d_error, whole on every host.
    """

    def solve_shard(problems: Array) -> Array:
        degree, omega, tol = problems

        def measure(omega: Array) -> tuple[Array, list[Array]]:
            solution = solve_quietly(degree, omega, tol, capacity, dtype=omega.dtype)
            return solution.error, [getattr(solution, name).astype(omega.dtype) for name in _MEASURED]

        if derivative:
            _, slope, columns = jax.jvp(measure, (omega,), (jnp.ones_like(omega),), has_aux=True)
        else:
            slope, columns = jnp.full_like(omega, jnp.nan), measure(omega)[1]
        return lax.all_gather(jnp.stack([*columns, slope]), "problems", axis=1, tiled=True)

    mesh, split = Mesh(np.array(devices), ("problems",)), PartitionSpec(None, "problems")
    solve = jax.jit(jax.shard_map(solve_shard, mesh=mesh, in_specs=split, out_specs=PartitionSpec(), check_vma=False))
    layout = NamedSharding(mesh, split)
    with outside_trace(), jax.set_mesh(mesh), jax.disable_jit(False):
        problems = jax.ShapeDtypeStruct((3, size * len(devices)), dtype, sharding=layout)
        return solve.lower(problems), layout


@lru_cache(maxsize=64)
def _chunk_solver(
    capacity: int, size: int, derivative: bool, devices: tuple[Any, ...], dtype: np.dtype
) -> tuple[Any, NamedSharding]:
    lowered, layout = lowered_chunk(capacity, size, derivative, devices, dtype)
    with outside_trace():
        return lowered.compile(compiler_options(devices[0].platform)), layout


def _checked_devices(devices: Any, data: Any) -> tuple[Any, ...]:
    if devices is None:
        return (hardware.device_of(data),)
    if isinstance(devices, int | np.integer):
        return tuple(jax.devices()[: checks.count("devices", devices, 1, jax.device_count())])
    chosen = tuple(np.ravel(np.array(devices, dtype=object)))
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen) or len(set(chosen)) < len(chosen):
        raise TypeError(
            f"devices must be a count or a list of distinct devices, such as jax.devices(), not {devices!r}."
        )
    return chosen


class SweepRun:
    """A sweep that fills its table chunk by chunk, so that an interrupted one keeps what is finished."""

    def __init__(self, degrees: Any, omegas: Any, tol: Any, derivative: bool, devices: Any, dtype: DTypeLike) -> None:
        self.dtype = checks.working_dtype(dtype)
        if is_traced(degrees, omegas, tol):
            raise TypeError("sweep runs on the host and cannot be traced. Under jit, vmap or grad, use solve.")
        given = {
            "degrees": checks.degrees(degrees, self.dtype, "degrees"),
            "omegas": checks.finite("omegas", omegas),
            "tol": checks.tolerance(tol),
        }
        self.derivative, self.devices = bool(derivative), _checked_devices(devices, given)
        given = {name: gathered(value) for name, value in given.items()}
        shape = checks.common_shape(**{name: value.shape for name, value in given.items()})
        seconds = hardware.solve_seconds(given["degrees"]).sum() * math.prod(shape) / max(given["degrees"].size, 1)
        require_affordable(seconds / len(self.devices), 120 * math.prod(shape), self.devices[0], "Sweep in parts.")
        degree, omega, self.tol = (np.broadcast_to(value, shape).ravel() for value in given.values())
        self.finished = np.zeros(degree.size, bool)
        kinds = {"steps": np.int32, "status": np.int32, "success": bool}
        results = {name: np.zeros(degree.size, kinds.get(name, self.dtype)) for name in Sweep._fields[2:]}
        self.table = Sweep(degree.astype(np.int32), omega.astype(self.dtype), **results)

    def _chunks(self) -> Iterator[_Chunk]:
        degree, omega, devices = self.table.degree, self.table.omega, len(self.devices)
        capacities = np.array([shared_degree(n) for n in range(degree.max(initial=0) + 1)])[degree]
        for capacity in np.unique(capacities).tolist():
            rows = np.flatnonzero(capacities == capacity)
            # Problems that are alike take equally many passes, so none waits long for its neighbours.
            rows = rows[np.argsort(np.abs(omega[rows]) / (degree[rows] + 1), kind="stable")]
            size = hardware.chunk_size(self.devices[0].platform, capacity, -(-rows.size // devices))
            for first in range(0, rows.size, size * devices):
                chosen = rows[first : first + size * devices]
                place, device = np.divmod(np.arange(chosen.size), devices)  # dealt in turn, so the shares are equal
                yield _Chunk(capacity, size, chosen, device * size + place)

    def _task(self, chunk: _Chunk) -> Callable[[], np.ndarray]:
        problems, rows = np.zeros((3, chunk.size * len(self.devices)), self.dtype), chunk.rows
        problems[:, chunk.places] = (
            self.table.degree[rows],
            self.table.omega[rows],
            np.maximum(self.tol[rows], SMALLEST_TOL),
        )
        solve, layout = _chunk_solver(chunk.capacity, chunk.size, self.derivative, self.devices, self.dtype)
        placed = jax.make_array_from_callback(problems.shape, layout, problems.__getitem__)

        def run() -> np.ndarray:
            with nans_unwatched():
                return np.asarray(solve(placed).addressable_data(0))[:, chunk.places]

        return run

    def _results(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        # Sharded programs must stay in order.
        workers = hardware.worker_count(self.devices[0], 1.0) if len(self.devices) == 1 else 1
        pending: deque[tuple[np.ndarray, Future[np.ndarray]]] = deque()
        for chunk in self._chunks():
            task = self._task(chunk)
            while pending and (len(pending) >= workers or pending[0][1].done()):
                rows, future = pending.popleft()
                yield rows, future.result()
            pending.append((chunk.rows, started(task)))
        yield from ((rows, future.result()) for rows, future in pending)

    def _store(self, rows: np.ndarray, results: np.ndarray) -> None:
        for name, values in zip((*_MEASURED, "d_error"), results, strict=True):
            getattr(self.table, name)[rows] = values
        self.finished[rows] = True

    def run(self, progress: bool | None) -> Sweep:
        with progress_bar(progress, self.finished.size, " problems") as bar:
            for rows, results in self._results():
                self._store(rows, results)
                bar.update(rows.size)
        return self.table


def sweep(
    degrees: Numbers,
    omegas: Numbers,
    *,
    tol: Numbers = 1e-6,
    derivative: bool = False,
    devices: Sequence[jax.Device] | int | None = None,
    progress: bool | None = None,
    dtype: DTypeLike = jnp.float64,
) -> Sweep:
    """Solve any number of problems in bounded memory. It runs on the host, so it cannot be traced.

    Args:
        degrees: Whole numbers. They broadcast with `omegas` and `tol`.
        omegas: Real frequencies.
        tol: As in `solve`.
        derivative: Whether to fill `d_error`.
        devices: The JAX devices to shard over, or how many. By default, that of the input. With `jax.distributed`,
            every process passes the same arguments and `jax.devices()`, and gets the whole table.
        progress: Whether to show a progress bar. By default, only for long work on a terminal.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        A table whose rows follow the C order of the broadcast arguments.

    Warns:
        RuntimeWarning: If a row ends as MAX_STEPS. TRIVIAL rows are an ordinary part of a map.

    Examples:
        >>> table = rx.sweep(np.arange(5, 9)[:, None], np.linspace(1, 18, 100))
        >>> table.error.shape
        (400,)
    """
    table = SweepRun(degrees, omegas, tol, derivative, devices, dtype).run(progress)
    warn_of_failures(table.degree, table.omega, np.where(table.status == Status.TRIVIAL, 0, table.status))
    return table
