"""Refuse work that would take most of the memory or days, or whose rounding would miss `tol`."""

from typing import Any

from ..runtime.arrays import eps_of
from ..runtime.devices import LONGEST_SECONDS, device_of, memory_limit
from .request import Purpose, Request


def require_memory(request: Request, extra: float = 0) -> None:
    """`extra` is the bytes that a method needs beside the states."""
    needed, limit = extra + 2 * request.output_bytes + 32 * request.state_bytes, memory_limit(device_of(request.v))
    if needed > limit:
        raise ValueError(
            f"It would need {needed / 1e9:.3g} GB, above the limit of {limit / 1e9:.3g} GB on the "
            f"{request.machine.name}'s memory. Ask for fewer times or columns at once, keep less with observe, or "
            "use a smaller or sparser H."
        )


def phase_rounding(request: Request, radians: Any) -> Any:
    """Return the error of phases that reach this far from their mean, from the rounding of the energies."""
    return eps_of(request.real) * (32 + radians)


def require_feasible(request: Request, seconds: Any, radians: Any) -> None:
    """Raise if a concrete call or `evolution` would miss tol by rounding, or take days. Elsewhere the status tells."""
    if request.purpose not in (Purpose.CALL, Purpose.PLANNING):
        return
    if (tol := request.tol) < (floor := phase_rounding(request, radians)):
        raise ValueError(
            f"tol = {tol:.3g} is out of reach: over this time and spectrum, rounding in {request.real} leaves "
            f"about {floor:.2g}. Allow a larger tol, or take a shorter time."
        )
    if seconds > LONGEST_SECONDS:
        raise ValueError(
            f"It would take about {seconds / 86400:,.0f} days on a {request.machine.name}. Take a shorter time "
            "or a coarser grid, or evolve piece by piece with t0."
        )
