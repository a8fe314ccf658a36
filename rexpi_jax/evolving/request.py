"""Read and check what users pass to `evolve` or to a plan, once, into a `Request`."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Literal, NamedTuple, Self, cast, get_args

import jax
import numpy as np
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..inputs.annotations import ConstantH, Hamiltonian, State
from ..inputs.convert import as_kind, as_state, is_matrix_free, precision_of, state_for
from ..inputs.driven import as_generator, declared_breaks, is_time_dependent, matrices_of
from ..inputs.hermitian import NO_LOSS_BACKWARDS, hermitian_or_lossy
from ..inputs.mass import as_mass
from ..operators.kind import Kind
from ..operators.pencil import with_mass
from ..operators.sums import sparsified
from ..operators.time_dependent import Generator, Terms
from ..propagation.propagator import checked_window
from ..runtime.meshes import only_trace_has_mesh, running_now
from ..runtime.tracing import AnyArray, is_traced, static

Method = Literal["auto", "rational", "chebyshev", "eigh"]
CONSTANT_METHODS = ("rational", "chebyshev", "eigh")


class Purpose(Enum):
    CALL = "one call, on concrete values"
    TRACED_CALL = "one call, which becomes part of the caller's program"
    PLAN = "many calls, on other H and v"

    @property
    def may_call_back(self) -> bool:
        """Whether solves may call SciPy without being asked to. A caller's program could then not be exported."""
        return self is not Purpose.TRACED_CALL


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments that are never traced."""

    tol: float
    dtype: np.dtype
    method: str
    spectrum: tuple[float, float] | None
    progress: bool | None


class Timeline(NamedTuple):
    """When the run starts, when its states are wanted, and when H(t) may jump."""

    start: AnyArray
    times: AnyArray
    breaks: AnyArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Request:
    H: Kind | Generator
    v: AnyArray
    mass: Kind | None
    timeline: Timeline
    settings: Settings = static()
    purpose: Purpose = static()
    has_loss: bool = static()  # known only for a concrete matrix
    precision: float = static()  # the relative rounding in the entries of H
    unsharded_H: Kind | None = None  # for planning, where H itself can run only inside the caller's trace

    @property
    def block(self) -> AnyArray:
        """v as columns."""
        return self.v.reshape(len(self.v), -1)

    @property
    def constant(self) -> Kind:
        """A constant H, with its mass."""
        assert isinstance(self.H, Kind)
        return with_mass(self.H, self.mass, self.settings.dtype, self.purpose.may_call_back)

    @property
    def generator(self) -> Generator:
        """Any H, with its mass, as a function of time."""
        return self.H if isinstance(self.H, Generator) else Terms([self.H], None, self.mass)

    def quietly(self) -> Self:
        return replace(self, settings=replace(self.settings, progress=False))


def read_settings(
    spectrum: tuple[float, float] | None, tol: float | None, method: str, progress: bool | None, dtype: DTypeLike
) -> Settings:
    real = checks.working_dtype(dtype)
    default_tol = 1e-10 if real == np.float64 else 1e-4
    return Settings(
        tol=default_tol if tol is None else checks.scalar("tol", checks.tolerance(tol)),
        dtype=real,
        method=checks.choice("method", method, get_args(Method)),
        spectrum=None if spectrum is None else checked_window(spectrum),
        progress=progress,
    )


def read_timeline(t0: float, times: Numbers, breaks: Numbers) -> Timeline:
    start = np.asarray(checks.scalar("t0", t0))
    return Timeline(start, _read_times("times", times), _read_times("breaks", breaks).ravel())


def _read_times(name: str, given: Numbers) -> AnyArray:
    times = checks.finite_on_host(name, given)
    if is_traced(times):
        raise TypeError(f"The {name} fix the steps, so they cannot be traced. For a traced t, use propagator.")
    return times.astype(float)


def read_request(
    H: Hamiltonian, v: State, mass: ConstantH | Kind | None, timeline: Timeline, settings: Settings, purpose: Purpose
) -> Request:
    """A plan passes the mass that it has read before. `Purpose.CALL` becomes `TRACED_CALL` if anything is traced."""
    state = as_state(v, settings.dtype, *matrices_of(H), None if isinstance(mass, Kind) else mass)
    mass = mass if isinstance(mass, Kind) else as_mass(mass, state, settings.dtype)
    precision = precision_of(H, settings.dtype)
    operator: Kind | Generator
    if is_time_dependent(H):
        if settings.method in CONSTANT_METHODS:
            raise ValueError(
                f"The method {settings.method!r} is for a constant H. For one that depends on time, leave it out."
            )
        operator, has_loss = as_generator(H, state, settings.dtype, mass), False
        if not is_traced(operator):
            timeline = timeline._replace(breaks=np.r_[timeline.breaks, np.ravel(declared_breaks(H))])
    else:
        matrix = as_kind(cast(ConstantH, H), state, settings.dtype)
        operator, has_loss = hermitian_or_lossy(matrix, precision, _why_no_loss(timeline, settings))

    if purpose is Purpose.CALL and is_traced(operator, state, mass):
        purpose = Purpose.TRACED_CALL
    if purpose is Purpose.CALL and isinstance(operator, Kind) and not has_loss:
        operator, mass = sparsified(operator), None if mass is None else sparsified(mass)
    state = state_for(operator if purpose is Purpose.PLAN else (operator, mass), state)
    request = Request(operator, state, mass, timeline, settings, purpose, has_loss, precision)
    if is_matrix_free(H) and not is_traced(operator, mass) and only_trace_has_mesh(state):
        with running_now():
            plain_state = np.broadcast_to(np.zeros((), state.dtype), state.shape)
            return replace(request, unsharded_H=as_kind(cast(ConstantH, H), plain_state, settings.dtype))
    return request


def _why_no_loss(timeline: Timeline, settings: Settings) -> str | None:
    if (timeline.times < timeline.start).any():
        return NO_LOSS_BACKWARDS
    if settings.method in CONSTANT_METHODS:
        return f"The method {settings.method!r} takes no loss. For H - iΓ, leave method out, and plan on such an H."
    return None
