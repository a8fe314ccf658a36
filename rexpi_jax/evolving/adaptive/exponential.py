"""Krogstad's exponential Runge–Kutta steps, of order 4, which solve only with H0 and multiply by the other terms.

H0 may be as stiff as it likes. The drive is taken explicitly, so a step cannot be much longer than one over its norm.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear.fractions import Fractions, Grouping, cayley_fractions, fractions_of, pade_shifts
from ...operators.sums import weighted_sum
from ...operators.time_dependent import Generator
from ...propagation import table
from ...propagation.runge_kutta import krogstad_path
from ...runtime.loops import row_of
from ...runtime.meshes import varying_like
from ...runtime.tracing import pytree
from ...shifted.resolvent import Resolvent, Reuse
from ...shifted.with_mass import resolvent_of
from .halving import FILTER_WIDTH, Halving, low_pass
from .step import Interval, Trial

# Of the halves. It is odd, so that what a part outside the window does through the drive cancels between them.
_DEGREE = 5
# The two halves differ a little, or else a sinusoid could vanish at all their nodes and at those of the whole step.
_SPLIT = 0.4618
_NODES = np.array([0, _SPLIT / 2, _SPLIT, (1 + _SPLIT) / 2, 1, 0.5])
_PARTS = np.array([[0, 1, 2], [2, 3, 4], [0, 5, 4]], np.int32)  # the nodes of each half, and of the whole
_WHOLE = 2


@cache
def _approximants(dtype: np.dtype) -> Fractions:
    """Return two groups of three shifts for each part. The whole step takes Padé's approximant of type (5, 6)."""
    half = cayley_fractions(1j * table.entry(_DEGREE, table.LEVELS[-1]).poles, Grouping.dealt(_DEGREE, 3))
    groups = [fractions_of(pade_shifts(6, 5)[k::2], -pade_shifts(5, 6)[k::2]) for k in range(2)]
    return Fractions(*np.array([half, half, np.swapaxes(groups, 0, 1)], dtype).swapaxes(0, 1))


@pytree
class Exponential(Halving):
    order = 4
    default_capacity = 2**17

    def step(self, H: Generator, interval: Interval, state: Array, is_coarse: Array | bool = False) -> Array:
        # A coarse step is taken twice, since a second loop or a branch would compile the solves again.
        parts = jnp.where(is_coarse, _WHOLE, np.arange(2, dtype=np.int32))
        first, second = self._through(H.about(interval.centre), interval, parts, state)
        return interval.phase * jnp.where(is_coarse, first, second)

    def attempt(self, H: Generator, interval: Interval, state: Array) -> Trial:
        centred = H.about(interval.centre)
        _, kept, compared = self._through(centred, interval, jnp.arange(3, dtype=np.int32), state)
        solves = self._solves(centred, self.solved_length(interval) * self.filtered_part(interval), for_forcing=False)
        filtered, _ = solves.apply_fractions(Fractions(*np.array(low_pass(FILTER_WIDTH), state.dtype)), kept - compared)
        return self.trial(interval.middle_of(H), interval, state, (kept, compared, filtered))

    def kept_error(self, interval: Interval) -> float:
        """At the order 4 it is 1 / 15."""
        return 1 / 10

    def _solves(self, H: Generator, length: Array, for_forcing: bool) -> Resolvent:
        """Return the resolvent of length · H0. With the length in H, a step has every derivative at a length of 0."""
        constant = H.combination(H.matrices[:1], length[None], length, self.solver.adds_entries)
        return resolvent_of(constant, self.solver, Reuse.SOON, for_forcing)

    def _through(self, H: Generator, interval: Interval, parts: Array, start: Array) -> Array:
        """Return the state after each of these parts. Only the second half goes on from the one before."""
        samples, length = H.samples(interval.times(_NODES)), self.solved_length(interval)
        shares = np.array([_SPLIT, 1 - _SPLIT, 1], length.dtype)

        def advance(before: Array, part: Array) -> tuple[Array, Array]:
            nodes, share, groups = row_of((_PARTS, shares, _approximants(start.dtype)), part)

            def increment(node: Array, state: Array) -> Array:
                weights = samples[nodes[node]] * (share * length).astype(samples.dtype)
                return -1j * weighted_sum(H.matrices[1:], weights, adds_entries=False).product(state)

            solves, state = self._solves(H, share * length, for_forcing=True), jnp.where(part == 1, before, start)
            moved = krogstad_path(solves, increment, state, jnp.ones_like(length))[0].end_by(groups)
            return (self.unless_empty(interval, state, moved),) * 2

        return lax.scan(advance, varying_like(start, H, interval), parts)[1]
