"""exp(-iτx) = Σ c_k T_k(x) for x = (H - centre) / radius, which needs only products with H.

The series is summed to rounding, which costs few more terms than `tol` would and keeps the norm. It runs
in segments, and the outputs within one share its terms. It must cover the whole spectrum: T_k(x) v keeps
its size there and explodes outside, so the last term shows whether the bounds held.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear import lanczos
from ...operators.blocks import in_dtype_of
from ...operators.kind import Kind
from ...propagation.phases import offset_rounding
from ...runtime import costs
from ...runtime.machine import Machine, by_machine
from ...runtime.programs import shared_capacity
from ...runtime.progress import Pacing
from ...runtime.reversible import reversible_loop
from ...runtime.tracing import AnyArray, Scalar, is_tracing, namespace, static
from ..facts import Facts, Look, Question, Unsuited
from ..plan import Offer, Outcome, Plan
from ..request import Request
from ..result import RunStatus
from ..times import NOWHERE, Side, Stops
from ..window import HEADROOM, Window, centred, widened
from .events import Chain, Event, Writer, follow_events


class _Capacity(NamedTuple):
    """Of the program for a segment."""

    terms: int
    reach: float  # the τ that these terms cover


class _Segments(NamedTuple):
    """A row for each."""

    terms: AnyArray
    taus: AnyArray  # of each output, from the end of the segment before
    slots: AnyArray


def _capacity(outputs: int) -> _Capacity:
    return _Capacity(1024, 890.0) if outputs == 1 else _Capacity(256, 175.0)


def _terms(tau: np.ndarray) -> np.ndarray:
    """The even count from which |c_k| = 2 |J_k(τ)| is below 1e-16."""
    return 2 * np.ceil((tau + 11.3 * np.cbrt(tau) + 4) / 2)


def offers(facts: Facts) -> Iterator[Offer]:
    if facts.stops is None:
        raise TypeError(
            "The method 'chebyshev' fixes its steps in advance, so times and t0 cannot be traced. Leave it out."
        )
    if not facts.has_product:
        raise Unsuited("It needs products with H, so an Operator needs a matvec.")
    if not facts.knows_H and facts.settings.spectrum is None:
        raise TypeError(
            "The spectrum of a traced H cannot be bounded in advance, as this method needs. Leave method out, "
            "plan on a concrete H with evolution, or pass spectrum=(low, high)."
        )
    if (bounds := facts.bounds if facts.knows_H else facts.settings.spectrum) is None:
        yield Question(2 * costs.COMPILATION_PER_CALL, Look.SPECTRUM)
        return
    plan = _scheduled(
        facts.stops,
        bounds,
        facts.is_reusable,
        facts.dtype,
        facts.product_seconds[1],
        facts.size * facts.columns,
        facts.machine,
    )
    if facts.knows_H and facts.tight_bounds is None:
        yield from _with_tighter_bounds(facts, plan)
    facts.require_reachable(facts.rounding(plan.bounds))
    facts.require_affordable(plan.seconds, (plan.shared + 4) * facts.state_bytes)
    yield plan


def _with_tighter_bounds(facts: Facts, loose: "_Plan") -> Iterator[Question]:
    """If those from Lanczos may repay their products.

    Gershgorin's are too wide by at most about the root of the number of entries in a row, and usually by half of that.
    """
    product = facts.product_seconds[0]
    gain = (product / facts.machine.seconds(costs.MATVEC_OPERATION_PER_ROW * facts.size, kernels=1)) ** 0.5
    bounding = costs.COMPILATION_PER_CALL + lanczos.STEPS * product / (10 if facts.is_reusable else 1)
    would_do = facts.rounding(loose.bounds) <= facts.tol
    if not would_do or loose.seconds / max(gain / 2, 1.1) + 2 * bounding <= loose.seconds:
        yield Question(loose.seconds / max(gain, 1) + bounding, Look.SPECTRUM)


@lru_cache(maxsize=2)  # the choice asks again after each closer look
def _scheduled(
    stops: Stops, bounds: Window, is_reusable: bool, dtype: np.dtype, product: float, entries: int, machine: Machine
) -> "_Plan":
    """The cheaper of one output to a segment and several."""
    bounds = widened(bounds, HEADROOM if is_reusable else 1, 1 / stops.span)
    centre, radius = centred(bounds, dtype)
    per_output = machine.seconds(costs.TERM_PER_OUTPUT_ENTRY * entries)
    term = product + machine.seconds(0, kernels=0.5, waits=0.5 / machine.series_turns)
    # This count depends only on H and roughly on the number of times, so other times seldom compile again.
    several = min(shared_capacity(stops.times.size, 1), 2 ** int(np.clip(np.round(np.log2(term / per_output)), 2, 6)))

    def seconds(shared: int) -> float:
        (room, reach), total = _capacity(shared), 0.0
        for side in stops.sides:
            gaps = np.diff(radius * side.durations, prepend=0)
            gaps = np.add.reduceat(gaps, np.arange(0, gaps.size, shared))
            pieces = np.maximum(np.ceil(gaps / reach), 1)
            segment = machine.seconds(costs.CHEBYSHEV_COEFFICIENT * room * shared, kernels=20, waits=2)
            total += pieces @ (_terms(gaps / pieces) * (term + shared * per_output) + segment)
        return costs.COMPILATION_PER_CALL + total

    cost, shared = min((seconds(shared), shared) for shared in {1, several})
    return _Plan(cost, stops, bounds, centre, radius, shared)


@dataclass(frozen=True, eq=False)
class _Plan(Plan):
    method = "chebyshev"
    seconds: float
    stops: Stops
    bounds: Window
    centre: float
    radius: float
    shared: int  # the outputs of one segment

    def _segments(self, side: Side, dtype: np.dtype) -> _Segments:
        reach = _capacity(self.shared).reach / self.radius
        ends = np.r_[0, side.durations]
        # Waypoints split the gaps that are too long for a segment.
        marks = np.r_[0, np.cumsum(np.maximum(np.ceil(np.diff(ends) / reach), 1))].astype(int)
        points, targets = np.interp(np.arange(marks[-1] + 1), marks, ends), np.full(marks[-1] + 1, NOWHERE, np.int32)
        targets[marks[1:]] = side.slots
        index = np.arange(points.size)
        furthest = np.clip(np.searchsorted(points, points + reach, "right") - 1, index + 1, index + self.shared)
        starts = [0]
        while starts[-1] < marks[-1]:
            starts.append(furthest[starts[-1]])
        first, last = np.array(starts[:-1])[:, None], np.array(starts[1:])[:, None]
        members = first + 1 + np.arange(self.shared)
        inside, members = members <= last, np.minimum(members, last)
        taus = self.radius * (points[members] - points[first])
        terms = _terms(taus[:, -1]).astype(np.int32)
        return _Segments(terms, (side.sign * taus).astype(dtype), np.where(inside, targets[members], NOWHERE))

    def details(self) -> dict[str, object]:
        terms = sum(int(self._segments(side, np.dtype(float)).terms.sum()) for side in self.stops.sides)
        return {"spectrum": self.bounds, "products": terms}

    def run(self, request: Request) -> Outcome:
        H, v = request.constant, request.block
        real, chains = v.real.dtype, []
        real_terms = not is_tracing() and H.mass is None and H.is_real and namespace(v) is np and not v.imag.any()
        H = request.constant_for_products.shifted(real.type(self.centre))
        for side in self.stops.sides:
            segments = self._segments(side, real)
            count = len(segments.terms)
            if not is_tracing():  # so that another end time seldom compiles again
                segments = _Segments(
                    *(np.resize(rows, (shared_capacity(count, 512), *rows.shape[1:])) for rows in segments)
                )
            # The terms from a real state are real, which halves the work of a run in one segment.
            chains.append(Chain(_Series(H, real.type(2 / self.radius), segments, real_terms and count == 1), v, count))
        steps, writer = sum(chain.length for chain in chains), Writer.of(request).about(np.array(self.centre, real))
        outputs, error = follow_events(chains, writer, v, Pacing(request.settings.progress, self.seconds / int(steps)))
        # Within the bounds no term grows, and then each segment adds a known rounding.
        rounding = float(np.finfo(real).eps) * (self.radius * self.stops.span + 2 * steps)
        is_within = error.max() <= 4 * rounding
        cause = namespace(error).where(is_within, int(RunStatus.ROUNDING), int(RunStatus.OUTSIDE_SPECTRUM))
        error = error + offset_rounding(request.constant, self.centre, self.stops.span, v.dtype)
        return Outcome(self.stops.as_asked(outputs), error, cause, steps)


def coefficients(taus: Array, room: int) -> Array:
    """c_k for k < room and each τ, as the cosine transform of exp(-iτ cos θ)."""
    cosines = np.cos(np.pi / room * np.arange(2 * room)).astype(taus.dtype)
    angles = cosines[:, None] * taus[None]
    # Even coefficients are real and odd ones imaginary, so one real transform gives both.
    real = jnp.fft.rfft(jnp.cos(angles) - jnp.sin(angles), axis=0)[:room].real
    order = np.arange(room)[:, None]
    weights = np.where(order == 0, 0.5, np.where(order % 2, 1j, 1)) / room
    return real.astype(dtype := np.result_type(taus.dtype, np.complex64)) * weights.astype(dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Series:
    H: Kind
    twice_inverse_radius: Scalar
    segments: _Segments
    is_real: bool = static(False)

    def __call__(self, state: Array, number: Array) -> Event:
        terms, taus, slots = (jnp.asarray(rows).at[number].get(mode="clip") for rows in self.segments)
        state, slots = jnp.asarray(state), jnp.where(number < len(self.segments.slots), slots, NOWHERE)
        weights = coefficients(taus, _capacity(taus.size).terms)[..., None, None]
        first = state.real if self.is_real else state
        scale = in_dtype_of(self.twice_inverse_radius, first)

        start = first, scale / 2 * self.H.product(first)
        blank = jnp.repeat(jnp.zeros_like(state)[None], taus.size, axis=0)
        pairs = weights.reshape(-1, 2, *weights.shape[1:])
        # The weights past the last term are below rounding, so a block may run beyond it.
        blocks = by_machine(_turns_in_block, lambda turns: (terms // 2 + turns - 1) // turns)
        (last, _), totals = reversible_loop(_add_block, (self.H, scale, pairs), start, blank, blocks, len(pairs))

        before, after = (self.H.norms(lax.stop_gradient(block)) for block in (state, last))
        growth = after / jnp.where(before > 0, before, 1)
        return Event(totals[-1], totals, slots, float(jnp.finfo(taus.dtype).eps) * (jnp.abs(taus[-1]) / 2 + 2 * growth))


def _turns_in_block(machine: Machine) -> int:
    return machine.series_turns


def _add_block(
    given: tuple[Kind, Array, Array], terms: tuple[Array, Array], totals: Array, block: Array
) -> tuple[tuple[Array, Array], Array]:
    def in_turns(turns: int) -> tuple[tuple[Array, Array], Array]:
        def turn(place: Array, sums: tuple[tuple[Array, Array], Array]) -> tuple[tuple[Array, Array], Array]:
            # Without the barrier, XLA would keep all terms of a block in memory, to add them up at once.
            sums = lax.optimization_barrier(sums) if turns > 1 else sums
            return _add_two_terms(given, *sums, turns * block + place)

        return lax.fori_loop(np.int32(0), np.int32(turns), turn, (terms, totals), unroll=True)

    return by_machine(_turns_in_block, in_turns)


@jax.jit  # so that it is traced once for all machines
def _add_two_terms(
    given: tuple[Kind, Array, Array], terms: tuple[Array, Array], totals: Array, number: Array
) -> tuple[tuple[Array, Array], Array]:
    """With two a turn, each overwrites the one before the last, and nothing is copied."""
    (H, scale, pairs), (even, odd) = given, terms
    weights = lax.dynamic_index_in_dim(pairs, number, keepdims=False)
    totals += weights[0] * in_dtype_of(even, totals)[None] + weights[1] * in_dtype_of(odd, totals)[None]
    even = scale * H.product(odd) - even
    return (even, scale * H.product(even) - odd), totals
