"""A rational function of H, applied to a block by one shifted solve for each pole.

With Z = -itH, a pole s contributes (Z - s)⁻¹ = (i/t) (H - is/t)⁻¹. So t only scales the shifts, and
poles made for `max_time` serve every shorter time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..operators.kind import DenseFactors, Kind, in_dtype_of, unit_scale
from ..runtime.meshes import on_mesh
from ..runtime.programs import program
from ..runtime.tracing import AnyArray, Scalar


class Product(NamedTuple):
    """R(Z) = Π (Z + conj s) / (s - Z) over the first `degree` of the `poles`, or with None over all."""

    poles: AnyArray
    degree: Scalar | None
    max_time: Scalar

    def solved_time(self, t: Array) -> Array:
        """t, or where the shifts would be infinite, a time so short that the step is still linear in it."""
        largest_pole = jnp.abs(jnp.stack([self.poles.real, self.poles.imag])).max()
        shortest = 4 * float(jnp.finfo(t.dtype).eps) ** 0.5 * self.max_time / largest_pole
        return jnp.where(jnp.abs(t) < shortest, shortest, t)

    def shifts(self, t: Array) -> Array:
        return 1j * jnp.asarray(self.poles) / in_dtype_of(self.solved_time(t), self.poles)

    @property
    def _count(self) -> Array | None:
        return None if self.degree is None else jnp.asarray(self.degree)

    def factor(self, H: Kind, t: Array) -> DenseFactors | None:
        return H.factor(self.shifts(t), self._count)

    def apply(self, H: Kind, t: Array, block: Array, factors: DenseFactors | None = None) -> Array:
        sign = in_dtype_of(1 - 2 * (jnp.asarray(self.poles.size if self.degree is None else self.degree) % 2), block)
        return self.shortened(t, block, sign * H.cayley(self.shifts(t), self._count, block, factors))

    def shortened(self, t: Array, block: Array, moved: Array) -> Array:
        """The state at t, from the one at `solved_time`."""
        time = self.solved_time(t)
        return jnp.where(time == t, moved, block + in_dtype_of(t / time, block) * (moved - block))


class _Comparison(NamedTuple):
    taken: Array
    states: Array  # by the step, and by the reference
    worst: Array


@program
def drift(H: Kind, step: Product, reference: Product, v: Array, steps: Array, enough: Array) -> Array:
    """For each column, how far `steps` full steps get from those of the next degree, over its norm.

    Outside the window the two phases level off π apart, so this sees whatever the window misses. A drift
    grows at most linearly, so the steps end as soon as it is known to stay below `enough`, or is above it.
    With `enough` = 0, all steps are taken.
    """
    H, v = lax.stop_gradient((H, v))
    v = v * in_dtype_of(unit_scale(v), v)
    norms = jnp.sqrt(H.inner(v, v).real)
    pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), step, reference)

    def extrapolated(taken: Array, worst: Array) -> Array:
        return worst * (steps.astype(worst.dtype) / jnp.maximum(taken, 1).astype(worst.dtype))

    def undecided(so_far: _Comparison) -> Array:
        may_exceed = extrapolated(so_far.taken, so_far.worst) > enough
        still_open = may_exceed & ((so_far.worst <= enough) | (enough == 0))
        return (so_far.taken == 0) | ((so_far.taken < steps) & still_open.any())

    def full_step(track: tuple[Product, Array]) -> Array:
        product, state = track
        return product.apply(H, jnp.asarray(product.max_time), state)

    def advance(so_far: _Comparison) -> _Comparison:
        states = lax.map(full_step, (pair, so_far.states))
        gap = states[0] - states[1]
        distance = jnp.sqrt(H.inner(gap, gap).real) / jnp.where(norms > 0, norms, 1)
        return _Comparison(so_far.taken + 1, states, jnp.maximum(so_far.worst, distance))

    start = _Comparison(jnp.int32(0), jnp.stack([v, v]), jnp.zeros_like(norms))
    end = lax.while_loop(undecided, advance, on_mesh(start))
    return jnp.minimum(extrapolated(end.taken, end.worst), 2)
