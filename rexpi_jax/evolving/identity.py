"""The method for a run in which no time passes, or there is no state."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from .facts import Facts
from .plan import Chosen, Outcome, Plan
from .request import ADAPTIVE_METHODS, Request
from .result import RunStatus


def offers(facts: Facts) -> Iterator[Plan]:
    """A plan bears the name of a method that takes such an H."""
    must_adapt = not facts.is_constant or facts.is_general or facts.settings.method in ADAPTIVE_METHODS
    yield _Identity("magnus" if must_adapt else "chebyshev")


@dataclass(frozen=True, eq=False)
class _Identity(Plan):
    method: Chosen
    seconds = 0.0

    def run(self, request: Request) -> Outcome:
        v, (start, times, _) = jnp.asarray(request.block), request.timeline
        observed = request.observer(jnp.asarray(start, request.settings.dtype), v)
        outputs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (times.size, *leaf.shape)), observed)
        return Outcome(outputs, np.zeros(v.shape[1]), int(RunStatus.ROUNDING))
