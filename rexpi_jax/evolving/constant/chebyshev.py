"""Find the steps of Chebyshev's series, from bounds on the whole spectrum."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.kind import Kind, Matrix
from ...operators.spectrum import LANCZOS_STEPS, gershgorin_bounds, lanczos_bounds, probe_for, seems_hermitian
from ...operators.sums import require_products
from ...runtime import costs
from ...runtime.arrays import eps_of, or_one, xp
from ...runtime.devices import LONGEST_SECONDS
from ...runtime.loops import surely, when_any
from ...runtime.meshes import eagerly, varying_like
from ...runtime.programs import program, shared_capacity
from ...runtime.progress import Pacing
from ...runtime.tracing import AnyArray, Scalar, is_traced, with_derivatives_of
from ..limits import phase_rounding, require_feasible, require_memory
from ..method import MOST_STEPS, Candidate, Run
from ..request import Purpose, Request
from ..result import ROUNDING, TOO_LONG
from .equal_steps import EqualSteps, Grid, centred, outcome_of, shared_count
from .series import Series, capacity, terms_for

_HEADROOM = 0.15  # a plan widens the spectrum by this part, to suit an H that differs a little
_FEW_ENTRIES = 8  # in a row, up to which Gershgorin's bounds are nearly tight
_SPARE_WIDTH = 1.25  # of a step, for more outputs than its share
_RADIANS_PER_OUTPUT = 40  # from here on, each output may as well have steps of its own


def series_for(request: Request, given: tuple[float, float] | None = None) -> Candidate:
    """With `given` bounds, the spectrum is measured only for a derivative."""
    require_products([request.constant])
    H, real, machine = request.constant_for_products, request.real, request.machine
    probe, span, count = probe_for(request.block), request.span, request.timeline.times.size
    if given is None:
        low, high = _measured(request.constant, H, probe, span)
    else:
        arguments = request.constant, H, request.block, span
        low, high = (
            _given_or_wider(np.array(given, real), *arguments) if is_traced(arguments) else np.array(given, real)
        )
    if request.purpose is Purpose.PLANNING:
        extra = _HEADROOM * (high - low) / 2 + 1 / span
        low, high = low - extra, high + extra

    term = request.product_seconds + machine.seconds(0, kernels=0.5, waits=0.5 / machine.series_turns)
    per_sum = machine.seconds(0.7 * costs.ENTRY * request.v.size)
    # The width depends only on H and roughly on the number of times, so other times seldom compile again.
    width: int | None = min(shared_capacity(count, 1), 2 ** int(np.clip(np.round(np.log2(term / per_sum)), 2, 6)))
    if count == 1 or surely((high / 2 - low / 2) * span > _RADIANS_PER_OUTPUT * count):
        width = None if request.has_one_known_time else 1
    terms, reach = capacity(width)
    per_step = machine.seconds(40 * costs.ENTRY * terms * (width + 1) if width else 0, kernels=20, waits=2)
    fewest = _SPARE_WIDTH * count / width if width and count > width else 1
    pace = _Pace(*map(real.type, (reach, fewest, term + ((width or 0) + 1) * per_sum, per_step)))
    grid, radius, seconds, products = eagerly(_covering, H.is_shifted_exactly * real.type(1), low, high, span, pace)

    is_unchecked = request.is_unchecked and not request.constant.without_mass.is_hermitian_by_type
    is_hermitian = seems_hermitian(H.without_mass, probe) if is_unchecked and given is None else np.True_

    def run() -> Run:
        require_memory(request, (width or 0) * request.state_bytes)
        require_feasible(request, seconds, (high / 2 - low / 2) * span)
        steps = EqualSteps.of(Series(H, radius, is_hermitian, width, is_unchecked), grid, request)
        pacing = Pacing(request.settings.progress, seconds / grid.total.astype(real))
        return Run("chebyshev", partial(outcome_of, steps, pacing), {"spectrum": (low, high), "products": products})

    suits = is_hermitian & (phase_rounding(request, (high / 2 - low / 2) * span) <= request.tol)
    return Candidate(xp.where(suits | ~(low <= high), seconds, np.inf), run)


def _measured(H: Kind, for_products: Kind, v: AnyArray, span: Scalar) -> tuple[Any, Any]:
    """Return Gershgorin's bounds, or Lanczos's if those may repay their products."""
    loose = tuple(bound + np.zeros((), span.dtype) for bound in gershgorin_bounds(H))
    if isinstance(H, Matrix) and H.product_entries(1) <= _FEW_ENTRIES * H.size:
        return loose
    is_long = ~((loose[1] / 2 - loose[0] / 2) * span <= 3 * LANCZOS_STEPS)
    if surely(~is_long) or surely(is_long):
        return eagerly(lanczos_bounds, for_products, v, *loose) if surely(is_long) else loose
    return when_any(is_long, lambda loose: lanczos_bounds(for_products, v, *loose), loose)


@jax.jit
def _given_or_wider(given: Array, *arguments: Any) -> Array:
    """The last term shows a state outside the bounds. But a derivative may lead there from a state that is inside."""

    def wider(given: Array, *arguments: Any) -> Array:
        low, high = _measured(*arguments)
        return jnp.stack([jnp.minimum(low, given[0]), jnp.maximum(high, given[1])])

    return with_derivatives_of(wider, lambda given, *_: given)(*varying_like((given, *arguments)))


class _Pace(NamedTuple):
    reach: Scalar  # the τ of the longest step
    fewest: Scalar  # steps, so that one seldom holds more outputs than it forms at once
    term_seconds: Scalar
    step_seconds: Scalar  # beside its terms


@program
def _covering(
    is_shifted_exactly: Array, low: Array, high: Array, span: Array, pace: _Pace
) -> tuple[Grid, Array, Array, Array]:
    """Return the steps for these bounds, their radius, their seconds and their count of products."""
    centre, radius = centred(*lax.stop_gradient((low, high)))
    # A derivative needs a step of some length, and a spectrum of some width.
    radius = jnp.where(radius == 0, 1 / or_one(span), radius)
    span = jnp.where(span == 0, 1 / radius, span)
    tau = jnp.where(jnp.isnan(radius * span), 0, radius * span)
    count = jnp.ceil(jnp.maximum(tau / pace.reach, pace.fewest))
    products = jnp.where(tau < np.inf, count * terms_for(tau / count), np.inf)
    seconds = products * pace.term_seconds + count * pace.step_seconds
    is_affordable = (seconds <= LONGEST_SECONDS) & (count <= MOST_STEPS)
    total = shared_count(jnp.where(is_affordable, count, 1).astype(np.int32), span)
    count, offset = total.astype(tau.dtype), (1 - is_shifted_exactly) * abs(centre * span)
    error = jnp.where(is_affordable, eps_of(tau) * (tau / 2 + 2 * count + offset / 2), np.inf)
    cause = jnp.where(is_affordable, ROUNDING, TOO_LONG).astype(np.int32)
    return (
        Grid(centre, span / count, total, error[None], cause),
        jnp.where(is_affordable, radius, 1 / span),
        seconds,
        products,
    )
