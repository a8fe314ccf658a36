"""`evolution` decides, `Evolution` runs, and `evolve` is one after the other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..inputs.annotations import ConstantH, Hamiltonian, State
from ..inputs.convert import as_kind, as_state, is_matrix_free, precision_of, state_for
from ..inputs.driven import as_generator, declared_breaks, is_time_dependent
from ..inputs.hermitian import NO_LOSS_BACKWARDS, hermitian_or_lossy
from ..inputs.mass import as_mass
from ..linear import sparse_lu
from ..operators.kind import Kind, column_norms
from ..operators.pencil import with_mass
from ..operators.spectrum import NotHermitian
from ..operators.sums import thinned
from ..operators.time_dependent import Terms
from ..propagation.propagator import checked_window, solve_failure, with_solves
from ..runtime.meshes import gathered, left_to_compiler, on_device, running_now, spec_of
from ..runtime.tracing import is_traced, is_tracing, nans_unwatched, outside_trace
from .adaptive import magnus
from .constant.choice import METHODS, cheapest_plan
from .constant.problem import Chosen, Plan, Problem, Times

Method = Literal["auto", "rational", "chebyshev", "eigh"]

_FAR_OFF = 1e-3


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False, eq=False)
class Evolution:
    """A plan for the states at fixed times, from `evolution`. Its `repr` says what it chose.

    Examples:
        >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
        >>> rx.evolution(H, v, [0.5, 1.0])
        Evolution(method='eigh', times=2, tol=1e-10)
    """

    _plan: Plan
    _times: Times
    _tol: float
    _dtype: np.dtype
    _progress: bool | None
    _mass: Kind | None

    @property
    def method(self) -> Chosen:
        """One of "rational", "chebyshev", "eigh" and "magnus"."""
        return self._plan.method

    def __call__(self, H: Hamiltonian, v: State) -> Array:
        """Run the plan.

        Args:
            H: Of the structure that was planned for. It may be traced and differentiated.
            v: A vector or a block of columns. It may be traced and differentiated too.

        Returns:
            The states, with shape `times.shape + v.shape`.

        Raises:
            ValueError: If the plan is far from suiting H and v, which is by more than 1e-3 and `tol`. Under a trace
                the states are NaN instead.

        Examples:
            >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
            >>> run = rx.evolution(H, v, 1.0)
            >>> print(f"{run(2 * H, v)[0].real:.8f}")  # cos 2
            -0.41614684
        """
        kind, v = self._prepared(H, v)
        return self._sharded(self._checked_run, self._spec(v), kind, v)

    def _sharded(self, function: Callable[[Any, Any], Array], spec: tuple[Any, ...], H: Any, v: Any) -> Array:
        return (with_solves if self.method == "rational" else left_to_compiler)(function, spec, H, v)

    def _spec(self, v: Any) -> tuple[Any, ...]:
        return (None,) * self._times.places.ndim + spec_of(v)

    def _checked_run(self, H: Any, v: Any) -> Array:
        states, error = self._run(H, v, self._far_off)
        if not is_tracing() and not np.max(error := gathered(error), initial=0) <= self._far_off:
            if self.method == "rational" and not np.isfinite(error).all():
                raise solve_failure()
            raise ValueError(
                f"{self} does not suit this H and v: the error may reach {min(np.max(error), 2):.1e}. "
                "Plan again on these, or on some that are harder."
            )
        return states

    def error_estimate(self, H: Hamiltonian, v: State) -> Array:
        """Whether the plan still suits. It can be traced.

        Args:
            H: Of the structure that was planned for. It may be traced.
            v: A vector or a block of columns. It may be traced too.

        Returns:
            For each column of v, an estimate of the largest 2-norm error of its states.

        Examples:
            >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
            >>> run = rx.evolution(H, v, 1.0)
            >>> print(run.error_estimate(2 * H, v) < 1e-10)
            True
        """
        kind, v = self._prepared(H, v)
        return self._sharded(self._error, spec_of(v)[1:], kind, v)

    def _error(self, H: Any, v: Any) -> Array:
        block = v.reshape(len(v), -1)
        with nans_unwatched():
            return _absolute(self._mass, block, self._plan.error(H, block)).reshape(v.shape[1:])

    def _prepared(self, H: Any, v: Any) -> tuple[Any, Any]:
        v = as_state(v, self._dtype, H)
        kind = self._converted(H, v)
        return kind, state_for(kind, v)

    def _converted(self, H: Any, v: Any) -> Any:
        if self.method == "magnus":
            generator = as_generator(H, v, self._dtype, self._mass)
            if not is_time_dependent(H):
                _constant(H, v, self._dtype, self._times, "auto")
            return generator
        refusal = "This plan is for a Hermitian H. Plan again on this one."
        kind, _ = hermitian_or_lossy(as_kind(H, v, self._dtype), precision_of(H, self._dtype), refusal)
        return with_mass(kind, self._mass, self._dtype, on_host=True)

    @property
    def _far_off(self) -> float:
        return max(_FAR_OFF, self._tol)

    def _run(self, H: Any, v: Any, enough: float | None) -> tuple[Array, Any]:
        with nans_unwatched():
            states, error = self._plan.run(H, v.reshape(len(v), -1), self._progress, enough)
        if is_tracing():
            states = states * checks.nan_unless(error <= self._far_off, v.dtype)[None, None]
        return on_device(states.reshape(self._times.places.shape + v.shape)), error

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            return f"({value[0]:.6g}, {value[1]:.6g})" if isinstance(value, tuple) else repr(value)

        details = {"method": self.method, **self._plan.details(), "times": self._times.places.size, "tol": self._tol}
        return f"Evolution({', '.join(f'{name}={shown(value)}' for name, value in details.items())})"


@jax.jit
def _absolute(mass: Kind | None, v: Array, error: Array) -> Array:
    return jnp.where(error <= 2, error, 2).astype(v.real.dtype) * column_norms(jax.lax.stop_gradient(v), mass)


@dataclass(frozen=True, eq=False)
class _Still(Plan):
    """No time passes."""

    method: Chosen
    count: int

    def run(self, H: Any, v: Any, progress: bool | None, enough: float | None) -> tuple[Any, Any]:
        return jnp.broadcast_to(v, (self.count, *v.shape)), np.zeros(v.shape[1])


def _constant(H: Any, v: Any, dtype: np.dtype, times: Times, method: str) -> tuple[Kind, bool]:
    """A constant H, and whether it has a loss."""
    refusal = None if method == "auto" else "For a dissipative H - iΓ, leave method out."
    if times.elapsed.min(initial=0) < 0:
        refusal = NO_LOSS_BACKWARDS
    return hermitian_or_lossy(as_kind(H, v, dtype), precision_of(H, dtype), refusal)


def _as_block(v: Any) -> Any:
    """Planning reads only the shape of a traced state, and a concrete block is made outside any trace."""
    return jax.ShapeDtypeStruct((len(v), v.size // len(v)), v.dtype) if is_traced(v) else v.reshape(len(v), -1)


def _needs_missing_mesh(v: Any) -> bool:
    """Whether functions that were captured for v cannot run now, since only the trace has v's mesh."""
    return is_traced(v) and not jax.typeof(v).sharding.mesh.empty and jax.sharding.get_abstract_mesh().empty


