"""Why a run may end early, and what the user can do about it."""

from enum import IntEnum


class Failure(IntEnum):
    NONE = 0
    NOT_FINITE = 1
    GROWS = 2
    STALLED = 3
    ROUNDING = 4
    TOO_LONG = 5
    NO_ROOM = 6
    UNRESOLVED = 7
    REGROWN = 8  # the loop then starts again


def explained(failure: Failure, t: float, tol: float, max_steps: int | None, dtype: object) -> ValueError:
    """For a run that got as far as t."""
    out_of_reach = f"tol = {tol:.3g} is out of reach. The run got as far as t = {t:.9g}, where"
    messages = {
        Failure.NOT_FINITE: f"H(t) must be finite and keep one structure, but a step gave NaN or infinity at "
        f"t = {t:.6g}. If H is in order there, a shifted solve failed or the state overflowed.",
        Failure.GROWS: f"H must be Hermitian or dissipative, but the norm grows at t = {t:.6g}. "
        "If that is meant, pass hermitian=False.",
        Failure.STALLED: f"{out_of_reach} steps would have to be shorter than the rounding of t. "
        "Allow a larger tol, or check H there.",
        Failure.ROUNDING: f"{out_of_reach} rounding in {dtype} has used it up. Allow a larger tol, or check H there.",
        Failure.TOO_LONG: f"{out_of_reach} the steps are so short that the rest would take days, or a billion of them. "
        "Allow a larger tol, take a shorter time, or check H there.",
        Failure.NO_ROOM: f"The run got as far as t = {t:.9g} in max_steps = {max_steps} steps. "
        "Raise max_steps, or allow a larger tol.",
        Failure.UNRESOLVED: f"H(t) has a train of pulses that are too narrow to find them all, so the run stays at "
        f"t = {t:.9g}. List their ends in breaks, or evolve piece by piece with t0.",
    }
    return ValueError(messages[failure])
