"""Plan for H as a dense matrix: by `eigh` if it is Hermitian, and otherwise by `expm`. The times may be traced."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import jax

from ...runtime import costs
from ...runtime.tracing import is_placed, is_traced, is_tracing
from ..facts import Facts, Look, Question, Unsuited
from ..observers import States
from ..plan import Offer, Outcome, Plan
from ..request import Request
from . import expm
from .dense_runs import Way, on_device, on_host

_ROUNDING = 4  # of an eigenvalue, in eps times the radius of the spectrum
_LARGEST_UNASKED = 512  # "auto" makes a traced H dense only up to this size
_LARGEST_EXPONENTIAL = 1024
_SMALL = 32  # a traced H up to this size takes `expm`, which needs no library and suits a batch
_EIGH_KERNELS_PER_ROW = 7
_USUAL_SQUARINGS = 12  # where the norm or the times are traced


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
            return on_device(H, v, timeline, request.observer, self.way, request.settings.hermitian, request.precision)
        return on_host(H, v, timeline, request.observer, self.way, request.settings, request.precision)
