"""`evolve`, `evolution` and `Evolution`. Each reads a request, and hands it on to be planned or run."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..checks import Numbers
from ..inputs.annotations import ConstantH, Hamiltonian, State
from ..operators.kind import Kind
from ..runtime.meshes import copied
from . import running
from .choice import choose_plan
from .plan import Chosen, Plan
from .request import Method, Purpose, Request, Settings, Timeline, read_request, read_settings, read_timeline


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
    _mass: Kind | None
    _timeline: Timeline
    _settings: Settings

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
        return running.run_again(self._plan, self._read(H, v))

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
        return running.estimate_error(self._plan, self._read(H, v))

    def _read(self, H: Hamiltonian, v: State) -> Request:
        return read_request(H, v, self._mass, self._timeline, self._settings, Purpose.PLAN)

    def __repr__(self) -> str:
        return running.described(self._plan, self._timeline, self._settings)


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
    settings, timeline = read_settings(spectrum, tol, method, progress, dtype), read_timeline(t0, times, breaks)
    request = read_request(H, v, mass, timeline, settings, Purpose.PLAN)
    plan = choose_plan(request)
    return Evolution(plan, copied(request.mass), timeline, replace(settings, method=plan.method))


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
    settings, timeline = read_settings(spectrum, tol, method, progress, dtype), read_timeline(t0, times, breaks)
    request = read_request(H, v, mass, timeline, settings, Purpose.CALL)
    return running.run_once(choose_plan(request), request)
