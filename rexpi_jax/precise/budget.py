"""How many digits a problem needs, and the refusal of one that would take days."""

import math
from typing import Any

from .. import checks
from ..runtime import devices

USUAL_DIGITS = 50
MOST_DIGITS = 10**6


def checked_digits(digits: Any) -> int | None:
    return None if digits is None else checks.count("digits", digits, 1, MOST_DIGITS)


def digits_for(degree: int, error: Any, tol: Any, digits: int | None) -> int:
    """Return the digits that certify an error of this size to `tol`: those asked for, or else enough."""
    lost, sought = (float(-number.log()) / math.log(10) for number in (error, tol))
    needed = math.ceil(min(2 + lost + sought, 1e18))
    demand = f"the error is about 1e{-lost:.0f}, and certifying it to tol = {tol.str(1, radius=False)} needs"
    if needed > MOST_DIGITS:
        raise ValueError(f"Allow a larger error or tol: {demand} more than the limit of {MOST_DIGITS:,} digits.")
    if digits and digits < needed:
        raise ValueError(f"digits = {digits} is too few: {demand} digits = {needed} or more.")
    digits = digits or max(needed, USUAL_DIGITS)
    passes = 1 + math.log2(1 + sought)  # Newton's method doubles the digits
    _require_affordable("This problem", passes * 4e-6 * (degree + 4) ** 2 * (1 + degree / 1500), degree**2, digits)
    return digits


def digits_for_poles(degree: int, digits: int) -> int:
    """In powers of x the roots are ill-conditioned, by up to a digit for each degree."""
    digits = 2 * (digits + degree + 1)
    _require_affordable("Finding the poles", 6e-7 * degree**2.6, 10 * degree, digits)
    return digits


def _require_affordable(subject: str, seconds: float, numbers: int, digits: int) -> None:
    """For work that takes these seconds with few digits, and holds this many numbers at once."""
    seconds, memory = seconds * (1 + (digits / 300) ** 1.5), numbers * (200 + digits)
    remedy = "Take a lower degree or fewer digits, or use estimate_error, which solves nothing."
    if seconds > devices.LONGEST_SECONDS:
        raise ValueError(f"{subject} would take about {seconds / 86400:,.0f} days. {remedy}")
    if memory > devices.host_memory_limit():
        raise ValueError(f"{subject} would take about {memory / 1e9:,.0f} GB of memory. {remedy}")
