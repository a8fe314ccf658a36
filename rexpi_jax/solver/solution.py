"""What a solve returns."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from .. import checks
from ..batches import Batched
from ..rational.approximant import Approximant
from .status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution(Batched):
    """Best approximants with their certificates: `lower_bound` ≤ best possible error ≤ `error`.

    Attributes:
        degree, omega, approximant: The problem and its answer.
        error: The approximant's maximum error on [-1, 1].
        lower_bound: No approximant of this degree does better. It is 0 when nothing is known.
        delta: The error in uniformity, 1 - lower_bound / error.
        steps: The passes taken.
        nodes, extrema: 2n + 1 and 2n + 2 ascending points, then NaN where a batch mixes degrees.
        status: A `Status`, as an integer.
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
        if not isinstance(self.status, Array | np.ndarray) or checks.is_traced(self):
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


def failure_message(degree: np.ndarray, omega: np.ndarray, status: np.ndarray) -> str:
    """What went wrong with concrete problems, and what to do about it. Empty if nothing did."""
    sentences = []
    for failure in (Status.TRIVIAL, Status.MAX_STEPS):
        failed = np.flatnonzero(status == failure)
        if not failed.size:
            continue
        n, w = int(degree.flat[failed[0]]), float(omega.flat[failed[0]])
        share = (
            f"{failed.size} of {status.size} problems are {failure.name}, first "
            if status.ndim
            else f"{failure.name} at "
        )
        if failure == Status.TRIVIAL:
            needed = max(n + 1, math.floor(abs(w) / math.pi))
            advice = f"|omega| >= (degree + 1) pi, so the best is r = 1 with error 2. This omega needs degree {needed:.6g} or more."
        else:
            advice = "the result is the best iterate, not certified to tol. Raise max_steps or tol, or move omega away from (degree + 1) pi."
        sentences.append(f"{share}degree {n}, omega {w:.10g}: {advice}")
    return " ".join(sentences)


def warn_of_failures(degree: Any, omega: Any, status: Any) -> None:
    """One warning at the user's call, outside a trace."""
    if not checks.is_traced(degree, omega, status) and np.asarray(status).max(initial=0) > Status.ROUNDOFF:
        if message := failure_message(np.asarray(degree), np.asarray(omega), np.asarray(status)):
            checks.warn(message, depth=2)