def _checked_times(name: str, times: Any) -> np.ndarray:
    times = checks.finite_on_host(name, times)
    if is_traced(times):
        raise TypeError(f"The {name} fix the steps, so they cannot be traced. For a traced t, use propagator.")
    return times


class _Request(NamedTuple):
    """The arguments of `evolve` and `evolution` besides H and v."""

    times: Any
    spectrum: Any
    tol: Any
    method: str
    mass: Any
    t0: Any
    breaks: Any
    progress: bool | None
    dtype: Any


def _planned(H: Any, v: Any, request: _Request, reusable: bool) -> tuple[Evolution, Any, Any]:
    """The plan, with H and v as it takes them."""
    dtype, method = checks.working_dtype(request.dtype), checks.choice("method", request.method, ("auto", *METHODS))
    v, breaks = as_state(v, dtype, H, request.mass), _checked_times("breaks", request.breaks)
    times = Times.of(_checked_times("times", request.times), checks.scalar("t0", request.t0))
    default_tol = 1e-10 if dtype == np.float64 else 1e-4
    tol = default_tol if request.tol is None else checks.scalar("tol", checks.tolerance(request.tol))
    window = None if request.spectrum is None else checked_window(request.spectrum)
    mass = as_mass(request.mass, v, dtype)

    def planned(plan: Plan, H: Any) -> tuple[Evolution, Any, Any]:
        return Evolution(plan, times, tol, dtype, request.progress, mass), H, v

    def by_magnus(generator: Any, breaks: np.ndarray) -> tuple[Evolution, Any, Any]:
        if not times.span or not v.size:
            return planned(_Still("magnus", times.places.size), generator)
        with running_now(generator, v) as (now, state), nans_unwatched():
            plan = magnus.plan(now, _as_block(state), times, breaks, tol, precision_of(H, dtype), request.progress)
        if reusable and is_time_dependent(H) and plan.saw_no_change:
            checks.warn("H(t) does not change, so the plan will suit no pulse. Plan on one that is typical.", depth=3)
        return planned(plan, generator)

    if is_time_dependent(H):
        if method != "auto":
            raise ValueError(f"The method {method!r} is for a constant H. For one that depends on time, leave it out.")
        generator = as_generator(H, v, dtype, mass)
        own = () if is_traced(generator) else declared_breaks(H)
        return by_magnus(generator, np.r_[breaks.ravel(), np.ravel(own)].astype(float))

    kind, lossy = _constant(H, v, dtype, times, method)
    v = state_for((kind, mass), v)
    if lossy:
        return by_magnus(Terms([kind], None, mass), np.zeros(0))
    untraced = not is_traced(kind, v, mass)
    thin = thinned if untraced and not reusable else lambda kind: kind
    pencil = with_mass(thin(kind), mass and thin(mass), dtype, reusable or untraced)
    if not times.span or not v.size:
        return planned(_Still("chebyshev", times.places.size), pencil)
    try:
        with running_now(pencil, v) as (now, state), nans_unwatched():
            if is_matrix_free(H) and not is_traced(now) and _needs_missing_mesh(v):
                now = with_mass(as_kind(H, np.broadcast_to(np.zeros((), v.dtype), v.shape), dtype), mass, dtype)
            problem = Problem(now, _as_block(state), times, tol, window, reusable, reusable or untraced)
            return planned(cheapest_plan(problem, method), pencil)
    except NotHermitian as found:  # a matrix-free H shows its loss only now
        if not found.is_loss or method != "auto":
            raise
    return by_magnus(Terms([kind], None, mass), np.zeros(0))


