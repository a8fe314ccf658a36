"""Plan Chebyshev's series. The host bounds the spectrum where it can see H, and otherwise the device does."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear import lanczos
from ...operators.kind import Kind
from ...operators.spectrum import bounds_on_device, seems_hermitian
from ...runtime import costs
from ...runtime.meshes import gathered, varying_like
from ...runtime.programs import shared_capacity
from ...runtime.progress import Pacing
from ...runtime.tracing import AnyArray, is_traced, is_tracing, namespace, with_derivatives_of
from ..facts import Facts, Look, Question, Unsuited
from ..plan import Offer, Outcome, Plan
from ..request import Request
from ..times import Stops
from ..window import HEADROOM, Window, half_width, widened
from .repeating import Course, repeated, span_of
from .series import Capacity, Pace, Series, covering, terms_for

_ANY_TAU = np.geomspace(10, 1e4, 4)  # an unknown one is met with the steps that suit all of these best
_LEAST_GAIN = 1.1
_SPARE_ROOM = 1.25  # in a step, for more outputs than its share


def offers(facts: Facts) -> Iterator[Offer]:
    if not facts.has_product:
        raise Unsuited("It needs products with H, so an Operator needs a matvec.")
    if facts.knows_H and facts.bounds is None:
        yield Question(2 * costs.COMPILATION_PER_CALL, Look.SPECTRUM)
        return
    plan = _plan_for(facts, facts.bounds if facts.knows_H else facts.settings.spectrum)
    if facts.knows_H and facts.tight_bounds is None:
        yield from _with_tighter_bounds(facts, plan)
    if plan.bounds is not None and facts.stops is not None:
        facts.require_reachable(facts.rounding(plan.bounds))
    facts.require_affordable(np.nan_to_num(plan.seconds, posinf=0), ((plan.width or 0) + 5) * facts.state_bytes)
    yield plan


def _most_gain(facts: Facts) -> float:
    """Gershgorin's bounds are too wide by at most about the root of the number of entries in a row."""
    per_entry = facts.machine.seconds(costs.MATVEC_OPERATION_PER_ROW * facts.size, kernels=1)
    return max(facts.product_seconds[0] / per_entry, 1) ** 0.5


def _usual_saving(facts: Facts) -> float:
    """The part of a run that tighter bounds save. The usual gain is half of the most."""
    return 1 - 1 / max(_most_gain(facts) / 2, _LEAST_GAIN)


def _with_tighter_bounds(facts: Facts, loose: "ChebyshevPlan") -> Iterator[Question]:
    """If those from Lanczos may repay their products."""
    assert loose.bounds is not None
    bounding = costs.COMPILATION_PER_CALL + lanczos.STEPS * facts.product_seconds[0] / (10 if facts.is_reusable else 1)
    if facts.stops is None:
        if loose.lanczos_from is not None:
            yield Question(0, Look.SPECTRUM)
    elif facts.rounding(loose.bounds) > facts.tol or loose.seconds * _usual_saving(facts) >= 2 * bounding:
        yield Question(loose.seconds / _most_gain(facts) + bounding, Look.SPECTRUM)


def _plan_for(facts: Facts, bounds: Window | None) -> "ChebyshevPlan":
    """Its seconds are infinite if they will show only on the device."""
    if bounds is not None:
        bounds = widened(bounds, HEADROOM if facts.is_reusable else 1, 0 if facts.stops is None else 1 / facts.span)
    is_known = bounds is not None and facts.stops is not None
    taus = np.array([half_width(bounds) * facts.span]) if bounds is not None and is_known else _ANY_TAU
    # Each width has its own program, so similar counts of times choose alike.
    paces, rounded = _paces(facts, facts.time_count), _paces(facts, shared_capacity(facts.time_count, 1))
    width = min(paces, key=lambda width: np.log(rounded[width].seconds(taus)).sum())
    sides = 1 if facts.stops is None else sum(side.durations[-1] for side in facts.stops.sides) / facts.span
    return ChebyshevPlan(
        seconds=costs.COMPILATION_PER_CALL + sides * paces[width].seconds(taus[0]) if is_known else math.inf,
        stops=facts.stops,
        bounds=bounds,
        is_for_this_H=facts.knows_H and not facts.is_reusable,
        lanczos_from=2 * lanczos.STEPS / _usual_saving(facts) if _most_gain(facts) > 2 * _LEAST_GAIN else None,
        pace=paces[width],
        width=width,
    )


