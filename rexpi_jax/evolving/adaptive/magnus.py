"""Commutator-free Magnus steps, which keep the norm to rounding and whose length no stiffness limits.

A step of length h is a product of exponentials exp(-ih Σ_n f_n A_n), where A_n is the coefficient of H(t) over the step
in the shifted Legendre polynomial P_n, by Gauss's rule with three nodes. Each exponential is Padé's approximant of
degree 3, whose error vanishes with the step. Two half steps are kept, and one whole step gives their error. Where H is
constant, a step is one best approximant of high degree, and the degree below gives its error.

Far outside its window an approximant is ±1. The two results differ in that sign, so they show any part of the state
that lies there. A filter takes that part out of the error that adds up.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from ...linear.fractions import Fractions, Grouping, cayley_fractions
from ...operators.abstract import total_norm
from ...operators.blocks import in_dtype_of
from ...operators.time_dependent import Generator
from ...propagation import table
from ...runtime.arrays import eps_of, quotient
from ...runtime.loops import fold
from ...runtime.meshes import varying_like
from ...runtime.tracing import AnyArray, Scalar, pytree, static
from ...shifted.dense_lu import DenseLU
from ...shifted.own import OwnSolve
from ...shifted.resolvent import Reuse, Solver
from ...shifted.with_mass import resolvent_of
from .step import Errors, Interval, StepMethod, Trial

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
_STAGES = 10  # of what is kept, by any rule
_KEPT, _COMPARED, _FILTER = range(3)
_PADE_SHIFTS = np.sort_complex(1j * np.roots([(-1) ** k * math.comb(3, k) / math.perm(6, k) for k in (3, 2, 1, 0)]))


class _Stage(NamedTuple):
    """A rational function of `scale` · h · Σ weight · H(node), or a stack of them."""

    nodes: AnyArray
    weights: AnyArray
    scale: Scalar
    fractions: Fractions


def _exponentials(scheme: Scheme, shifts: np.ndarray, start: float = 0.0, length: float = 1.0) -> list[_Stage]:
    nodes, weights = legendre.leggauss(3)
    projection = legendre.legvander(nodes, 2) * [1, 3, 5] * weights[:, None] / 2
    triples = [*map(Fractions, *cayley_fractions(shifts, Grouping.dealt(shifts.size, _PADE_SHIFTS.size)))]
    return [
        _Stage(start + length * (nodes + 1) / 2, projection @ f / f[0], np.float64(length * f[0]), fractions)
        for f in scheme
        for fractions in triples
    ]


def _filter(width: float) -> list[_Stage]:
    """1 / Π (1 - z / σ), over Padé's shifts times the width."""
    shifts = width * _PADE_SHIFTS
    residues = [1 / np.prod(1 - shift / np.delete(shifts, j)) for j, shift in enumerate(shifts)]
    (stage,) = _exponentials([(1, 0, 0)], _PADE_SHIFTS)
    return [stage._replace(fractions=Fractions(shifts, -np.array(residues)))]


@cache
def _rules(dtype: np.dtype) -> tuple[_Stage, np.ndarray]:
    """The stages by rule, track and place, and how many each track has. The rules are sixth, fourth and constant."""

    def halved(scheme: Scheme) -> list[list[_Stage]]:
        halves = _exponentials(scheme, _PADE_SHIFTS, 0, 0.5) + _exponentials(scheme, _PADE_SHIFTS, 0.5, 0.5)
        return [halves, _exponentials(scheme, _PADE_SHIFTS), _filter(3)]

    def best(degree: int) -> list[_Stage]:
        return _exponentials([(1, 0, 0)], np.sort_complex(1j * table.entry(degree, table.LEVELS[-1]).poles))

    def padded(track: list[_Stage]) -> list[_Stage]:
        idle = track[0]._replace(fractions=Fractions(_PADE_SHIFTS, 0 * _PADE_SHIFTS))
        return track + [idle] * (_STAGES - len(track))

    def stacked(*leaves: np.ndarray) -> np.ndarray:
        kind = dtype if np.iscomplexobj(leaves[0]) else np.finfo(dtype).dtype
        return np.array(leaves, kind).reshape(3, 3, _STAGES, *leaves[0].shape)

    tracks = [*halved(SIXTH), *halved(FOURTH), best(_CONSTANT_DEGREE), best(_CONSTANT_DEGREE - 1), _filter(60)]
    stages = [stage for track in tracks for stage in padded(track)]
    return jax.tree.map(stacked, *stages), np.array([*map(len, tracks)], np.int32).reshape(3, 3)


