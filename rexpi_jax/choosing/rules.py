"""The rules that all searches share. They take the numbers of NumPy or of JAX."""

from typing import Any, NamedTuple

from ..runtime.arrays import xp

LOWER_THE_DEGREE = "Allow a larger error, or take shorter steps."
SOLVE_TOL = 1 / 8  # of a search's `tol`, so that a solve's own gap hardly blurs the band that it aims at


def half_band(error: Any, tol: Any, noise: Any = 0) -> Any:
    """Half the width of the band of errors just under a target, in which a search may end. It aims at the middle."""
    return xp.maximum(tol / 2 * xp.minimum(error, 2 - error), noise / 16)


class Walk(NamedTuple):
    """A search for the least whole number that attains an error: a degree, or a count of steps."""

    tried: Any  # the number of the next solve
    too_low: Any  # the highest that is known to miss the error
    enough: Any  # and the lowest that attains it. Until one does, this is one more than is allowed.

    @classmethod
    def between(cls, least: int, most: Any, guess: Any) -> "Walk":
        return cls(xp.minimum(guess, most), xp.full_like(guess, least - 1), xp.zeros_like(guess) + most + 1)

    @property
    def goes_on(self) -> Any:
        return self.enough - self.too_low > 1

    def after(self, attains: Any, misses: Any, guess: Any = None) -> "Walk":
        """Take in the verdict on `tried`, and move to the open number nearest to the guess, or else to `tried`."""
        too_low = xp.where(self.goes_on & misses, self.tried, self.too_low)
        enough = xp.where(self.goes_on & attains, self.tried, self.enough)
        nearest = xp.clip(self.tried if guess is None else guess, too_low + 1, enough - 1)
        return Walk(xp.where(enough - too_low > 1, nearest, self.tried), too_low, enough)

    def ended_where(self, condition: Any) -> "Walk":
        """Settle for `enough` there."""
        return self._replace(too_low=xp.where(condition, self.enough - 1, self.too_low))