def evolution(
    H: Hamiltonian,
    v: State,
    times: Numbers,
    *,
    spectrum: tuple[float, float] | None = None,
    tol: float | None = None,
    method: Method = "auto",
    mass: ConstantH | None = None,
    t0: float = 0.0,
    breaks: Numbers = (),
    progress: bool | None = None,
    dtype: DTypeLike = jnp.float64,
) -> Evolution:
    """Plan `evolve` once, to run it on other H and v under `jit`, `vmap`, `scan` and `grad`.

    Args:
        H: A concrete one that is typical, of any kind that `evolve` takes.
        v: A concrete state that is typical.
        times: As in `evolve`.
        spectrum: As in `evolve`.
        tol: As in `evolve`.
        method: As in `evolve`.
        mass: As in `evolve`. The plan keeps it.
        t0: As in `evolve`.
        breaks: As in `evolve`.
        progress: As in `evolve`.
        dtype: As in `evolve`.

    Returns:
        The plan. Call it with an H and a v.

    Examples:
        >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
        >>> run = rx.evolution(H, v, 1.0)
        >>> slope = jax.grad(lambda g: run(g * H, v)[0].real)(1.0)
        >>> print(f"{slope:.8f}")  # -sin 1
        -0.84147098
    """
    return _planned(H, v, _Request(times, spectrum, tol, method, mass, t0, breaks, progress, dtype), reusable=True)[0]


