"""How a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """The values of `Solution.status`. The first two count as success.

    Examples:
        >>> rx.Status(int(rx.solve(8, 1.0).status)).name
        'ROUNDOFF'
    """

    CONVERGED = 0
    """δ ≤ tol, the signs alternate and the error is below 2."""
    ROUNDOFF = 1
    """As good as the dtype allows: `error - lower_bound` is rounding noise."""
    TRIVIAL = 2
    """|ω| ≥ (n + 1) π, where nothing beats r ≡ 1 with error 2."""
    MAX_STEPS = 3
    """Out of passes. The result is the best iterate, with its true error."""
    INVALID = 4
    """A traced input was bad. The results are NaN."""
