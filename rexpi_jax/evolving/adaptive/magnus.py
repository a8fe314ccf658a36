"""Commutator-free Magnus steps, which keep the norm to rounding and whose length no stiffness limits.

A step of length h is a product of exponentials exp(-ih Σ_n f_n A_n), where A_n is the coefficient of H(t) over the step
in the shifted Legendre polynomial P_n, by Gauss's rule with three nodes. Each exponential is Padé's approximant of
degree 3, whose error vanishes with the step. `halving.py` gives the error. Where H is constant, one best approximant of
high degree takes the place of the two halves, and the degree below that of the whole step.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from ...linear.fractions import Fractions, Grouping, cayley_fractions, fractions_of, pade_shifts
from ...operators.time_dependent import Generator
from ...propagation import table
from ...runtime.loops import fold, row_of
from ...runtime.meshes import varying_like
from ...runtime.tracing import AnyArray, Scalar, pytree
from ...shifted.resolvent import Reuse
from ...shifted.with_mass import resolvent_of
from .halving import AT_REDUCED_ORDER, FILTER_WIDTH, Halving, low_pass
from .step import Interval, Trial

Scheme = list[tuple[float, float, float]]
"""The f of each exponential, in the order in which they act."""


def _symmetric(*first_half: tuple[float, float, float]) -> Scheme:
    middle = (1 - 2 * sum(f[0] for f in first_half), 0.0, -2 * sum(f[2] for f in first_half))
    return [*first_half, middle, *((f[0], -f[1], f[2]) for f in reversed(first_half))]


# Alvermann and Fehske, arXiv:1102.5071.
FOURTH = _symmetric((11 / 40, -20 / 87, 7 / 50))
SIXTH = _symmetric(
    (0.16, -0.14587456942714338561, 0.11762370828143015682),
    (0.38752405202531186588, -0.15089113704380764664, -0.12805075909013044594),
)
# The middle exponential of the sixth order runs backwards. It nears a pole when the step times the loss passes this.
_MOST_LOSS_OF_SIXTH = 25
_CONSTANT_DEGREE = 29
_PADE_SHIFTS = pade_shifts(3, 3)
_STAGES = 10  # of what is kept, by any rule
_KEPT, _COMPARED, _FILTER = range(3)
_STARTS, _LENGTHS, _WHOLE = np.array([0, 0.5, 0]), np.array([0.5, 0.5, 1]), 2  # the parts of a step
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(3)
_NODES = _STARTS[:, None] + _LENGTHS[:, None] * (_GAUSS_NODES + 1) / 2


class _Stage(NamedTuple):
    """A rational function of `scale` · h · Σ weight · H(node), or a stack of them."""

    part: Scalar  # of the step, whose row of `_NODES` it reads
    weights: AnyArray
    scale: Scalar
    fractions: Fractions


def _exponentials(scheme: Scheme, shifts: np.ndarray, part: int = _WHOLE) -> list[_Stage]:
    projection = legendre.legvander(_GAUSS_NODES, 2) * [1, 3, 5] * _GAUSS_WEIGHTS[:, None] / 2
    triples = [*map(Fractions, *cayley_fractions(shifts, Grouping.dealt(shifts.size, _PADE_SHIFTS.size)))]
    return [
        _Stage(np.int32(part), projection @ f / f[0], _LENGTHS[part] * f[0], fractions)
        for f in scheme
        for fractions in triples
    ]


def _filter(width: float) -> list[_Stage]:
    return [_exponentials([(1, 0, 0)], _PADE_SHIFTS)[0]._replace(fractions=low_pass(width))]


@cache
def _rules(dtype: np.dtype) -> tuple[_Stage, np.ndarray]:
    """The stages by rule, track and place, and how many each track has. The rules are sixth, fourth and constant."""

    def halved(scheme: Scheme) -> list[list[_Stage]]:
        first, second, whole = (_exponentials(scheme, _PADE_SHIFTS, part) for part in range(3))
        for end in (0, -1):  # these exponentials are so short that one order less costs little
            whole[end] = whole[end]._replace(fractions=fractions_of(pade_shifts(3, 2), -pade_shifts(2, 3)))
        return [first + second, whole, _filter(FILTER_WIDTH)]

    def best(degree: int) -> list[_Stage]:
        return _exponentials([(1, 0, 0)], np.sort_complex(1j * table.entry(degree, table.LEVELS[-1]).poles))

    def padded(track: list[_Stage]) -> list[_Stage]:
        idle = track[0]._replace(fractions=Fractions(_PADE_SHIFTS, 0 * _PADE_SHIFTS))
        return track + [idle] * (_STAGES - len(track))

    def stacked(*leaves: np.ndarray) -> np.ndarray:
        kind: Any = {"c": dtype, "f": np.finfo(dtype).dtype, "i": np.int32}[leaves[0].dtype.kind]
        return np.array(leaves, kind).reshape(3, 3, _STAGES, *leaves[0].shape)

    tracks = [*halved(SIXTH), *halved(FOURTH), best(_CONSTANT_DEGREE), best(_CONSTANT_DEGREE - 1), _filter(60)]
    stages = [stage for track in tracks for stage in padded(track)]
    return jax.tree.map(stacked, *stages), np.array([*map(len, tracks)], np.int32).reshape(3, 3)


@pytree
class Magnus(Halving):
    order = 6

    loss: Scalar  # the largest rate that is known

    def step(self, H: Generator, interval: Interval, state: Array, is_coarse: Array | bool = False) -> Array:
        H, track = H.about(interval.centre), jnp.where(is_coarse, _COMPARED, _KEPT)
        return interval.phase * self._along(H, H.stored_samples(interval.times(_NODES)), interval, track, state, None)

    def attempt(self, H: Generator, interval: Interval, state: Array) -> Trial:
        H, counts = H.about(interval.centre), _rules(state.dtype)[1]
        samples, one = H.stored_samples(interval.times(_NODES)), np.ones(1, interval.length.dtype)

        # One loop over the three tracks, so that the solve compiles once.
        def follow(results: Array, track: Array) -> Array:
            block = jnp.where(track == _FILTER, results[_KEPT] - results[_COMPARED], state)
            moved = self._along(H, samples, interval, track, block, row_of(counts, (self._rule(interval), track)))
            return lax.dynamic_update_index_in_dim(results, moved, track, 0, allow_negative_indices=False)

        results = fold(follow, jnp.stack([state] * 3), np.arange(3, dtype=np.int32), None)
        return self.trial(H.mean(row_of(samples, np.s_[_WHOLE, 1:2]), one, one[0]), interval, state, results)

    def kept_error(self, interval: Interval) -> Array:
        """At the orders 6 and 4 it is 1 / 63 and 1 / 15."""
        return row_of(jnp.array([1 / 24, 1 / 10, AT_REDUCED_ORDER], interval.length.dtype), self._rule(interval))

    def _rule(self, interval: Interval) -> Array:
        is_too_lossy = abs(interval.length) * self.loss > _MOST_LOSS_OF_SIXTH
        return jnp.where(interval.is_constant, 2, is_too_lossy.astype(np.int32))

    def _along(
        self, H: Generator, samples: Any, interval: Interval, track: Array, block: Array, count: AnyArray | None
    ) -> Array:
        stages, length = row_of(_rules(block.dtype)[0], (self._rule(interval), track)), self.solved_length(interval)
        length *= jnp.where(track == _FILTER, self.filtered_part(interval), 1)

        def apply(block: Array, stage: _Stage) -> Array:
            mean = H.mean(row_of(samples, stage.part), stage.weights, length * stage.scale)
            return resolvent_of(mean, self.solver, Reuse.NEVER).apply_fractions(stage.fractions, block)[0]

        return self.unless_empty(interval, block, fold(apply, varying_like(block, H, interval), stages, count))
