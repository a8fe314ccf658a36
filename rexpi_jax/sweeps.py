"""Large parameter sweeps: grouped by degree, run in chunks of fixed shape, and sharded over devices."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import lru_cache, partial
from itertools import chain, repeat
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from . import checks
from .checks import Numbers
from .choosing.search import find_degree, find_frequency
from .runtime import costs
from .runtime.devices import device_of, worker_count
from .runtime.machine import Machine, machine_of
from .runtime.meshes import gathered
from .runtime.programs import compiled
from .runtime.progress import progress_bar
from .runtime.threads import started
from .runtime.tracing import is_traced, nans_unwatched, outside_trace
from .solver.lanes import shared_degree
from .solver.request import SMALLEST_TOL, is_trivial, require_affordable
from .solver.solution import Solution, warn_of_failures
from .solver.solve import solve_quietly
from .solver.status import Status

# A further size of degree is compiled if it saves the time of its compilation within so many sweeps like this one. The
# second and the third compile beside the first, so they add little to the wait. Any other must repay itself at once.
_CALLS_TO_REPAY = (1000, 50, 1)
_GRADES = 16  # of difficulty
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
    rows: np.ndarray  # of the table. The rest is padding.


def _transposed(table: np.ndarray, height: int) -> np.ndarray:
    """With each row read as a matrix of this height, and transposed."""
    return table.reshape(len(table), height, -1).swapaxes(1, 2).reshape(table.shape)


def _results_for(unknown: str) -> tuple[str, ...]:
    return _MEASURED if unknown == "error" else (unknown, *_MEASURED)


def _solved_rows(capacity: int, derivative: bool, unknown: str, problems: Array) -> Array:
    """Map the rows (degree, omega, tol) to the results. To find a degree or omega, a fourth has the error."""
    degree, omega, tol, *error = problems
    options: dict[str, Any] = {"max_degree": capacity, "dtype": problems.dtype}

    def solved(degree: Array, omega: Array) -> tuple[Solution, Array]:
        solve = partial(solve_quietly, degree, tol=tol, max_degree=capacity, dtype=omega.dtype)
        if not derivative:
            return solve(omega), jnp.full_like(omega, jnp.nan)
        solution, change = jax.jvp(solve, (omega,), (jnp.ones_like(omega),))
        return solution, change.error

    if unknown == "error":
        solution, slope = solved(degree, omega)
    else:
        is_omega = unknown == "omega"
        solution = (
            find_frequency(degree, error[0], tol=tol, **options)
            if is_omega
            else find_degree(omega, error[0], **options)
        )
        slope = solved(solution.degree, solution.omega)[1]  # XLA drops that solve unless the derivative needs it
    return jnp.stack([*(getattr(solution, name).astype(omega.dtype) for name in _results_for(unknown)), slope])


def lowered_chunk(
    capacity: int, size: int, derivative: bool, devices: tuple[Any, ...], dtype: np.dtype, unknown: str = "error"
) -> tuple[Any, NamedSharding]:
    """A program in which each device takes `size` problems and each host gets all results, and its input's layout."""

    def solve_shard(problems: Array) -> Array:
        return lax.all_gather(_solved_rows(capacity, derivative, unknown, problems), "problems", axis=1, tiled=True)

    mesh, split = Mesh(np.array(devices), ("problems",)), PartitionSpec(None, "problems")
    solve = jax.jit(jax.shard_map(solve_shard, mesh=mesh, in_specs=split, out_specs=PartitionSpec(), check_vma=False))
    layout = NamedSharding(mesh, split)
    with outside_trace(), jax.set_mesh(mesh), jax.disable_jit(False):
        problems = jax.ShapeDtypeStruct((3 if unknown == "error" else 4, size * len(devices)), dtype, sharding=layout)
        return solve.lower(problems), layout


@lru_cache(maxsize=64)
def _chunk_solver(
    capacity: int,
    size: int,
    derivative: bool,
    devices: tuple[Any, ...],
    dtype: np.dtype,
    unknown: str,
    machine: Machine,
) -> tuple[Future[Any], NamedSharding]:
    """It compiles on a thread, while the next one is traced."""
    lowered, layout = lowered_chunk(capacity, size, derivative, devices, dtype, unknown)
    return started(partial(compiled, lowered, devices[0])), layout


def _capacities(counts: np.ndarray, machine: Machine, workers: int) -> np.ndarray:
    """The degrees to compile for, from the count of problems at each degree. Each must save enough padding."""
    degrees = np.flatnonzero(counts)
    candidates = {shared_degree(degree) for degree in degrees.tolist()}

    def seconds(capacities: list[int]) -> float:
        padded = np.array(capacities)[np.searchsorted(capacities, degrees)]
        return machine.seconds(counts[degrees] @ costs.solver_work(padded)) / workers

    chosen = [max(candidates)]
    for calls in chain(_CALLS_TO_REPAY, repeat(_CALLS_TO_REPAY[-1])):
        more = min((sorted({*chosen, capacity}) for capacity in sorted(candidates)), key=seconds)
        if calls * (seconds(chosen) - seconds(more)) < machine.compilation:
            break
        chosen = more
    return np.array(chosen)