@pytree
class Magnus(StepMethod):
    order = 6
    default_capacity = 2**14
    solves = True

    loss: Scalar  # the largest rate that is known
    shortest: Scalar  # an `Operator`'s own solve takes a step of this length for one of none
    solver: Solver = static(DenseLU)

    def step(self, H: Generator, interval: Interval, state: Array, is_coarse: Array | bool = False) -> Array:
        track = jnp.where(is_coarse, _COMPARED, _KEPT)
        return interval.phase * self._along(H.about(interval.centre), interval, track, state, None)

    def attempt(self, H: Generator, interval: Interval, state: Array) -> Trial:
        centred, counts = H.about(interval.centre), jnp.asarray(_rules(state.dtype)[1])[self._rule(interval)]

        # One loop over the three tracks, so that the solve compiles once.
        def follow(results: Array, track: Array) -> Array:
            block = jnp.where(track == _FILTER, results[_KEPT] - results[_COMPARED], state)
            return results.at[track].set(self._along(centred, interval, track, block, counts[track]))

        kept, compared, filtered = fold(follow, jnp.stack([state] * 3), np.arange(3, dtype=np.int32), None)
        middle, fixed = lax.stop_gradient((interval.middle_of(H), state))
        energy = (
            quotient(middle.energy(fixed).sum(), middle.inner(fixed, fixed).sum()) if H.has_product else 0 * fixed[0, 0]
        )
        return Trial(interval.phase * kept, jnp.stack([filtered, kept - compared]), energy)

    def rounding(self, H: Generator, interval: Interval, state: Array) -> Array | float:
        """A solve rounds by the size of H's entries where the state lies."""
        size: Array | float = 0.0
        if H.has_product:
            rough = in_dtype_of(1 - 2 * (jnp.arange(len(state)) % 3 % 2), state)[:, None] * state
            images = (
                interval.middle_of(H).without_mass.product(rough),
                rough if H.mass is None else H.mass.product(rough),
            )
            size = quotient(*map(total_norm, images))
        return eps_of(state) * (24 + size * abs(interval.length) / 4)

    def errors(self, first: Array, second: Array) -> Errors:
        # Half steps keep up to a quarter of the difference as their error, where a stiff H lowers the order.
        return Errors(first / 4, second / 2)

    def _rule(self, interval: Interval) -> Array:
        is_too_lossy = abs(interval.length) * self.loss > _MOST_LOSS_OF_SIXTH
        return jnp.where(interval.is_constant, 2, is_too_lossy.astype(np.int32))

    def _along(self, H: Generator, interval: Interval, track: Array | int, block: Array, count: Array | None) -> Array:
        rule, length = self._rule(interval), interval.length
        stages = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rule, track], _rules(block.dtype)[0])
        if self.solver is OwnSolve:
            length += jnp.where(length == 0, self.shortest, 0)

        def apply(block: Array, item: tuple[_Stage, Array]) -> Array:
            stage, samples = item
            mean = H.mean(samples, stage.weights, length * stage.scale)
            return resolvent_of(mean, self.solver, Reuse.NEVER).apply_fractions(stage.fractions, block)[0]

        moved = fold(apply, varying_like(block, H, interval), (stages, H.samples(interval.times(stages.nodes))), count)
        if self.solver is OwnSolve:
            return moved - lax.stop_gradient(jnp.where(interval.length == 0, moved - block, 0))
        return moved
