"""A constant H as a dense matrix: by `eigh` if it is Hermitian, and otherwise by `expm`. The times may be traced."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.dense import Eigensystem, solve_triangular
from ...operators.dense import matrix_product
from ...operators.kind import Kind, column_norms
from ...operators.observers import Observer, States
from ...operators.pencil import Pencil
from ...propagation.phases import offset_rounding, phase_factor
from ...runtime import costs
from ...runtime.loops import most_in_batch
from ...runtime.primitives import stored
from ...runtime.tracing import AnyArray, held_fixed, is_placed, is_traced, is_tracing, namespace, outside_trace
from ..facts import Facts, Look, Question, Unsuited
from ..growth import cause_of, growth
from ..plan import Offer, Outcome, Plan
from ..request import Request, Settings
from ..times import Timeline, leading
from . import eigh, expm

_ROUNDING = 4  # of an eigenvalue, in eps times the radius of the spectrum
_LARGEST_UNASKED = 512  # "auto" makes a traced H dense only up to this size
_LARGEST_EXPONENTIAL = 1024
_SMALL = 32  # a traced H up to this size takes `expm`, which needs no library and suits a batch
_EIGH_KERNELS_PER_ROW = 7
_USUAL_SQUARINGS = 12  # where the norm or the times are traced

Way = Literal["eigh", "expm", "either"]
"""With "either", the program looks at a traced H to see whether it is Hermitian."""


def is_tiny(facts: Facts) -> bool:
    """Whether no other method is worth compiling."""
    return facts.has_product and facts.size <= _SMALL


def is_small(facts: Facts) -> bool:
    """Whether "auto" makes H dense if it cannot compare costs, as for a traced H or traced times."""
    return facts.has_product and (facts.is_dense or facts.size <= _LARGEST_UNASKED)


def offers(facts: Facts) -> Iterator[Offer]:
    if not facts.has_product:
        raise Unsuited("It needs the entries of H, so an Operator needs a matvec.")
    seconds = _eigh_seconds(facts)
    facts.require_affordable(seconds, 5 * facts.size**2 * facts.dtype.itemsize * (1 if facts.is_real else 2))
    if facts.knows_H and facts.stops is not None:
        # Gershgorin's bounds cost no products, but can be far too wide.
        floor = math.inf if facts.bounds is None else _ROUNDING * facts.rounding(facts.bounds)
        if floor > facts.tol and facts.tight_bounds is None:
            yield Question(seconds, Look.SPECTRUM)
            return
        facts.require_reachable(floor)
    elif facts.settings.method == "auto" and not facts.is_reusable:
        yield _Plan("eigh", seconds, "expm" if facts.size <= _SMALL else "eigh" if facts.cannot_lose else "either")
        return
    yield _Plan("eigh", seconds, "eigh")


def _eigh_seconds(facts: Facts) -> float:
    size, outputs = facts.size, facts.time_count * facts.columns
    diagonalising = costs.EIGH.per_unit * size**2 + costs.EIGH_PER_CUBE * size**3
    combining = costs.MODES_PER_ENTRY_AND_OUTPUT * size**2 * outputs
    seconds = costs.EIGH.fixed + costs.PHASE * size * outputs
    seconds += (diagonalising + combining) * (1 if facts.is_real else costs.COMPLEX_OVER_REAL_EIGH)
    seconds *= costs.PENCIL_OVER_PLAIN_EIGH if facts.has_mass else 1
    seconds = facts.machine.seconds(seconds, kernels=_EIGH_KERNELS_PER_ROW * size)
    return seconds if facts.is_stored else seconds + costs.COMPILATION_PER_CALL + facts.product_seconds[0] * size / 4


def exponential_offers(facts: Facts) -> Iterator[Offer]:
    if facts.has_product and facts.size <= _LARGEST_EXPONENTIAL and facts.output_bytes <= 2**30:
        is_known = facts.norm is not None and facts.stops is not None
        squarings = math.log2(2 + (facts.norm or 0) * facts.span / expm.TICK) if is_known else _USUAL_SQUARINGS
        products = expm.TAYLOR_TERMS + squarings * (1 + facts.time_count * facts.columns / facts.size)
        product = facts.machine.seconds(0, dense=costs.COMPLEX_MATRIX_PRODUCT.of(facts.size**3), kernels=4, waits=0.5)
        yield _Plan("expm", product * products, "expm")


@dataclass(frozen=True, eq=False)
class _Plan(Plan):
    method: Literal["eigh", "expm"]
    seconds: float
    way: Way

    def run(self, request: Request) -> Outcome:
        H, v, timeline = request.constant, request.block, request.timeline
        elsewhere = is_placed(v) or not jax.sharding.get_abstract_mesh().empty or not request.machine.is_host
        # The host's modes can act on a traced v too, if all its states are kept.
        takes_traced_state = self.way == "eigh" and isinstance(request.observer, States)
        if elsewhere or is_traced(H, timeline) or (is_tracing() and not takes_traced_state):
            return _on_device(H, v, timeline, request.observer, self.way, request.settings.hermitian, request.precision)
        return _on_host(H, v, timeline, request.observer, self.way, request.settings, request.precision)


class _Standard(NamedTuple):
    """H less its mean energy, in a basis in which the mass is 1."""

    matrix: AnyArray
    root: AnyArray | None  # the triangular root of the mass, which leads to that basis
    centre: AnyArray
    skew: AnyArray  # the size of the part that is not Hermitian
    rounding: AnyArray  # of the phases, for each unit of time
    offset: AnyArray  # the part of that which comes from taking the centre away

    @classmethod
    def of(cls, H: Kind) -> "_Standard":
        matrix, root = H.standard_form() if isinstance(H, Pencil) else (H.dense(), None)
        xp = namespace(matrix)
        fixed = held_fixed(matrix)
        centre, identity = fixed.diagonal().real.mean(), xp.eye(len(matrix), dtype=matrix.dtype)
        # Take the largest row of the skew part, since a mean over all rows would hide a loss in one of them.
        skew = xp.linalg.norm(fixed - fixed.conj().T, axis=1).max() / 2
        # The decay of a single entry turns no phase.
        turning = xp.where(identity == 1, (fixed.real - centre).astype(matrix.dtype), fixed)
        rounding = 2 * float(np.finfo(matrix.dtype).eps) * xp.linalg.norm(turning, axis=1).max()
        offset = xp.asarray(offset_rounding(H, centre, 1.0, matrix.dtype), rounding.dtype)
        return cls(matrix - identity * centre.astype(matrix.dtype), root, centre, skew, rounding + offset, offset)

    @property
    def hermitian_part(self) -> AnyArray:
        """A complex matrix keeps its whole derivative, which may be towards a loss."""
        skew = (self.matrix - self.matrix.conj().T) / 2
        return self.matrix - (lax.stop_gradient(skew) if is_traced(skew) and skew.dtype.kind == "c" else skew)

    def into_basis(self, v: AnyArray) -> AnyArray:
        return v if self.root is None else matrix_product(self.root, v)

    def from_basis(self, states: AnyArray) -> AnyArray:
        if self.root is None:
            return states
        columns = states.transpose(1, 0, 2)
        solved = solve_triangular(self.root.astype(states.dtype), columns.reshape(len(columns), -1))
        return solved.reshape(columns.shape).transpose(1, 0, 2)

    def rounding_of(self, v: AnyArray, elapsed: AnyArray, is_any_matrix: bool) -> AnyArray:
        """Of a run from v, which is in the basis. The norm of H bounds it, but by far for a chain of decays."""
        xp = namespace(self, v, elapsed)
        span = xp.abs(elapsed).max()
        bound = span * self.rounding
        if not is_any_matrix or self.root is not None:
            return bound
        sharper = expm.rounding(self.matrix, v, elapsed.max()) + self.offset * span
        return xp.where(elapsed.min() < 0, bound, xp.fmin(bound, sharper))

    def outcome(self, outputs: Any, span: AnyArray, rounding: AnyArray, defect: AnyArray, precision: float) -> Outcome:
        """`defect` is, for each column, the error from what H lacks of being Hermitian. It is infinite on overflow."""
        eps = float(np.finfo(self.matrix.dtype).eps)
        # Entries that were computed are Hermitian only to their own rounding, which is no fault.
        excused = 100 * precision * (1 + span * (self.rounding / eps + namespace(self).abs(self.centre)))
        return Outcome(outputs, rounding + 8 * eps + defect, cause_of(defect, excused))


def _in_groups(times: AnyArray, observer: Observer, size: int) -> AnyArray:
    """As rows, so that only a few times the matrix's own memory is ever in states that will not be kept."""
    width = max(256, 4 * size)
    if isinstance(observer, States) or (is_traced(times) and times.size <= width):
        return times[None]
    return namespace(times).pad(times, (0, -times.size % width), "edge").reshape(-1, width)


