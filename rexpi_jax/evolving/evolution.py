"""`evolution` decides, `Evolution` runs, and `evolve` is one after the other."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .. import checks
from ..operators import factorisation
from ..operators.convert import as_kind, as_state, precision_of, thinned
from ..operators.hermitian import hermitian_or_lossy
from ..operators.kind import Kind
from ..propagation.propagator import checked_window, solve_failure
from ..tracing import is_tracing, outside_trace
from .choice import METHODS, cheapest_plan
from .problem import Plan, Problem, Times

Method = Literal["auto", "rational", "chebyshev", "eigh"]

_FAR_OFF = 1e-3
_NO_LOSS = "For a dissipative H - iΓ, use propagator."


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False, eq=False)
class Evolution:
    """A plan for the states at fixed times. Call it with an H and a v like those that it was made for.

    Both may be traced and differentiated. If the plan is far from suiting them, which is by more than
    1e-3 and `tol`, the call raises a ValueError, or gives NaN under a trace.
    """

    _plan: Plan
    _times: Times
    _tol: float
    _dtype: np.dtype
    _progress: bool | None

    @property
    def method(self) -> str:
        """One of "rational", "chebyshev" and "eigh"."""
        return self._plan.method

    def __call__(self, H: Any, v: Any) -> Array:
        """The states, with shape `times.shape + v.shape`."""
        v = as_state(v, self._dtype)
        states, error = self._run(_hermitian(H, v, self._dtype), v, self._far_off)
        if not is_tracing() and not np.max(error, initial=0) <= self._far_off:
            if self.method == "rational" and not np.isfinite(error).all():
                raise solve_failure()
            raise ValueError(
                f"{self} does not suit this H and v: the error may reach {min(np.max(error), 2):.1e}. "
                "Plan again on these, or on some with a wider spectrum."
            )
        return states

    def error_estimate(self, H: Any, v: Any) -> Array:
        """For each column of v, an estimate of the largest 2-norm error of its states. It can be traced."""
        v = as_state(v, self._dtype)
        kind, block = _hermitian(H, v, self._dtype), v.reshape(len(v), -1)
        return _absolute(kind, block, self._plan.error(kind, block)).reshape(v.shape[1:])

    @property
    def _far_off(self) -> float:
        return max(_FAR_OFF, self._tol)

    def _run(self, H: Kind, v: Any, enough: float | None) -> tuple[Array, Any]:
        states, error = self._plan.run(H, v.reshape(len(v), -1), self._progress, enough)
        if is_tracing():
            states = states * checks.nan_unless(error <= self._far_off, v.dtype)[None, None]
        return jax.device_put(states.reshape(self._times.places.shape + v.shape)), error

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            return f"({value[0]:.6g}, {value[1]:.6g})" if isinstance(value, tuple) else repr(value)

        details = {"method": self.method, **self._plan.details(), "times": self._times.places.size, "tol": self._tol}
        return f"Evolution({', '.join(f'{name}={shown(value)}' for name, value in details.items())})"


@jax.jit
def _absolute(H: Kind, v: Array, error: Array) -> Array:
    return jnp.where(error <= 2, error, 2).astype(v.real.dtype) * H.norms(jax.lax.stop_gradient(v))


@dataclass(frozen=True, eq=False)
class _Still(Plan):
    """No time passes, so the series ends after its first term."""

    method = "chebyshev"
    count: int

    def run(self, H: Any, v: Any, progress: bool | None, enough: float | None) -> tuple[Any, Any]:
        return jnp.broadcast_to(v, (self.count, *v.shape)), np.zeros(v.shape[1])


def _hermitian(H: Any, v: Any, dtype: np.dtype) -> Kind:
    return hermitian_or_lossy(as_kind(H, v, dtype), precision_of(H, dtype), _NO_LOSS)[0]


def _planned(
    H: Any,
    v: Any,
    times: Any,
    spectrum: Any,
    tol: Any,
    method: str,
    t0: Any,
    progress: bool | None,
    dtype: Any,
    reusable: bool,
) -> tuple[Evolution, Kind, Any]:
    dtype = checks.working_dtype(dtype)
    v, times, method = (
        as_state(v, dtype),
        checks.finite("times", times),
        checks.choice("method", method, ("auto", *METHODS)),
    )
    if checks.is_traced(times):
        raise TypeError("The times fix the steps, so they cannot be traced. For a traced t, use propagator.")
    tol = (1e-10 if dtype == np.float64 else 1e-4) if tol is None else checks.scalar("tol", checks.tolerance(tol))
    window, moments = None if spectrum is None else checked_window(spectrum), Times.of(times, checks.scalar("t0", t0))
    kind = _hermitian(H, v, dtype)
    untraced = not checks.is_traced(kind, v)
    if untraced and not reusable:
        kind = thinned(kind)
    if not moments.span or not v.size:
        return Evolution(_Still(times.size), moments, tol, dtype, progress), kind, v
    problem = Problem(kind, v.reshape(len(v), -1), moments, tol, window, reusable, reusable or untraced)
    with outside_trace():
        return Evolution(cheapest_plan(problem, method), moments, tol, dtype, progress), kind, v


def evolution(
    H: Any,
    v: Any,
    times: ArrayLike,
    *,
    spectrum: tuple[float, float] | None = None,
    tol: float | None = None,
    method: Method = "auto",
    t0: float = 0.0,
    progress: bool | None = None,
    dtype: DTypeLike = jnp.float64,
) -> Evolution:
    """Plan `evolve` once, on a concrete H and v that are typical, to run it on others under `jit`, `vmap`,
    `scan` and `grad`. The arguments are those of `evolve`."""
    return _planned(H, v, times, spectrum, tol, method, t0, progress, dtype, reusable=True)[0]


def evolve(
    H: Any,
    v: Any,
    times: ArrayLike,
    *,
    spectrum: tuple[float, float] | None = None,
    tol: float | None = None,
    method: Method = "auto",
    t0: float = 0.0,
    progress: bool | None = None,
    dtype: DTypeLike = jnp.float64,
) -> Array:
    """exp(-i(t - t0)H) v for each t in `times`, within `tol`·‖v‖, with shape `times.shape + v.shape`.

    Args:
        H: Hermitian: an array, a `Tridiagonal`, a sparse matrix, a `Direct` or an `Operator`, or a matrix of
            QuTiP or dynamiqs, or SciPy's `LinearOperator`.
        v: A vector or a block of columns.
        times: Any real times, in any order. They fix the steps, so they cannot be traced.
        spectrum: The energies (low, high) that v occupies, for the rational method. By default it finds them.
            For a traced H, it selects that method.
        tol: The total error over ‖v‖. By default 1e-10, or 1e-4 in float32.
        method: "auto" picks the fastest of "rational", "chebyshev" and "eigh".
        t0: The time at which the state is v.
        progress: Whether to show a progress bar. By default, only for long work on a terminal.
        dtype: `jnp.float64` or `jnp.float32`. States are complex at that precision.

    Raises:
        ValueError: If `tol` is below rounding, or the work would take days or most of the device's memory.

    Warns:
        RuntimeWarning: Outside a trace, if `spectrum` misses enough of the state to break `tol`. Under a
            trace, a miss of more than 1e-3 gives NaN.
    """
    plan, kind, v = _planned(H, v, times, spectrum, tol, method, t0, progress, dtype, reusable=False)
    if checks.is_traced(kind, v):
        return plan._run(kind, v, plan._far_off)[0]
    # With nothing to trace, a caller's program gets the result, and no callback.
    try:
        with outside_trace():
            states, error = plan._run(kind, v, None if spectrum is None else plan._tol)
    finally:
        factorisation.kept.clear()
    worst = np.max(np.asarray(error), initial=0)
    if is_tracing():
        return states * checks.nan_unless(worst <= plan._far_off, states.dtype)
    if not np.isfinite(worst):
        raise solve_failure()
    if worst > 1.5 * plan._tol:
        cause = "Most likely rounding in a very stiff H does not allow less."
        if spectrum is not None and plan.method == "rational":
            low, high = plan._plan.details()["spectrum"]
            cause = (
                f"Most likely the state has energies outside the window ({low:g}, {high:g}): "
                "widen spectrum, or leave it out."
            )
        checks.warn(f"The error may reach {min(worst, 2):.1e}, above tol = {plan._tol:.1e}. {cause}")
    return states
