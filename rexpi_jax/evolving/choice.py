"""Choose the method for some facts, by a small model of its cost. This sees no H and no state, and runs nothing."""

import math
from collections.abc import Callable, Iterator

from ..runtime import costs
from . import identity, slices
from .adaptive import offers as adaptive
from .constant import chebyshev, dense, rational
from .facts import Facts, Question, Unsuited
from .plan import Offer, Plan
from .request import ADAPTIVE_METHODS

Offers = Callable[[Facts], Iterator[Offer]]

_NEGLIGIBLE_SECONDS = 2 * costs.COMPILATION_PER_CALL  # no method that compiles can take less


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
    best = min(offers, key=lambda offer: offer.seconds)
    if not isinstance(best, Question):
        return best
    return best._replace(budget=min((offer.seconds for offer in offers if isinstance(offer, Plan)), default=math.inf))


def _candidates(facts: Facts) -> dict[str, Offers]:
    """Those that plan quickly come first. Where too little is known to compare costs, only one is left."""
    method = facts.settings.method
    if not facts.columns or not facts.time_count or facts.span == 0:
        return {method: identity.offers}
    if method in ADAPTIVE_METHODS:
        return {method: adaptive.offers}
    if not facts.is_constant:
        return {method: slices.offers if facts.is_held else adaptive.offers}
    if facts.is_general:
        return {"expm": dense.exponential_offers, method: _step_offers}

    hermitian: dict[str, Offers] = {"eigh": dense.offers, "chebyshev": chebyshev.offers, "rational": rational.offers}
    if method != "auto":
        return {method: hermitian[method]}
    if facts.stops is None or (not facts.knows_H and facts.settings.spectrum is None):
        return {"eigh": dense.offers} if dense.is_small(facts) else {method: _step_offers}
    return hermitian if facts.knows_H and facts.has_product else {"rational": rational.offers}


def _step_offers(facts: Facts) -> Iterator[Offer]:
    """For a constant H whose energies are not known. Where solves win, equal steps mostly beat adaptive ones."""
    for offer in adaptive.offers(facts):
        if isinstance(offer, Question) or offer.method != "magnus" or not rational.beats_adaptive_steps(facts):
            yield offer
        else:
            yield from rational.unseen_offers(facts, offer.seconds)
