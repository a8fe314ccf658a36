"""Read and check what users pass to `evolve` or to a plan, once, into a `Request`."""

import math
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .. import checks
from ..checks import Numbers
from ..inputs.annotations import ConstantH, Hamiltonian, State
from ..inputs.convert import as_operator, as_state, precision_of, state_for
from ..inputs.driven import is_time_dependent, matrices_of
from ..inputs.foreign import unwrapped
from ..inputs.generators import as_generator, declared_breaks, in_our_terms, is_made_of_samples
from ..inputs.hermitian import NO_LOSS_BACKWARDS, hermitian_or_lossy
from ..inputs.mass import as_mass
from ..inputs.rounding import rounding_rate
from ..inputs.sampled import since
from ..operators.abstract import AbstractOperator, Matrix
from ..operators.band import Band
from ..operators.blocks import irregular_parts, rounded_off
from ..operators.layouts import laid_out_for_products, sparsified
from ..operators.pencil import with_mass
from ..operators.sparse import Sparse
from ..operators.spectrum import probe_for
from ..operators.time_dependent import Function, Generator, Terms
from ..propagation.propagator import checked_window
from ..runtime.arrays import xp
from ..runtime.devices import machine_for
from ..runtime.machine import Machine
from ..runtime.meshes import on_host, placement
from ..runtime.programs import padded
from ..runtime.switches import with_own_breaks
from ..runtime.tracing import AnyArray, Scalar, is_traced, is_tracing, pytree, static
from ..shifted.choice import prepared_mass, solves_for
from ..shifted.iterative import Iterative
from ..shifted.resolvent import Reuse
from .growth import imaginary_time
from .observers import Expectations, Observe, Observer, States, as_observer
from .times import Stops, Timeline, nearby_origin

MethodName = Literal["auto", "rational", "chebyshev", "eigh", "magnus", "explicit", "exponential"]
HERMITIAN_METHODS = ("rational", "chebyshev", "eigh")
ADAPTIVE_METHODS = ("magnus", "explicit", "exponential")


class Purpose(Enum):
    CALL = "one call, on concrete values"
    TRACED_CALL = "one call, which becomes part of the caller's program"
    PLANNING = "to make a plan"
    PLAN = "to run a plan"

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
    hermitian: bool
    max_steps: int | None