def _on_host(
    H: Kind, v: AnyArray, timeline: Timeline, observer: Observer, way: Way, settings: Settings, precision: float
) -> Outcome:
    """NumPy has the same LAPACK, and compiles nothing."""
    with outside_trace():
        standard = _Standard(*jax.tree.map(np.asarray, tuple(_Standard.of(H))))
    real, start, times = v.real.dtype, timeline.start, timeline.times.ravel()
    finite = [bool(np.isfinite(standard.rounding + standard.skew))]
    if not finite[0]:  # LAPACK would raise
        standard = standard._replace(matrix=np.zeros_like(standard.matrix), root=None, centre=np.zeros((), real))
    evolved: Callable[[AnyArray, AnyArray], Array] = partial(expm.states_at, standard.matrix)
    if way == "eigh":
        energies, modes = np.linalg.eigh(standard.hermitian_part)
        evolved = partial(eigh.combined, Eigensystem(energies, modes, modes.conj().T))

    def observed(times: np.ndarray) -> Any:
        states: AnyArray
        with np.errstate(over="ignore", invalid="ignore"):
            states = evolved(standard.into_basis(v), (times - start).astype(real))
        if way == "expm":
            finite.append(bool(np.isfinite(states).all()))
            states = states if finite[-1] else np.zeros_like(states)
        phases = phase_factor(np.float64(standard.centre), times, start).astype(v.dtype)
        states = standard.from_basis(states) * phases[:, None, None]
        at_each: Any = States.at_each if isinstance(observer, States) else _at_each
        return at_each(observer, times.astype(real), states)

    groups = [*map(observed, _in_groups(times, observer, H.size))]
    outputs = groups[0] if len(groups) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *groups)
    span = real.type(timeline.span)
    defect = np.full(v.shape[1], span * standard.skew * (way == "eigh") if all(finite) else np.inf)
    is_worth_a_look = (
        way == "expm" and not settings.hermitian and span * standard.rounding > settings.tol and all(finite)
    )
    rounding = standard.rounding_of(v, (times - start).astype(real), is_worth_a_look)
    return standard.outcome(leading(outputs, times.size), span, rounding, defect, precision)


