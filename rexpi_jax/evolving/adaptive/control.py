"""The step-size controller: a step's length and its errors go in, and a verdict and the next length come out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .step import Interval

_SAFETY = 0.88  # the next step is this much shorter than its error would just allow
_LEAST_FACTOR, _FACTOR_AFTER_NAN = 0.2, 0.1
# Of a step over the one before, less 1. The limit falls sharply at a rejection, and recovers with each good step.
_LEAST_GROWTH, _MOST_GROWTH, _RECOVERY, _SETBACK = 0.03, 1.5, 1.3, 1 / 8


class ErrorNorm(NamedTuple):
    """The two parts of a step's error, each over what is allowed."""

    accumulating: Array
    unresolved: Array
    is_finite: Array

    @property
    def is_accepted(self) -> Array:
        return self.is_finite & (self.accumulating <= 1) & (self.unresolved <= 1)


class StepControl(NamedTuple):
    lengths: Array  # of the next step where H changes, and where it is constant
    growth: Array  # the most by which a step may exceed the one before
    steps: Array
    attempts: Array
    spoiled: Array  # the attempts that were not finite

    @classmethod
    def first(cls, t: Array) -> "StepControl":
        """The first attempt goes as far as it may."""
        none = jnp.int32(0)
        return cls(jnp.full(2, np.inf, t.dtype), jnp.zeros_like(t) + _MOST_GROWTH, none, none, none)

    def wanted(self, is_constant: Array) -> Array:
        return jnp.where(is_constant, self.lengths[1], self.lengths[0])

    def after(self, interval: Interval, error: ErrorNorm, order: int) -> "StepControl":
        factor = _factor(error, order)
        length = abs(interval.length) * jnp.minimum(factor, 1 + self.growth)
        # A step that a stop cut short says little about longer ones.
        length = jnp.where(factor > 1, jnp.maximum(length, self.wanted(interval.is_constant)), length)
        is_updated = (interval.is_constant == np.array([False, True])) & (length > 0)
        growth = jnp.where(error.is_accepted, _RECOVERY * self.growth, _SETBACK * self.growth)
        return StepControl(
            lengths=jnp.where(is_updated, length, self.lengths),
            growth=jnp.clip(growth, _LEAST_GROWTH, _MOST_GROWTH),
            steps=self.steps + error.is_accepted.astype(np.int32),
            attempts=self.attempts + 1,
            spoiled=self.spoiled + (~error.is_finite).astype(np.int32),
        )


def _factor(error: ErrorNorm, order: int) -> Array:
    """By which the length should change."""
    accumulating, unresolved = _SAFETY * jnp.stack([error.accumulating, error.unresolved]) ** (-1 / order)
    # Shorter steps may not shrink an unresolved part at all, so one that is allowed does not hold the steps back.
    unresolved = jnp.where(error.unresolved <= 1, jnp.maximum(unresolved, 1.02), unresolved)
    factor = jnp.maximum(jnp.minimum(accumulating, unresolved), _LEAST_FACTOR)
    return jnp.where(error.is_finite, factor, _FACTOR_AFTER_NAN)
