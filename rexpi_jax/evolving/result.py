"""A run's own account of how it went, and the sentence for each way to fail."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..propagation.applying import SOLVE_FAILURE
from ..runtime.tracing import is_traced, static

_OUTGROWN = (
    "If rounding has outgrown the state, as that in slower modes can in imaginary time, take a shorter time. "
    "If a trace hides that the time is imaginary, pass hermitian=False."
)
MOVED_JUMP = (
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
    """H has energies beyond those that a Chebyshev series was made for. Plan again, or widen `spectrum`."""
    MOVED_JUMP = 11
    """A derivative moves a jump of H(t) whose time is not known. Compare a·t + b, or pass its time in `breaks`."""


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
    _stopped_at: Array  # the time, which is infinite if the run went to its end
    _asked: Asked = static()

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

    def __repr__(self) -> str:
        shown = ("values", "status", "success", "error", "steps")
        return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def _sentence(status: RunStatus, error: float, t: float, asked: Asked) -> str:
    tol, max_steps, dtype = asked
    has_ended = not math.isfinite(t)
    at_t = "" if has_ended else f" at t = {t:.6g}"
    out_of_reach = f"tol = {tol:.3g} is out of reach. The run got as far as t = {t:.9g}, where"
    above_tol = f"may reach {min(error, 2):.1e}, above tol = {tol:.1e}"
    match status:
        case RunStatus.SUCCESS:
            return f"The estimated error is {error:.1e}, within tol = {tol:.1e}."
        case RunStatus.ROUNDING if has_ended:
            return (
                f"The error {above_tol}. Most likely rounding in a very stiff H, in a large offset, or in times "
                f"far from 0 does not allow less. Allow a larger tol. {_OUTGROWN}"
                + " Or take float64, since float32 also rounds H and the times of jumps."
                * (dtype == np.float32)
            )
        case RunStatus.ROUNDING:
            return (
                f"{out_of_reach} rounding in {dtype} has used it up. Allow a larger tol, or check H there. {_OUTGROWN}"
            )
        case RunStatus.TOO_MANY_STEPS if max_steps is None:
            return (
                f"A derivative needs room for its steps, and they ran out at t = {t:.9g}. Pass a max_steps above "
                "the steps that the run takes without a derivative, or allow a larger tol."
            )
        case RunStatus.TOO_MANY_STEPS:
            return (
                f"The run got as far as t = {t:.9g} in max_steps = {max_steps} steps. "
                "Raise max_steps, or allow a larger tol."
            )
        case RunStatus.TOO_LONG:
            return (
                f"{out_of_reach} the steps are so short that the rest would take days, or a billion of them. "
                "Allow a larger tol, take a shorter time, or check H there."
            )
        case RunStatus.NOT_FINITE:
            return (
                f"H, v and the times must be finite, but one of them gave NaN or infinity{at_t}. If only a derivative "
                "fails, that of an amplitude may overflow in its tail, as for 1 / cosh(x) or 1 / (1 + exp(x)). Write "
                "those with jnp.logaddexp or jax.nn.sigmoid."
            )
        case RunStatus.SOLVE_FAILED:
            return SOLVE_FAILURE + ("" if has_ended else f" The run got as far as t = {t:.9g}.")
        case RunStatus.OVERFLOW:
            return f"The state overflows in {dtype}{at_t}. Take a shorter time, or check H for gain."
        case RunStatus.NOT_HERMITIAN if has_ended:
            return (
                f"H is not Hermitian, so its norm grows or the method does not suit it, and the error {above_tol}. "
                "For a loss, leave method out. For any square H, pass hermitian=False too."
            )
        case RunStatus.NOT_HERMITIAN:
            return (
                f"H must be Hermitian or dissipative, but the norm grows{at_t}. If that is meant, pass hermitian=False."
            )
        case RunStatus.STALLED:
            return (
                f"{out_of_reach} steps would have to be shorter than the rounding of t. "
                "Allow a larger tol, check H there, or move the origin of time closer to the run. If a derivative "
                "moves a singular end of a pulse, rescale time: evolve T H(T s) from s = 0 to 1."
            )
        case RunStatus.UNRESOLVED_PULSES:
            return (
                f"H(t) has a train of pulses that are too narrow to find them all, so the run stays at t = {t:.9g}. "
                "List their ends in breaks, or evolve piece by piece with t0."
            )
        case RunStatus.MOVED_JUMP:
            return MOVED_JUMP
        case RunStatus.OUTSIDE_SPECTRUM:
            return (
                f"The spectrum of the Chebyshev series does not suit this H and v: the error {above_tol}. "
                "Plan again on these or on some that are harder, or widen spectrum."
            )