_at_each = jax.jit(Observer.at_each)


@partial(jax.jit, static_argnums=(4, 5, 6))
def _on_device(
    H: Kind, v: Array, timeline: Timeline, observer: Observer, way: Way, hermitian: bool, precision: float
) -> Outcome:
    standard, real, start, times = _Standard.of(H), v.real.dtype, timeline.start, timeline.times.ravel()
    # A real matrix has no loss, so it must be symmetric unless the user allows any.
    is_symmetric = hermitian and standard.matrix.dtype.kind != "c"
    drops_skew: Array | bool = way == "eigh" or is_symmetric
    if way == "either":
        drops_skew = ~most_in_batch(standard.skew > standard.rounding)

    def by_eigh(v: Array, elapsed: Array) -> Array:
        return eigh.states_at(jnp.asarray(standard.hermitian_part), v, elapsed)

    def by_expm(v: Array, elapsed: Array) -> Array:
        return expm.states_at(standard.hermitian_part if is_symmetric else standard.matrix, v, elapsed)

    def observed(times: Array) -> tuple[Any, Array]:
        first, elapsed = jnp.asarray(standard.into_basis(v)), (times - start).astype(real)
        if way == "either":
            states = lax.cond(drops_skew, by_eigh, by_expm, first, elapsed)
        else:
            states = (by_eigh if way == "eigh" else by_expm)(first, elapsed)
        phases = stored(phase_factor(standard.centre.astype(times.dtype), times, start).astype(v.dtype))
        outputs = observer.at_each(times.astype(real), standard.from_basis(states) * phases[:, None, None])
        before, after = (jax.vmap(column_norms, (0, None))(lax.stop_gradient(x), None) for x in (first[None], states))
        return outputs, growth(before, after).max(axis=0)

    groups = _in_groups(times, observer, H.size)
    if len(groups) == 1:
        outputs, grown = observed(groups[0])
    else:
        outputs, grown = lax.map(jax.checkpoint(observed, prevent_cse=False), groups)
        outputs = jax.tree.map(lambda leaf: leaf.reshape(groups.size, *leaf.shape[2:])[: times.size], outputs)
        grown = grown.max(axis=0)
    standard, v, elapsed = lax.stop_gradient((standard, v, (times - start).astype(real)))
    span, rounding = jnp.abs(elapsed).max(), standard.rounding_of(v, elapsed, way == "expm" and not hermitian)
    defect = span * jnp.where(drops_skew, standard.skew, 0) + (grown if hermitian else 0 * grown)
    return standard.outcome(outputs, span, rounding, defect, precision)