@pytree
class Request:
    H: AbstractOperator | Generator
    v: AnyArray
    mass: AbstractOperator | None
    timeline: Timeline  # counted from the origin
    origin: np.floating
    observer: Observer
    break_rests: AnyArray | None  # what float32 rounds off the breaks
    traced_breaks: Array | None  # those that the user lists, if a derivative could move them
    rounding_rate: Scalar | None  # the error in each unit of time from holding H in float32
    settings: Settings = static()
    purpose: Purpose = static()
    is_in_program: bool = static()  # the caller is being traced, even if the request is concrete
    is_general: bool = static()  # a constant H has a loss, or the user allows it to be any matrix
    is_unchecked: bool = static()  # a trace hides whether a constant H is Hermitian
    precision: float = static()  # the relative rounding in the entries of H
    found_breaks: int = static()  # inside the user's functions. The steps that end there do not count for `max_steps`
    direction: Any = None  # its sign, once the times have been sorted for a run in one

    @property
    def real(self) -> np.dtype:
        return self.settings.dtype

    @property
    def tol(self) -> float:
        return self.settings.tol

    @property
    def machine(self) -> Machine:
        return machine_for(self.v)

    @property
    def block(self) -> Any:
        """v as columns."""
        return self.v.reshape(len(self.v), -1)

    @property
    def constant(self) -> AbstractOperator:
        """A constant H, with its mass."""
        assert isinstance(self.H, AbstractOperator)
        return with_mass(self.H, self.mass, self.real)

    @property
    def constant_for_products(self) -> AbstractOperator:
        assert isinstance(self.H, AbstractOperator)
        mass, solver = prepared_mass(self.machine, self.mass, self.purpose.may_call_back)
        return with_mass(laid_out_for_products(self.H), mass, self.real, solver)

    @property
    def state_bytes(self) -> int:
        """On one device."""
        layout = placement(self.v)
        return math.prod(self.v.shape if layout is None else layout.shard_shape(self.v.shape)) * self.v.dtype.itemsize

    @property
    def output_bytes(self) -> int:
        """Of the states that a run keeps. What is observed in their place is taken to be small."""
        return self.timeline.times.size * self.state_bytes * isinstance(self.observer, States)

    @property
    def product_seconds(self) -> float:
        """Of a product of the state with M⁻¹H, for a constant H."""
        seconds = self.constant.without_mass.product_seconds(self.machine, self.block.shape[1])
        if self.mass is None:
            return seconds
        solves = solves_for([], self.mass, self.machine, Reuse.OFTEN, self.purpose.may_call_back)
        return seconds + solves.seconds * self.block.shape[1] / (
            10 if solves.solver is Iterative else 1
        )  # no mass is stiff

    @property
    def may_lose(self) -> bool:
        """Whether a constant H that could not be checked may have a loss, for all that its type tells."""
        return self.is_unchecked and not self.constant.is_real

    @property
    def has_loss_by_type(self) -> bool:
        """Whether such an H is complex only on its diagonal, where a Hermitian one is real."""
        return self.may_lose and (
            isinstance(self.H, Band) or (isinstance(self.H, Sparse) and self.H.values.dtype.kind != "c")
        )

    @property
    def is_imaginary(self) -> Any:
        """Whether iH is Hermitian, or None if it is known not to be."""
        if isinstance(self.H, AbstractOperator) and not (self.is_general or self.may_lose):
            return None
        return imaginary_time(self.generator, probe_for(self.block), self.timeline)

    @property
    def has_one_known_time(self) -> bool:
        return self.timeline.times.size == 1 and self.timeline.is_known

    @property
    def span(self) -> Any:
        """The longest time from the start, at the working precision."""
        return self.timeline.longest.astype(self.real)

    def padded_times(self, least: int) -> AnyArray:
        """Outside a trace the outputs are padded, so that another number of times seldom compiles again."""
        times = self.timeline.times
        return times if is_tracing() else padded(times, least, self.output_bytes // times.size)

    def stops(self, times: AnyArray) -> Stops:
        """For the times, which may be padded."""
        real, total = self.real, np.int32(self.timeline.times.size)
        return Stops(self.timeline.start.astype(real), times.astype(real), total, self.direction)

    @property
    def generator(self) -> Generator:
        """Any H, with its mass, as a function of time."""
        return self.H if isinstance(self.H, Generator) else Terms([self.H], None, self.mass)

    @property
    def error_of_entries(self) -> Scalar:
        """Over the whole run."""
        real, rate = self.real, self.rounding_rate
        if rate is None:
            return real.type(0)
        return on_host(rate).astype(real) * self.span


def read_settings(
    spectrum: tuple[float, float] | None,
    tol: float | None,
    method: str,
    progress: bool | None,
    dtype: DTypeLike,
    hermitian: bool,
    max_steps: int | None,
) -> Settings:
    real = checks.working_dtype(dtype)
    return Settings(
        tol=checks.state_tolerance(tol, real),
        dtype=real,
        method=checks.choice("method", method, get_args(MethodName)),
        spectrum=None if spectrum is None else checked_window(spectrum),
        progress=progress,
        hermitian=checks.flag("hermitian", hermitian),
        max_steps=None if max_steps is None else checks.count("max_steps", max_steps, 1),
    )


def read_timeline(t0: ArrayLike, times: Numbers, breaks: Numbers) -> Timeline:
    def read(name: str, given: Numbers) -> AnyArray:
        return checks.instants(name, given).astype(float)

    if checks.numeric("times", times, "iufc").dtype.kind == "c":
        raise TypeError("times must be real. For imaginary time, exp(-τH) v, write evolve(-1j * H, v, τ).")
    if (start := read("t0", t0)).ndim:
        raise TypeError(f"t0 must be one number, not an array of shape {start.shape}.")
    return Timeline(start, read("times", times), read("breaks", breaks).ravel())


def read_request(
    H: Hamiltonian,
    v: State,
    mass: ConstantH | AbstractOperator | None,
    observe: Observe | Observer,
    timeline: Timeline,
    settings: Settings,
    purpose: Purpose,
) -> Request:
    """A plan passes what it has read before. `Purpose.CALL` becomes `TRACED_CALL` if anything is traced."""
    H, dtype = in_our_terms(H), settings.dtype
    observed = observe if isinstance(observe, list | tuple) else ()
    state = as_state(v, dtype, *matrices_of(H), None if isinstance(mass, AbstractOperator) else mass, *observed)
    mass = mass if isinstance(mass, AbstractOperator) else as_mass(mass, state, dtype)
    observer = observe.for_shape(state.shape) if isinstance(observe, Observer) else as_observer(observe, state, dtype)
    H = H if is_time_dependent(H) else unwrapped(H)
    precision = precision_of(H, dtype)
    operator: AbstractOperator | Generator
    has_loss: bool | None
    if is_time_dependent(H):
        has_loss, (operator, clock) = False, _read_drive(H, state, mass, timeline, settings)
    else:
        may_move = dtype == np.float32 and timeline.is_known
        origin = nearby_origin(timeline.start, [timeline.times], dtype) if may_move else 0.0
        clock = _Clock(Timeline(*(since(origin, part) for part in timeline)), origin)
        matrix = as_operator(cast(ConstantH, H), state, dtype)
        operator, has_loss = _classified(matrix, state, precision, timeline, settings, purpose)

    if settings.method == "exponential" and isinstance(operator, Function) and purpose is not Purpose.PLAN:
        raise TypeError(
            'The method "exponential" needs the constant part of H by itself, so write Driven(H0, (H1, f), ...). '
            "For a function that returns H, leave the method out."
        )
    if purpose is Purpose.CALL and is_traced(operator, state, mass, clock.timeline, observer):
        purpose = Purpose.TRACED_CALL
    if purpose is Purpose.PLANNING and is_traced(operator, state, mass, observer):
        purpose = Purpose.PLAN
    if purpose is Purpose.CALL and isinstance(operator, AbstractOperator):
        operator, mass = sparsified(operator), None if mass is None else sparsified(mass)
    if purpose is Purpose.TRACED_CALL and isinstance(operator, Sparse):
        operator = operator.without_zeros
    state = state_for(operator if purpose is Purpose.PLAN else (operator, mass), state)
    generator = operator if isinstance(operator, Generator) else Terms([operator], None, mass)
    return Request(
        H=operator,
        v=state,
        mass=mass,
        timeline=clock.timeline,
        origin=dtype.type(clock.origin),
        observer=observer.counting_from(dtype.type(clock.origin)),
        break_rests=clock.break_rests,
        traced_breaks=clock.traced_breaks,
        rounding_rate=rounding_rate(H, generator, state, clock.timeline.between(irregular_parts(64), dtype)),
        settings=settings,
        purpose=purpose,
        is_in_program=is_tracing(),
        is_general=bool(has_loss),
        is_unchecked=has_loss is None and not cast(AbstractOperator, operator).is_hermitian_by_type,
        precision=precision,
        found_breaks=clock.found_breaks,
    )


class _Clock(NamedTuple):
    """The times of a `Request`."""

    timeline: Timeline
    origin: float = 0.0
    found_breaks: int = 0
    break_rests: AnyArray | None = None
    traced_breaks: Any = None


def _read_drive(
    H: Hamiltonian, v: AnyArray, mass: AbstractOperator | None, timeline: Timeline, settings: Settings
) -> tuple[Generator, _Clock]:
    """With all its breaks, and in the time since the origin."""
    if settings.method not in ("auto", *ADAPTIVE_METHODS):
        raise ValueError(
            f"The method {settings.method!r} is for a constant H. For one that depends on time, leave it out, "
            "or for a plan, plan again on such an H."
        )
    (start, times, given), real = timeline, settings.dtype
    declared = [part.astype(float) for part in declared_breaks(H)]
    origin = nearby_origin(start, declared if is_traced(times) else [times], real) if is_made_of_samples(H) else 0.0
    generator = as_generator(H, v, real, mass, origin)
    start, times, *parts = (since(origin, part) for part in (start, times, given, *declared))
    breaks = listed = xp.concatenate(parts)
    if generator.of_time is not None:
        function, breaks = with_own_breaks(generator.of_time, listed, timeline.longest, real)
        generator = replace(generator, of_time=function)
    rests = None
    if real == np.float32:  # part by part, since JAX may have rounded NumPy's where they met
        rests = xp.concatenate([rounded_off(part, real) for part in (*parts, breaks[listed.size :])])
    traced = parts[0] if is_traced(given) and given.size else None
    return generator, _Clock(Timeline(start, times, breaks), origin, breaks.size - listed.size, rests, traced)


def why_no_loss(timeline: Timeline, settings: Settings) -> str | None:
    """None if H may have one."""
    if timeline.is_known and (timeline.times < timeline.start).any():
        return NO_LOSS_BACKWARDS
    if settings.method in HERMITIAN_METHODS:
        return f"The method {settings.method!r} takes no other. Leave it out, and plan on an H of this sort."
    return None


def _classified(
    H: AbstractOperator, v: AnyArray, precision: float, timeline: Timeline, settings: Settings, purpose: Purpose
) -> tuple[AbstractOperator, bool | None]:
    """A constant H, and whether it needs a method that takes more than Hermitian matrices, if that is known."""
    if settings.hermitian or settings.method in HERMITIAN_METHODS:
        return hermitian_or_lossy(H, precision, why_no_loss(timeline, settings), v=probe_for(v.reshape(len(v), -1)))
    is_hermitian_anyway = purpose is Purpose.CALL and isinstance(H, Matrix) and not is_traced(H) and H.is_hermitian()
    return H, not is_hermitian_anyway


def unobserved(request: Request) -> Request:
    """Keep no outputs, unless they are so few that sharing the program of the run is worth more."""
    return request if request.output_bytes < 2**26 else replace(request, observer=Expectations([], request.v.shape))
