"""A run's own account of how it went, and the sentence for each way to fail."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..propagation.applying import SOLVE_FAILURE
from ..runtime.tracing import is_traced

_OUTGROWN = (
    "If rounding has outgrown the state, as that in slower modes can in imaginary time, take a shorter time. "
    "If a trace hides that the time is imaginary, pass hermitian=False."
)
MOVED_JUMP_ADVICE = (
    "A derivative moves a jump of H(t), but its jumps cannot be located. Write it as a comparison of a * t + b, as in "
    "jnp.where(t < end, 1, 0). Or compute the times of its jumps from the parameters, and pass each once in breaks."
)


class RunStatus(IntEnum):
    """The values of `Result.status`. Each cause of failure has its own remedy.

    Examples:
        >>> result = rx.evolve(np.array([[0, 1], [1, 0]]), [1, 0], 1.0, full_output=True)
        >>> rx.RunStatus(int(result.status)).name
        'SUCCESS'
    """

    SUCCESS = 0
    """The estimated error is within `tol`."""
    ROUNDING = 1
    """Rounding does not allow `tol`. Allow a larger one. A run that ended keeps its values up to an error of 1e-3."""
    TOO_MANY_STEPS = 2
    """The steps exceed `max_steps`, or the room for them under differentiation. Raise `max_steps`."""
    TOO_LONG = 3
    """The steps are so short that the run would take days. Take a shorter time, or check H."""
    NOT_FINITE = 4
    """H, v or a time is NaN or infinite."""
    SOLVE_FAILED = 5
    """A shifted solve did not converge, or gave a wrong result. Pass `Direct(matrix)`, or check your own solve."""
    OVERFLOW = 6
    """The state grows beyond the range of the dtype. Take a shorter time."""
    NOT_HERMITIAN = 7
    """The norm grows, or the method takes only a Hermitian H. Pass `hermitian=False`, and leave `method` out."""
    STALLED = 8
    """A step would have to be shorter than the rounding of t, as at a singularity of H(t)."""
    UNRESOLVED_PULSES = 9
    """H(t) has a train of pulses that are too narrow to find them all. List their ends in `breaks`."""
    OUTSIDE_SPECTRUM = 10
    """H has energies beyond the bounds that were measured for a Chebyshev series. Take another `method`."""
    MOVED_JUMP = 11
    """A derivative moves a jump of H(t) whose time is not known. Compare a·t + b, or pass its time in `breaks`."""


# As plain numbers, which JAX does not promote to int64 as it would the members.
(
    SUCCESS,
    ROUNDING,
    TOO_MANY_STEPS,
    TOO_LONG,
    NOT_FINITE,
    SOLVE_FAILED,
    OVERFLOW,
    NOT_HERMITIAN,
    STALLED,
    UNRESOLVED_PULSES,
    OUTSIDE_SPECTRUM,
    MOVED_JUMP,
) = map(int, RunStatus)


class Asked(NamedTuple):
    """The arguments that a message names."""

    tol: float
    max_steps: int | None
    dtype: np.dtype


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result:
    """What `evolve` and a plan return with `full_output=True`. It is a pytree, so under `vmap` each member has its own.

    Attributes:
        values: What the call returns otherwise. Its floating-point parts are NaN unless the run succeeded, or ended
            with the status `ROUNDING` and an error of at most 1e-3.
        status: An integer, one of `RunStatus`.
        success: Whether the estimated error is within `tol`.
        error: That estimate, relative as `tol` is, for the worst column and time. It is infinite if the run stopped.
        steps: How many were taken. It is 0 for a method that takes none.

    Examples:
        >>> X = np.array([[0, 1], [1, 0]])
        >>> def run(rate):
        ...     H = rx.Driven(X, (X, lambda t: jnp.sin(rate * t)))
        ...     return rx.evolve(H, [1, 0], 1.0, max_steps=50, full_output=True)
        >>> [rx.RunStatus(status).name for status in jax.vmap(run)(np.array([1.0, 900.0])).status.tolist()]
        ['SUCCESS', 'TOO_MANY_STEPS']
    """

    values: Any
    status: Array
    success: Array
    error: Array
    steps: Array
    _stopped_at: Array = field(repr=False)  # the time, which is infinite if the run went to its end
    _asked: Asked = field(repr=False, metadata={"static": True})

    @property
    def message(self) -> str:
        """For one concrete run, the sentence that a call without `full_output` would raise or warn with.

        For a member of a batch, write `jax.tree.map(lambda leaf: leaf[i], result).message`.
        """
        if is_traced(self.status) or np.ndim(self.status):
            raise TypeError(
                "Only one concrete run has a message. Read status under a trace, and for a member of a batch, write "
                "jax.tree.map(lambda leaf: leaf[i], result).message."
            )
        return _sentence(RunStatus(int(self.status)), float(self.error), float(self._stopped_at), self._asked)


_OUT_OF_REACH = "tol = {tol:.3g} is out of reach. The run got as far as t = {t:.9g}, where "
_ABOVE_TOL = "may reach {capped:.1e}, above tol = {tol:.1e}"
_MESSAGES = {
    RunStatus.SUCCESS: "The estimated error is {error:.1e}, within tol = {tol:.1e}.",
    RunStatus.ROUNDING: _OUT_OF_REACH
    + "rounding in {dtype} has used it up. Allow a larger tol, or check H there. "
    + _OUTGROWN,
    RunStatus.TOO_MANY_STEPS: "The run got as far as t = {t:.9g} in max_steps = {max_steps} steps. "
    "Raise max_steps, or allow a larger tol.",
    RunStatus.TOO_LONG: _OUT_OF_REACH + "the steps are so short that the rest would take days, or a billion of them. "
    "Allow a larger tol, take a shorter time, or check H there.",
    RunStatus.NOT_FINITE: "H, v and the times must be finite, but one of them gave NaN or infinity{at_t}. If only a "
    "derivative fails, that of an amplitude may overflow in its tail, as for 1 / cosh(x) or 1 / (1 + exp(x)). Write "
    "those with jnp.logaddexp or jax.nn.sigmoid.",
    RunStatus.SOLVE_FAILED: SOLVE_FAILURE + " The run got as far as t = {t:.9g}.",
    RunStatus.OVERFLOW: "The state overflows in {dtype}{at_t}. Take a shorter time, or check H for gain.",
    RunStatus.NOT_HERMITIAN: "H must be Hermitian or dissipative, but the norm grows{at_t}. "
    "If that is meant, pass hermitian=False.",
    RunStatus.STALLED: _OUT_OF_REACH + "steps would have to be shorter than the rounding of t. Allow a larger tol, "
    "check H there, or move the origin of time closer to the run. If a derivative moves a singular end of a pulse, "
    "rescale time: evolve T H(T s) from s = 0 to 1.",
    RunStatus.UNRESOLVED_PULSES: "H(t) has a train of pulses that are too narrow to find them all, so the run stays at "
    "t = {t:.9g}. List their ends in breaks, or evolve piece by piece with t0.",
    RunStatus.OUTSIDE_SPECTRUM: "H has energies beyond the bounds of the Chebyshev series, and the error "
    + _ABOVE_TOL
    + ". Take method='explicit' or method='rational'.",
    RunStatus.MOVED_JUMP: MOVED_JUMP_ADVICE,
}
_IF_ENDED = {  # in place of those, for a run that went to its end
    RunStatus.ROUNDING: f"The error {_ABOVE_TOL}. Most likely rounding in a very stiff H, in a large offset, or in "
    f"times far from 0 does not allow less. Allow a larger tol. {_OUTGROWN}",
    RunStatus.SOLVE_FAILED: SOLVE_FAILURE,
    RunStatus.NOT_HERMITIAN: "H is not Hermitian, so its norm grows or the method does not suit it, and the error "
    f"{_ABOVE_TOL}. For a loss, leave method out. For any square H, pass hermitian=False too.",
}
_NO_ROOM = (
    "A derivative needs room for its steps, and they ran out at t = {t:.9g}. Pass a max_steps above "
    "the steps that the run takes without a derivative, or allow a larger tol."
)


def _sentence(status: RunStatus, error: float, t: float, asked: Asked) -> str:
    has_ended = not math.isfinite(t)
    text = (_MESSAGES | _IF_ENDED if has_ended else _MESSAGES)[status]
    if status is RunStatus.TOO_MANY_STEPS and asked.max_steps is None:
        text = _NO_ROOM
    if status is RunStatus.ROUNDING and has_ended and asked.dtype == np.float32:
        text += " Or take float64, since float32 also rounds H and the times of jumps."
    at_t = "" if has_ended else f" at t = {t:.6g}"
    return text.format(error=error, capped=min(error, 2), t=t, at_t=at_t, **asked._asdict())
