"""`evolve`, `evolution` and `Evolution`. Each reads a request, and hands it on to be planned or run."""

from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .. import checks
from ..checks import Numbers
from ..inputs.annotations import ConstantH, Hamiltonian, State
from ..operators.abstract import AbstractOperator
from ..runtime.closures import for_keeping
from ..runtime.meshes import copied
from ..runtime.tracing import is_traced
from . import running
from .method import Chosen, Method
from .observers import Observe, Observer
from .piecewise.method import PiecewiseConstant
from .request import MethodName, Purpose, Request, Settings, read_request, read_settings, read_timeline
from .times import Timeline


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False, eq=False)
class Evolution:
    """A plan for the states at fixed times, from `evolution`. Its `repr` says what it chose.

    Examples:
        >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
        >>> rx.evolution(H, v, [0.5, 1.0])
        Evolution(method='eigh', times=2, tol=1e-10)
    """

    _method: Method
    _details: dict[str, Any]
    _mass: AbstractOperator | None
    _observer: Observer
    _timeline: Timeline
    _settings: Settings

    @property
    def method(self) -> Chosen:
        """One of "rational", "chebyshev", "eigh", "expm", "magnus", "exponential" and "explicit"."""
        return cast(Chosen, self._method.name)

    def __call__(self, H: Hamiltonian, v: State, *, full_output: bool = False) -> Any:
        """Run the plan.

        Args:
            H: Of the structure that was planned for. It may be traced and differentiated.
            v: A vector or a block of columns. It may be traced and differentiated too.
            full_output: As in `evolve`.

        Returns:
            What `evolve` returns.

        Raises:
            ValueError: If the run fails, as in `evolve`.

        Examples:
            >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
            >>> run = rx.evolution(H, v, 1.0)
            >>> print(f"{run(2 * H, v)[0].real:.8f}")  # cos 2
            -0.41614684
        """
        return running.run(self._method, self._read(H, v), checks.flag("full_output", full_output))

    def error_estimate(self, H: Hamiltonian, v: State) -> Array:
        """The error that a run on this H and v would have. It takes as long as that run, and can be traced.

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
        return running.estimate_error(self._method, self._read(H, v))

    def _read(self, H: Hamiltonian, v: State) -> Request:
        return read_request(H, v, self._mass, self._observer, self._timeline, self._settings, Purpose.PLAN)

    def __repr__(self) -> str:
        def shown(value: object) -> str:
            return f"({value[0]:.6g}, {value[1]:.6g})" if isinstance(value, tuple) else repr(np.asarray(value).item())

        details = {"method": self.method, **self._details}
        details |= {"times": self._timeline.times.size, "tol": self._settings.tol}
        return f"Evolution({', '.join(f'{name}={shown(value)}' for name, value in details.items())})"


def evolution(
    H: Hamiltonian,
    v: State,
    times: Numbers,
    *,
    spectrum: tuple[float, float] | None = None,
    tol: float | None = None,
    method: MethodName = "auto",
    mass: ConstantH | None = None,
    t0: float = 0.0,
    breaks: Numbers = (),
    progress: bool | None = None,
    dtype: DTypeLike = jnp.float64,
    observe: Observe = None,
    hermitian: bool = True,
    max_steps: int | None = None,
) -> Evolution:
    """Plan `evolve` once on concrete values, so that later calls compile one method and spend nothing on choosing.

    Args:
        H: A concrete one that is typical, of any kind that `evolve` takes.
        v: A concrete state that is typical.
        times: As in `evolve`, but not traced.
        spectrum: As in `evolve`.
        tol: As in `evolve`.
        method: As in `evolve`.
        mass: As in `evolve`. The plan keeps it.
        t0: As in `evolve`.
        breaks: As in `evolve`.
        progress: As in `evolve`.
        dtype: As in `evolve`.
        observe: As in `evolve`. The plan keeps it.
        hermitian: As in `evolve`.
        max_steps: As in `evolve`. By default, at least eight times the steps for this H and v.

    Returns:
        The plan. Call it with an H and a v.

    Examples:
        >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
        >>> run = rx.evolution(H, v, 1.0)
        >>> slope = jax.grad(lambda g: run(g * H, v)[0].real)(1.0)
        >>> print(f"{slope:.8f}")  # -sin 1
        -0.84147098
    """
    settings = read_settings(spectrum, tol, method, progress, dtype, hermitian, max_steps)
    timeline = read_timeline(t0, times, breaks)
    if is_traced(timeline):
        raise TypeError("A plan keeps its times, t0 and breaks, so they cannot be traced. Call evolve itself.")
    request = read_request(H, v, mass, observe, timeline, settings, Purpose.PLANNING)
    if not request.v.size:
        raise ValueError("A plan needs a typical state, but v has no columns.")
    chosen, details = running.planned(request)
    settings = replace(settings, method="auto" if isinstance(chosen, PiecewiseConstant) else chosen.name)
    kept_mass, observer = for_keeping(copied((request.mass, request.observer)))
    return Evolution(chosen, details, kept_mass, observer, timeline, settings)


def evolve(
    H: Hamiltonian,
    v: State,
    times: Numbers,
    *,
    spectrum: tuple[float, float] | None = None,
    tol: float | None = None,
    method: MethodName = "auto",
    mass: ConstantH | None = None,
    t0: ArrayLike = 0.0,
    breaks: Numbers = (),
    progress: bool | None = None,
    dtype: DTypeLike = jnp.float64,
    observe: Observe = None,
    hermitian: bool = True,
    max_steps: int | None = None,
    full_output: bool = False,
) -> Any:
    """The solution of i v′ = H v at each t in `times`, within `tol`·‖v‖.

    H, v, `times`, `t0` and `breaks` may all be traced and differentiated.

    Args:
        H: An array, a `Tridiagonal`, a sparse matrix, a `Direct` or an `Operator`, a matrix of QuTiP or
            dynamiqs, or SciPy's `LinearOperator`. Or one that depends on time: a `Driven`, QuTiP's list, a function
            of t, or a `TimeQArray`. It is Hermitian, or forwards in time H - iΓ with Γ positive semidefinite.
        v: A vector or a block of columns.
        times: Any real times, in any order.
        spectrum: The energies (low, high) that the rational steps cover at least. They widen that if v or a
            derivative needs it. For a traced constant H, it selects that method.
        tol: The total error over ‖v‖. By default 1e-10, or 1e-4 in float32. Adaptive steps meet it by an estimate,
            not a bound. In imaginary time, where iH is Hermitian, it is relative to each state's own norm.
        method: "auto" chooses by the structure of H. "rational", "chebyshev" and "eigh" are for a constant
            Hermitian H. "magnus" and "explicit" take adaptive steps through any H. "exponential" does so for a
            `Driven`, and solves only with its H0.
        mass: A constant Hermitian positive definite M, for i M v′ = H v. Norms are then M's.
        t0: The time at which the state is v.
        breaks: Further times at which H(t) jumps or has a kink. Comparisons of a·t + b and the times of a `Sampled`
            need no listing. Other jumps are found by sampling, and a derivative may move them only if they are listed.
        progress: Whether to show a progress bar. By default, only for long work on a terminal.
        dtype: `jnp.float64` or `jnp.float32`. States are complex at that precision.
        observe: What to keep in place of the states: a JAX function of (t, state) to a pytree, or a list of
            matrices A for v† A v.
        hermitian: With False, H may be any square matrix, and `tol` is relative to the largest norm of the run.
        max_steps: The most adaptive steps in each direction from t0. By default there is a limit only under
            differentiation, which records them: 16,384 Magnus steps, or 131,072 of the others.
        full_output: Whether to return a `Result`, which says how the run went. A run that fails then neither raises nor
            warns. Bad input, and work that is refused before the run, still raise.

    Returns:
        The states, with shape `times.shape + v.shape`. For a constant H they are exp(-i(t - t0)H) v. With `observe`,
        its results with `times.shape` in front. For a list, its index comes next, and then v's columns.

    Raises:
        ValueError: If `tol` is out of reach, or the work would take days or most of the device's memory. Under a
            trace, a run that fails gives NaN, in its own member of a batch only, and `full_output` tells why.

    Warns:
        RuntimeWarning: Outside a trace, if rounding breaks `tol`, or if H(t) seems not to change and there are no
            breaks. Under a trace, rounding of more than 1e-3 gives NaN.

    Examples:
        >>> H, v = np.array([[0, 1], [1, 0]]), np.array([1, 0])
        >>> states = rx.evolve(H, v, [0.0, np.pi / 4, np.pi / 2])
        >>> print(np.round(abs(np.asarray(states[:, 1])) ** 2, 8))
        [0.  0.5 1. ]
    """
    settings = read_settings(spectrum, tol, method, progress, dtype, hermitian, max_steps)
    timeline, full_output = read_timeline(t0, times, breaks), checks.flag("full_output", full_output)
    request = read_request(H, v, mass, observe, timeline, settings, Purpose.CALL)
    return running.run(None, request, full_output)
