"""What the loop asks of a method, and what it gets back."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.abstract import AbstractOperator
from ...operators.blocks import multiplied
from ...operators.time_dependent import Generator
from ...propagation.phases import phase_factor
from ...runtime.primitives import stored
from ...runtime.tracing import AnyArray


class Interval(NamedTuple):
    """One step, which may run backwards or have no length."""

    start: Array
    end: Array
    earliest: Array  # H is read only between these two times, which lie just inside the step's piece
    latest: Array
    is_constant: Array  # H(t) does not change on that piece
    centre: Array  # an energy near the state's mean, whose phase is taken exactly. In imaginary time it is complex.

    @property
    def length(self) -> Array:
        return self.end - self.start

    def part(self, number: Array, count: Array) -> "Interval":
        """One of this many equal ones."""
        start, end = (
            self.start + self.length * (n.astype(self.start.dtype) / count.astype(self.start.dtype))
            for n in (number, number + 1)
        )
        return self._replace(start=start, end=jnp.where(number + 1 == count, self.end, end))

    def times(self, nodes: AnyArray) -> Array:
        """For nodes in [0, 1]. One on a jump moves to the step's own side, and keeps its derivative."""
        times = self.start + self.length * jnp.asarray(nodes, self.start.dtype)
        return times + lax.stop_gradient(jnp.clip(times, self.earliest, self.latest) - times)

    def middle_of(self, H: Generator) -> AbstractOperator:
        """H less the centre, in the middle of the step."""
        return H.about(self.centre).at(self.times(np.array(0.5)))

    @property
    def phase(self) -> Array:
        return phase_about(self.centre, self.end, self.start)


def phase_about(centre: Array, t: Array, start: Array) -> Array:
    """Return exp(-i · centre · (t - start)), for a centre that may be complex."""
    phase = phase_factor(centre.real, t, start)
    return stored(multiplied(jnp.exp(centre.imag * (t - start)), phase) if centre.dtype.kind == "c" else phase)


class Trial(NamedTuple):
    state: Array
    differences: Array  # two blocks, whose norms tell the method its errors
    energy: Array  # the mean of the state before the step, less the centre
    rounding: Array  # what the step loses, over the norm of the state


class Errors(NamedTuple):
    accumulating: Array  # adds up over the steps
    unresolved: Array  # the size of a faint part that the steps do not follow, which is wrong only once


class StepMethod:
    """A way to take one step of i v′ = H(t) v, as a pytree."""

    order: ClassVar[int]  # the power of the step's length in the estimate of the error per unit of time
    default_capacity: ClassVar[int]  # for steps under differentiation
    solves: ClassVar[bool]  # whether a step takes shifted solves

    def step(self, H: Generator, interval: Interval, state: Array, is_coarse: Array | bool = False) -> Array:
        """With `is_coarse`, by what it is compared with. A method without solves is not asked that."""
        raise NotImplementedError

    def attempt(self, H: Generator, interval: Interval, state: Array) -> Trial:
        """The same step, with what the control needs to know."""
        raise NotImplementedError

    def errors(self, interval: Interval, first: Array, second: Array) -> Errors:
        """From the norms of a trial's two differences."""
        raise NotImplementedError