def _checked_devices(devices: Any, data: Any) -> tuple[Any, ...]:
    if devices is None:
        return (device_of(data),)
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

    unknown, solves_per_row = "error", 1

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
        self.machine = machine_of(self.devices[0])
        self.threads = worker_count(self.machine, 1.0) if len(self.devices) == 1 else 1
        given = {name: gathered(value) for name, value in given.items()}
        shape = checks.common_shape(**{name: value.shape for name, value in given.items()})
        work = costs.solver_work(given["degrees"]).sum() * math.prod(shape) / max(given["degrees"].size, 1)
        work *= self.solves_per_row
        require_affordable(work / len(self.devices), 120 * math.prod(shape), self.devices[0], "Sweep in parts.")
        kinds: dict[str, Any] = {"degrees": np.int32, "omegas": self.dtype, "tol": self.dtype}
        given["tol"] = np.maximum(given["tol"], SMALLEST_TOL)
        degree, omega, tol = self.given = [
            np.broadcast_to(given[name], shape).astype(kinds[name], "C").ravel() for name in kinds
        ]
        self.finished = is_trivial(degree.astype(self.dtype), omega) & np.isfinite(omega)  # those need no solve
        kinds = {"steps": np.int32, "status": np.int32, "success": bool}
        results = {name: np.zeros(degree.size, kinds.get(name, self.dtype)) for name in Sweep._fields[2:]}
        self.table = Sweep(degree, omega, **results)
        trivial = {"error": 2, "lower_bound": 2, "status": Status.TRIVIAL, "d_error": 0 if derivative else np.nan}
        for name, value in trivial.items():
            np.putmask(results[name], self.finished, results[name].dtype.type(value))

    def _chunks(self) -> Iterator[_Chunk]:
        waiting, devices = np.flatnonzero(~self.finished), len(self.devices)
        degree, omega = self.table.degree[waiting], self.table.omega[waiting]
        if not degree.size:
            return
        counts = np.bincount(degree)
        capacities = _capacities(counts, self.machine, devices * self.threads)
        groups = np.searchsorted(capacities, np.arange(counts.size))
        # Problems that are alike take equally many passes, so none waits long for its neighbours.
        grades = abs(omega) / (degree + 1) * ((_GRADES - 1) / np.pi)
        order = np.argsort((_GRADES * groups).astype(np.uint16)[degree] + grades.astype(np.uint16), kind="stable")
        ends = np.cumsum(np.bincount(groups, counts)).astype(int)
        for capacity, rows in zip(capacities.tolist(), np.split(waiting[order], ends[:-1]), strict=True):
            size = self.machine.chunk_size(capacity, -(-rows.size // devices))
            for first in range(0, rows.size, size * devices):
                yield _Chunk(capacity, size, rows[first : first + size * devices])

    def _solver(self, chunk: _Chunk) -> tuple[Future[Any], NamedSharding]:
        return _chunk_solver(
            chunk.capacity, chunk.size, self.derivative, self.devices, self.dtype, self.unknown, self.machine
        )

    def _task(self, chunk: _Chunk) -> Callable[[], np.ndarray]:
        devices, count = len(self.devices), chunk.rows.size
        problems = np.zeros((len(self.given), chunk.size * devices), self.dtype)
        for row, column in zip(problems, self.given, strict=True):
            row[:count] = column[chunk.rows]
        dealt = _transposed(problems, chunk.size)  # in turn, so that the shares are equal
        compiling, layout = self._solver(chunk)
        if compiling.exception():  # its cause may pass, as a lack of memory does
            _chunk_solver.cache_clear()
        solve, placed = compiling.result(), jax.make_array_from_callback(dealt.shape, layout, dealt.__getitem__)

        def run() -> np.ndarray:
            with nans_unwatched():
                return _transposed(np.asarray(solve(placed).addressable_data(0)), devices)[:, :count]

        return run

    def _results(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        chunks = list(self._chunks())
        for chunk in chunks:
            self._solver(chunk)
        # Sharded programs must stay in order. One more than the threads keeps a device busy while the host stores.
        at_once = 1 if len(self.devices) > 1 else self.threads + 1
        pending: deque[tuple[np.ndarray, Future[np.ndarray]]] = deque()
        for chunk in chunks:
            task = self._task(chunk)
            while pending and (len(pending) >= at_once or pending[0][1].done()):
                rows, future = pending.popleft()
                yield rows, future.result()
            pending.append((chunk.rows, started(task)))
        yield from ((rows, future.result()) for rows, future in pending)

    def _store(self, rows: np.ndarray, results: np.ndarray) -> None:
        for name, values in zip((*_results_for(self.unknown), "d_error"), results, strict=True):
            getattr(self.table, name)[rows] = values
        self.finished[rows] = True

    def run(self, progress: bool | None) -> Sweep:
        with progress_bar(progress, int((~self.finished).sum()), " problems") as bar:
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
