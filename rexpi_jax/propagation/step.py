"""A rational function of H, applied to a block by one shifted solve for each pole.

With Z = -itH, a pole s contributes (Z - s)⁻¹ = (i/t) (H - is/t)⁻¹. So t only scales the shifts, and
poles made for `max_time` serve every shorter time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..operators.kind import Kind, like, unit_scale
from ..runtime.meshes import on_mesh


class Product(NamedTuple):
    """R(Z) = Π (Z + conj s) / (s - Z) over the first `count` of the `poles`, or with None over all."""

    poles: Any
    count: Any
    max_time: Any

    def solved_time(self, t: Array) -> Array:
        """t, or where the shifts would be infinite, a time so short that the step is still linear in it."""
        shortest = (
            4
            * float(jnp.finfo(t.dtype).eps) ** 0.5
            * self.max_time
            / jnp.abs(jnp.stack([self.poles.real, self.poles.imag])).max()
        )
        return jnp.where(jnp.abs(t) < shortest, shortest, t)

    def shifts(self, t: Array) -> Array:
        return 1j * self.poles / like(self.solved_time(t), self.poles)

    def factor(self, H: Kind, t: Array) -> Any:
        return H.factor(self.shifts(t), self.count)

    def apply(self, H: Kind, t: Array, block: Array, factors: Any = None) -> Array:
        sign = like(1 - 2 * ((self.poles.size if self.count is None else self.count) % 2), block)
        return self.shortened(t, block, sign * H.cayley(self.shifts(t), self.count, block, factors))

    def shortened(self, t: Array, block: Array, moved: Array) -> Array:
        """The state at t, from the one at `solved_time`."""
        time = self.solved_time(t)
        return jnp.where(time == t, moved, block + like(t / time, block) * (moved - block))


@jax.jit
def drift(H: Kind, step: Product, reference: Product, v: Array, steps: Array, enough: Array) -> Array:
    """For each column, how far `steps` full steps get from those of the next degree, over its norm.

    Outside the window the two phases level off π apart, so this sees whatever the window misses. A drift
    grows at most linearly, so the steps end as soon as it is known to stay below `enough`, or is above it.
    """
    H, v = lax.stop_gradient((H, v))
    v = v * like(unit_scale(v), v)
    norms = jnp.sqrt(H.inner(v, v).real)
    pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), step, reference)

    def extrapolated(taken: Array, worst: Array) -> Array:
        return worst * (steps.astype(worst.dtype) / jnp.maximum(taken, 1).astype(worst.dtype))

    def undecided(state: tuple[Array, Array, Array]) -> Array:
        taken, _, worst = state
        still_open = (extrapolated(taken, worst) > enough) & ((worst <= enough) | (enough == 0))
        return (taken == 0) | ((taken < steps) & still_open.any())

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        taken, states, worst = state
        states = lax.map(lambda track: track[0].apply(H, track[0].max_time, track[1]), (pair, states))
        gap = states[0] - states[1]
        return taken + 1, states, jnp.maximum(worst, jnp.sqrt(H.inner(gap, gap).real) / jnp.where(norms > 0, norms, 1))

    taken, _, worst = lax.while_loop(
        undecided, advance, on_mesh((jnp.int32(0), jnp.stack([v, v]), jnp.zeros_like(norms)))
    )
    return jnp.minimum(extrapolated(taken, worst), 2)
