"""Find the steps of Chebyshev's series, from bounds on the whole spectrum."""

from functools import partial
from typing import Any

import numpy as np

from ...operators.abstract import AbstractOperator, Matrix
from ...operators.dense import Dense
from ...operators.spectrum import LANCZOS_STEPS, gershgorin_bounds, lanczos_bounds, probe_for, seems_hermitian
from ...operators.sums import require_products
from ...propagation.phases import offset_rounding
from ...runtime import costs
from ...runtime.arrays import eps_of, or_one, xp
from ...runtime.devices import LONGEST_SECONDS
from ...runtime.loops import surely, when_any
from ...runtime.meshes import eagerly
from ...runtime.programs import shared_capacity
from ...runtime.progress import Pacing
from ...runtime.tracing import AnyArray, Scalar, detached
from ..limits import phase_rounding, require_feasible
from ..method import MOST_STEPS, Candidate, Run
from ..request import Request
from ..result import ROUNDING, TOO_LONG
from .equal_steps import EqualSteps, Grid, centred, outcome_of, shared_count
from .series import Series, capacity, terms_for

_FEW_ENTRIES = 8  # in a row, up to which Gershgorin's bounds are nearly tight
_SPARE_WIDTH = 1.25  # of a step, for more outputs than its share
_RADIANS_PER_OUTPUT = 40  # from here on, each output may as well have steps of its own


def series_for(request: Request) -> Candidate:
    require_products([request.constant])
    H, machine, count = request.constant_for_products, request.machine, request.timeline.times.size
    probe, span = probe_for(request.block), request.span
    low, high = _measured(request.constant, H, probe, span)
    radians = (high / 2 - low / 2) * span

    # The width depends only on H and roughly on the number of times, so other times seldom compile again.
    width: int | None = min(shared_capacity(count, 1), 32 if isinstance(H, Dense) else 8)
    if count == 1 or surely(radians > _RADIANS_PER_OUTPUT * count):
        width = None if request.has_one_known_time else 1
    term = request.product_seconds + machine.seconds(
        costs.ENTRY * request.v.size * (width or 0), waits=0.5 / machine.unroll
    )
    with np.errstate(all="ignore"):
        grid, radius, products = _covering(H, low, high, span, width, count, LONGEST_SECONDS / term)
    is_hermitian = seems_hermitian(H.without_mass, probe) if request.is_unchecked else np.True_

    def run() -> Run:
        require_feasible(request, products * term, radians)
        steps = EqualSteps.of(Series(H, radius, is_hermitian, width), grid, request)
        pacing = Pacing(request.settings.progress, term * capacity(width)[0])
        return Run("chebyshev", partial(outcome_of, steps, pacing), {"spectrum": (low, high), "products": products})

    suits = is_hermitian & ~(phase_rounding(request, radians) > request.tol)
    return Candidate(xp.where(suits, products * term, np.inf), run)


def _measured(H: AbstractOperator, for_products: AbstractOperator, v: AnyArray, span: Any) -> tuple[Any, Any]:
    """Return Gershgorin's bounds, or Lanczos's if those may repay their products."""
    loose = gershgorin_bounds(H, span.dtype)
    is_long: Any = ~((loose[1] / 2 - loose[0] / 2) * span <= 3 * LANCZOS_STEPS)
    if surely(~is_long) or (isinstance(H, Matrix) and _has_short_rows(H)):
        return loose
    if surely(is_long):
        return eagerly(lanczos_bounds, for_products, v, *loose)
    return when_any(is_long, lambda loose: lanczos_bounds(for_products, v, *loose), loose)


def _has_short_rows(H: Matrix) -> bool:
    """Return whether Gershgorin's bounds are nearly tight: rows have few entries, and no disc is far above the mean."""
    radii = H.discs()[1]
    return H.product_entries(1) <= _FEW_ENTRIES * H.size and not surely(radii.max() > _FEW_ENTRIES * radii.mean())


def _covering(
    H: AbstractOperator, low: Scalar, high: Scalar, span: Scalar, width: int | None, outputs: int, most_products: float
) -> tuple[Grid, AnyArray, AnyArray]:
    """Return the steps for these bounds, their radius and their count of products."""
    centre, radius = centred(*detached((low, high)))
    # A derivative needs a step of some length, and a spectrum of some width.
    radius = xp.where(radius == 0, 1 / or_one(span), radius)
    span = xp.where(span == 0, 1 / radius, span)
    tau = xp.where(xp.isnan(radius * span), 0, radius * span)
    fewest = _SPARE_WIDTH * outputs / width if width and outputs > width else 1
    count = xp.ceil(xp.maximum(tau / capacity(width)[1], fewest))
    products = xp.where(tau < np.inf, count * terms_for(tau / count), np.inf)
    is_affordable = (products <= most_products) & (count <= MOST_STEPS)
    total = shared_count(xp.where(is_affordable, count, 1).astype(np.int32), span)
    rounding = eps_of(tau) * (tau / 2 + 2 * total.astype(tau.dtype)) + offset_rounding(H, centre, span, tau.dtype)
    error, cause = xp.where(is_affordable, rounding, np.inf), xp.where(is_affordable, ROUNDING, TOO_LONG)
    grid = Grid(centre, span / total.astype(tau.dtype), total, error[None], cause.astype(np.int32))
    return grid, xp.where(is_affordable, radius, 1 / span), products
