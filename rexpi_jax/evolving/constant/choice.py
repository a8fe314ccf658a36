"""The methods for a constant H, and the rules by which "auto" takes one once it has measured the spectrum."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...operators.abstract import AbstractOperator
from ...operators.dense import Dense
from ...operators.sums import require_products
from ...runtime import costs
from ...runtime.loops import surely
from ...runtime.tracing import is_traced
from ...shifted.banded_lu import BandedLU
from ...shifted.iterative import Iterative
from ..adaptive.method import adaptive_method
from ..limits import phase_rounding
from ..method import Candidate, Method, Outcome, Run, either
from ..request import ADAPTIVE_METHODS, Request
from . import dense
from .chebyshev import series_for
from .rational import rational_run, solves_of

_TINY, _TINY_IF_CONCRETE = 32, 100  # rows, up to which no other method is worth compiling
_SMALL, _SMALL_IF_CONCRETE = 512, 4096  # rows, up to which a sparse H may be made dense
_FEWEST_PRODUCTS = 500  # that take as long as the fewest solves of rational steps


def is_small(H: AbstractOperator) -> bool:
    """Return whether H is dense, or small enough for "auto" to make it dense under a trace."""
    return isinstance(H, Dense) or H.size <= _SMALL


@dataclass(frozen=True)
class Constant(Method):
    name: str  # which may be "auto"

    def run(self, request: Request) -> Outcome:
        return self._prepared(request).outcome()

    def planned_on(self, request: Request) -> tuple[Method, dict[str, object]]:
        name, _, details = self._prepared(request)
        return adaptive_method(request) if name in ADAPTIVE_METHODS else Constant(name), details

    def _prepared(self, request: Request) -> Run:
        match self.name:
            case "auto":
                return _automatic(request)
            case "rational":
                return rational_run(request)
            case "chebyshev":
                return series_for(request).run()
        require_products([request.constant])
        return (dense.by_eigh if self.name == "eigh" else dense.by_expm)(request, dense.standard_form(request))


def _automatic(request: Request) -> Run:
    """Choose the method for "auto". A traced H or time compiles the Chebyshev series and at most one other."""
    H, is_concrete = request.constant, request.timeline.is_known and not is_traced(request.constant)

    def by_dense() -> Run:
        form = dense.standard_form(request)
        by_eigh, by_expm = (partial(way, request, form) for way in (dense.by_eigh, dense.by_expm))
        # The rounding goes with the whole spectrum, where that of rational steps goes with the state's energies.
        if is_concrete and phase_rounding(request, 4 * form.radius * request.timeline.span) > request.tol:
            return _without_eigh(request, _series_unless_mass(request))
        if not is_concrete and H.size <= _TINY:  # `expm` needs no library, and suits a batch
            return by_expm()
        return either(form.skew > form.rounding, by_expm, by_eigh, request) if request.may_lose else by_eigh()

    if H.size <= (_TINY_IF_CONCRETE if is_concrete else _TINY):
        return by_dense()
    eigh = Candidate(np.float64(dense.seconds_of_eigh(request)), by_dense)
    if not is_concrete and is_small(H.without_mass):
        series = series_for(request)
        return either(series.seconds >= eigh.seconds, by_dense, series.run, request)
    fallback = _series_unless_mass(request)
    fits = is_concrete and (is_small(H.without_mass) or H.size <= _SMALL_IF_CONCRETE)
    return _without_eigh(request, eigh if fits and (fallback is None or eigh.seconds < fallback.seconds) else fallback)


def _series_unless_mass(request: Request) -> Candidate | None:
    """Return the Chebyshev candidate, or None for a mass with banded solves, where each product would be a solve."""
    return None if request.mass is not None and solves_of(request).solver is BandedLU else series_for(request)


def _without_eigh(request: Request, fallback: Candidate | None) -> Run:
    """Choose rational steps, or the fallback if it is cheaper or solves are iterative, or adaptive steps for a loss."""
    if fallback is None:
        return rational_run(request)
    fewest = costs.COMPILATION + _FEWEST_PRODUCTS * request.constant.without_mass.product_seconds(request.machine, 1)
    if surely(fallback.seconds < fewest):
        return fallback.run()
    if solves_of(request).solver is not Iterative:
        return rational_run(request, fallback)
    if not request.may_lose:  # iterative solves take more products than the series does, but that cannot take a loss
        return fallback.run()
    steps = adaptive_method(request)
    return either(
        fallback.seconds == np.inf, lambda: Run(steps.name, partial(steps.run, request)), fallback.run, request
    )