def evolve(
    H: Hamiltonian,
    v: State,
    times: Numbers,
    *,
    spectrum: tuple[float, float] | None = None,
    tol: float | None = None,
    method: Method = "auto",
    mass: ConstantH | None = None,
    t0: float = 0.0,
    breaks: Numbers = (),
    progress: bool | None = None,
    dtype: DTypeLike = jnp.float64,
) -> Array:
    """The solution of i v′ = H v at each t in `times`, within `tol`·‖v‖.

    Args:
        H: An array, a `Tridiagonal`, a sparse matrix, a `Direct` or an `Operator`, a matrix of QuTiP or
            dynamiqs, or SciPy's `LinearOperator`. Or one that depends on time: a `Driven`, a function of t, or
            a `TimeQArray`. It is Hermitian, or forwards in time H - iΓ with Γ positive semidefinite.
        v: A vector or a block of columns.
        times: Any real times, in any order. They fix the steps, so they cannot be traced.
        spectrum: The energies (low, high) that v occupies, for the rational method. By default it finds them.
            For a traced H, it selects that method.
        tol: The total error over ‖v‖. By default 1e-10, or 1e-4 in float32. For a time-dependent or
            dissipative H it is met by an estimate, not a bound.
        method: "auto" picks the fastest of "rational", "chebyshev" and "eigh" for a constant Hermitian H.
        mass: A constant Hermitian positive definite M, for i M v′ = H v. Norms are then M's.
        t0: The time at which the state is v.
        breaks: Times at which H(t) jumps or has a kink. Others are found, at some cost.
        progress: Whether to show a progress bar. By default, only for long work on a terminal.
        dtype: `jnp.float64` or `jnp.float32`. States are complex at that precision.

    Returns:
        The states, with shape `times.shape + v.shape`. For a constant H they are exp(-i(t - t0)H) v.

    Raises:
        ValueError: If `tol` is below rounding, or the work would take days or most of the device's memory.

    Warns:
        RuntimeWarning: Outside a trace, if `spectrum` misses enough of the state to break `tol`. Under a
            trace, a miss of more than 1e-3 gives NaN.

    Examples:
        >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
        >>> states = rx.evolve(H, v, [0.0, np.pi / 4, np.pi / 2])
        >>> print(np.round(abs(np.asarray(states[:, 1])) ** 2, 8))
        [0.  0.5 1. ]
    """
    plan, kind, v = _planned(
        H, v, _Request(times, spectrum, tol, method, mass, t0, breaks, progress, dtype), reusable=False
    )
    if is_traced(kind, v):
        return plan._sharded(lambda H, v: plan._run(H, v, plan._far_off)[0], plan._spec(v), kind, v)
    windowed, errors = spectrum is not None and plan.method == "rational", []

    def run(H: Any, v: Any) -> Array:
        states, error = plan._run(H, v, plan._tol if windowed else None)
        errors.append(gathered(error))
        return states

    # With nothing to trace, a caller's program gets the result, and no callback.
    try:
        with outside_trace():
            states = left_to_compiler(run, plan._spec(v), kind, v)
    finally:
        sparse_lu.kept.clear()
    worst = np.max(errors, initial=0)
    if is_tracing():
        return states * checks.nan_unless(worst <= plan._far_off, states.dtype)
    if not np.isfinite(worst):
        raise solve_failure()
    if worst > 1.5 * plan._tol:
        cause = "Most likely rounding in a very stiff H does not allow less."
        if windowed:
            low, high = plan._plan.details()["spectrum"]
            cause = (
                f"Most likely the state has energies outside the window ({low:g}, {high:g}): "
                "widen spectrum, or leave it out."
            )
        checks.warn(f"The error may reach {min(worst, 2):.1e}, above tol = {plan._tol:.1e}. {cause}")
    return states
