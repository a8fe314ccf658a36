"""Choose the method for some facts, by a small model of its cost. This sees no H and no state, and runs nothing.

Where the cost depends on what only the device will see, the plan holds two methods, and the device takes the cheaper.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..runtime import costs
from ..shifted.choice import cheapest_solver
from ..shifted.dense_lu import DenseLU
from ..shifted.iterative import Iterative
from ..shifted.resolvent import Reuse
from . import identity
from .adaptive import offers as adaptive
from .constant import chebyshev, dense, rational
from .constant.chebyshev import ChebyshevPlan
from .constant.either import Either
from .constant.rational import RationalPlan
from .constant.solves import Solves
from .facts import Facts, Look, Question, Unsuited
from .held import plan as held
from .plan import Offer, Plan
from .request import ADAPTIVE_METHODS

Offers = Callable[[Facts], Iterator[Offer]]

_NEGLIGIBLE_SECONDS = 2 * costs.COMPILATION_PER_CALL  # no method that compiles can take less
_FEW_OUTPUTS = 16
_RADIANS_PER_STEP = 10  # of the largest loss


def choose(facts: Facts) -> Offer:
    """The cheapest plan, or else the question of a method that may be cheaper once it has the answer."""
    offers: list[Offer] = []
    reasons = []
    for name, offers_of in _candidates(facts).items():
        try:
            offers.extend(offers_of(facts))
        except Unsuited as reason:
            reasons.append(f"With method {name!r}: {reason}")
        if facts.is_constant and any(offer.seconds <= _NEGLIGIBLE_SECONDS for offer in offers):
            break
    if not offers:
        raise ValueError("\n".join(reasons))
    best, *others = sorted(offers, key=lambda offer: offer.seconds)
    plans = [offer for offer in others if isinstance(offer, Plan)]
    return _with_reserve(facts, best, plans) if isinstance(best, RationalPlan) and plans else best


def _with_reserve(facts: Facts, steps: RationalPlan, others: list[Plan]) -> Plan:
    """For a state whose window turns out too wide. The others come by their seconds."""
    if facts.sees_all:
        return replace(steps, otherwise=others[0])
    # A caller's program gets two methods at most. Together these take between the seconds of the one and the other.
    series = next((plan for plan in others if isinstance(plan, ChebyshevPlan)), None)
    if series and others[0] is not series and others[0].seconds ** 2 <= steps.seconds * series.seconds:
        return others[0]
    return replace(steps, otherwise=series)


def _candidates(facts: Facts) -> dict[str, Offers]:
    """Those that plan quickly come first. Where too little is known to compare costs, only one is left."""
    method = facts.settings.method
    if not facts.columns or not facts.time_count or facts.span == 0:
        return {method: identity.offers}
    # The series and the approximant divide by the time, and that must not overflow.
    is_too_short = facts.span * facts.eps < 16 * float(np.finfo(facts.dtype).tiny) and method != "eigh"
    if method in ADAPTIVE_METHODS or is_too_short:
        return {method: adaptive.offers}
    if not facts.is_constant:
        return {method: held.offers if facts.is_held else adaptive.offers}
    if facts.is_general:
        return {"expm": dense.exponential_offers, method: _offers_for_a_loss}

    hermitian: dict[str, Offers] = {"eigh": dense.offers, "chebyshev": chebyshev.offers, "rational": rational.offers}
    if method != "auto":
        return {method: hermitian[method]}
    if facts.stops is None or (not facts.knows_H and facts.settings.spectrum is None):
        return {method: _offers_unseen}
    return hermitian if facts.knows_H and facts.has_product else {"rational": rational.offers}


def _offers_unseen(facts: Facts) -> Iterator[Offer]:
    """For a traced H or traced times: the series, and the one other method that may beat it."""
    if dense.is_tiny(facts):
        yield from dense.offers(facts)
    elif not facts.has_product or (facts.has_loss_by_type and not dense.is_small(facts)):
        yield from adaptive.offers(facts)
    else:
        for offer in chebyshev.offers(replace(facts, settings=replace(facts.settings, spectrum=None))):
            yield from _beside(offer, facts) if isinstance(offer, ChebyshevPlan) else [offer]


def _beside(series: ChebyshevPlan, facts: Facts) -> Iterator[Offer]:
    if dense.is_small(facts):
        others = dense.offers(facts)
    elif facts.structure is None:
        others = iter([Question(0, Look.SOLVES)])
    elif Solves.of(facts).solver is not Iterative:
        others = rational.offers(facts)
    else:  # iterative solves take more products than the series does, but that cannot take a loss
        others = iter([series]) if facts.cannot_lose else adaptive.offers(facts)
    for other in others:
        if isinstance(other, RationalPlan):  # with a mass, each product would be a solve too
            yield other if facts.has_mass else replace(other, otherwise=series)
        else:
            yield other if other is series or isinstance(other, Question) else Either(series, other)


def _offers_for_a_loss(facts: Facts) -> Iterator[Offer]:
    """Equal steps must then all be checked, so they beat adaptive ones only by giving many outputs within each."""
    for offer in adaptive.offers(facts):
        if isinstance(offer, Plan) and offer.method == "magnus" and _has_many_outputs_for_direct_solves(facts):
            yield from (_priced(steps, offer.seconds) for steps in rational.offers(facts))
        else:
            yield offer


def _priced(offer: Offer, seconds: float) -> Offer:
    return replace(offer, seconds=seconds) if isinstance(offer, RationalPlan) else offer


def _has_many_outputs_for_direct_solves(facts: Facts) -> bool:
    assert facts.drive is not None
    if not facts.is_stored or facts.is_dense or facts.has_mass or not facts.settings.hermitian or facts.is_reusable:
        return False
    solver = cheapest_solver(facts.drive.structure, Reuse.NEVER, facts.purpose.may_call_back)
    enough = _FEW_OUTPUTS + facts.drive.loss * facts.span / _RADIANS_PER_STEP
    return solver not in (Iterative, DenseLU) and facts.time_count >= enough
