"""What a solve returns."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from .. import checks
from ..rational.approximant import Approximant
from ..runtime.batches import Batched
from ..runtime.tracing import is_known, is_tracer
from .status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution(Batched):
    """Best approximants with their certificates: `lower_bound` ≤ best possible error ≤ `error`.

    It is an immutable pytree. A batch has a `shape`, and `solution[i]` picks from it.

    Attributes:
        degree: The degree n.
        omega: The frequency ω.
        approximant: The answer r.
        error: The approximant's maximum error on [-1, 1].
        lower_bound: No approximant of this degree does better. It is 0 when nothing is known.
        delta: The error in uniformity, 1 - lower_bound / error.
        steps: The passes taken.
        nodes: The 2n + 1 ascending points at which r is exact, then NaN where a batch mixes degrees.
        extrema: The 2n + 2 ascending points at which the error peaks, padded alike.
        status: A `Status`, as an integer.

    Examples:
        >>> solution = rx.solve(8, 13.99)
        >>> print(solution.lower_bound <= solution.error, solution.nodes.shape)
        True (17,)
    """

    degree: Array
    omega: Array
    approximant: Approximant
    error: Array
    lower_bound: Array
    delta: Array
    steps: Array
    nodes: Array
    extrema: Array
    status: Array

    @property
    def success(self) -> Array:
        """Whether the status is CONVERGED or ROUNDOFF."""
        return self.status <= int(Status.ROUNDOFF)

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or not is_known(self):
            return f"Solution(error={self.error!r})"
        if self.shape:
            return f"Solution(batch of shape {self.shape}: {tally(self.status) or 'empty'})"
        return (
            f"Solution(degree={int(self.degree)}, omega={float(self.omega):.10g}, error={float(self.error):.6e}, "
            f"delta={float(self.delta):.1e}, steps={int(self.steps)}, status={Status(int(self.status)).name})"
        )


def tally(status: Any) -> str:
    """How many problems have each status, in words."""
    counts = np.bincount(np.ravel(status), minlength=len(Status))
    return ", ".join(f"{counts[kind]:,} {kind.name}" for kind in Status if counts[kind])


def _advice(failure: Status, degree: int, omega: float) -> str:
    if failure == Status.TRIVIAL:
        needed = max(degree + 1, math.floor(abs(omega) / math.pi))
        return (
            "|omega| >= (degree + 1) pi, so the best is r = 1 with error 2. "
            f"This omega needs degree {needed:.6g} or more."
        )
    return (
        "the result is the best iterate, and is not certified to tol. "
        "Raise max_steps or tol, or move omega away from (degree + 1) pi."
    )


def warn_of_failures(degree: Any, omega: Any, status: Any) -> None:
    """Outside a trace, one warning at the user's call that says what failed and what to do about it."""
    if is_tracer(omega) or not is_known(status):
        return
    status = np.asarray(status)
    if (status.max(initial=0) if status.ndim else status.item()) <= Status.ROUNDOFF.value or is_tracer(degree):
        return
    sentences = []
    for failure in (Status.TRIVIAL, Status.MAX_STEPS):
        if (failed := np.flatnonzero(status == failure)).size:
            n, w = int(np.ravel(degree)[failed[0]]), float(np.ravel(omega)[failed[0]])
            share = f" in {failed.size} of {status.size} problems, first" if status.ndim else ""
            sentences.append(f"{failure.name}{share} at degree {n}, omega {w:.10g}: {_advice(failure, n, w)}")
    if sentences:
        checks.warn(" ".join(sentences))