def _paces(facts: Facts, outputs: int) -> dict[int | None, Pace]:
    """By the outputs that a step forms at once: one or several, or None if the steps can end on all of them."""
    machine = facts.machine
    per_sum = machine.seconds(costs.TERM_PER_OUTPUT_ENTRY * facts.size * facts.columns)
    term = facts.product_seconds[1] + machine.seconds(0, kernels=0.5, waits=0.5 / machine.series_turns)
    # This count depends only on H and roughly on the number of times, so other times seldom compile again.
    several = min(shared_capacity(outputs, 1), 2 ** int(np.clip(np.round(np.log2(term / per_sum)), 2, 6)))
    even_parts = None if facts.stops is None else facts.stops.even_parts

    def pace(width: int | None) -> Pace:
        (room, reach), sums = Capacity.of(width), (width or 0) + 1
        weighing = costs.CHEBYSHEV_COEFFICIENT * room * sums if width else 0
        fewest = _SPARE_ROOM * outputs / width if width and outputs > width else 1
        multiple = 1 if width else (even_parts or 1) + outputs - facts.time_count
        numbers = reach, fewest, multiple, term + sums * per_sum, machine.seconds(weighing, kernels=20, waits=2)
        return Pace(*map(facts.dtype.type, numbers))

    return {width: pace(width) for width in ([None] if even_parts else []) + [1, several]}


@dataclass(frozen=True, eq=False, kw_only=True)
class ChebyshevPlan(Plan):
    method = "chebyshev"
    seconds: float
    stops: Stops | None  # None if they are traced
    bounds: Window | None
    is_for_this_H: bool  # so its bounds are those of the H that it will meet
    lanczos_from: float | None  # the τ from which Gershgorin's bounds are tightened on the device
    pace: Pace
    width: int | None

    def details(self) -> dict[str, object]:
        if self.bounds is None or self.stops is None:
            return {"spectrum": self.bounds}
        count = self.pace.count(tau := half_width(self.bounds) * self.stops.span)
        steps = sum(math.ceil(count * side.durations[-1] / self.stops.span) for side in self.stops.sides)
        return {"spectrum": self.bounds, "products": steps * int(terms_for(tau / count))}

    def run(self, request: Request) -> Outcome:
        return self.run_of(self.series(request), request)

    def run_of(self, series: Series, request: Request) -> Outcome:
        stops = self.stops or Stops.of(request.timeline)
        course = Course.of(request, stops)
        if is_tracing():
            outcome = _repeated(series, course)
        else:
            outcome = repeated(
                series, course, Pacing(request.settings.progress, float(series.cover.seconds / series.steps.total))
            )
        return outcome._replace(outputs=stops.as_asked(outcome.outputs))

    def series(self, request: Request) -> Series:
        H, v, span = request.constant_for_products, request.block, span_of(request)
        bounds = self._bounds(request, H)
        cover = (covering if namespace(bounds, span) is np else _covering)(H, bounds, span, self.pace)
        cover = cover if is_tracing() else jax.tree.map(gathered, cover)
        is_unchecked = self.bounds is None and not request.constant.without_mass.is_hermitian_by_type
        is_real = not is_tracing() and H.mass is None and request.constant.is_real and namespace(v) is np
        return Series(
            H=H,
            cover=cover,
            is_hermitian=seems_hermitian(H, v) if is_unchecked else np.array(True),
            width=self.width,
            checks_growth=is_unchecked,
            has_real_terms=is_real and not v.imag.any() and bool(cover.steps.total == 1),
        )

    def _bounds(self, request: Request, for_products: Kind) -> AnyArray:
        arguments = request.constant, for_products, request.block, span_of(request)
        if self.bounds is None:
            return _measured(self.lanczos_from, *arguments)
        given = np.array(self.bounds, request.settings.dtype)
        if self.is_for_this_H or not is_traced(arguments):
            return given
        return _given_or_wider(self.lanczos_from, given, *arguments)


_covering, _repeated = jax.jit(covering), jax.jit(repeated)


@partial(jax.jit, static_argnums=0)
def _measured(lanczos_from: float | None, H: Kind, for_products: Kind, v: Array, span: Array) -> Array:
    H, for_products, v, span = lax.stop_gradient((H, for_products, v, span))
    return bounds_on_device(H, for_products, v, None if lanczos_from is None else lanczos_from / span)


@partial(jax.jit, static_argnums=0)
def _given_or_wider(lanczos_from: float | None, given: Array, *arguments: object) -> Array:
    """The last term shows a state outside the bounds. But a derivative may lead there from a state that is inside."""

    def wider(given: Array, *arguments: object) -> Array:
        low, high = _measured(lanczos_from, *arguments)
        return jnp.stack([jnp.minimum(low, given[0]), jnp.maximum(high, given[1])])

    return with_derivatives_of(wider, lambda given, *_: given)(*varying_like((given, *arguments)))
