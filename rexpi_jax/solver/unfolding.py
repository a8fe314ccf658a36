"""From the kernels' folded layout to the `Solution` that users see."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arrays import first_of
from ..kernels.interpolation import Interpolant
from ..rational.approximant import Approximant
from ..runtime.programs import program
from ..runtime.undefined import undefined_slope
from .lanes import Folded
from .solution import Solution
from .status import Status


def _mirrored(half: Array, count: Array, size: int) -> tuple[Array, Array, Array]:
    """For `count` ascending points: each one's entry in `half`, its sign, and whether it exists."""
    index = jnp.arange(size, dtype=jnp.int32)[None]
    mirror = count[:, None] - 1 - index
    entries = jnp.take_along_axis(half, jnp.clip(jnp.minimum(index, mirror), 0), axis=1, mode="promise_in_bounds")
    return entries, jnp.where(index < mirror, -1, 1).astype(half.dtype), mirror >= 0


def unfold_points(half: Array, count: Array, size: int) -> Array:
    entries, sign, exists = _mirrored(half, count, size)
    return jnp.where(exists, sign * entries, jnp.nan)


def fold_nodes(nodes: Array, degree: Array, length: int) -> Array:
    """The folded half of ascending, mirrored nodes."""
    index = jnp.arange(length, dtype=jnp.int32)[None]
    return jnp.where(index < degree[:, None], -nodes[:, jnp.minimum(index[0], nodes.shape[1] - 1)], 0)


def _approximant(r: Interpolant, omega: Array, scale: Array, max_degree: int) -> Approximant:
    count, size = r.degree + 1, max_degree + 1
    (support, sign, exists), (cosine, _, _), (sine, _, _) = (
        _mirrored(v, count, size) for v in (r.support, r.cosine, r.sine)
    )
    # The pair at 0 merges into one term. For odd n, a factor i takes the place of r's factor (-1)^n.
    cosine = jnp.where(support == 0, 2 * cosine, cosine)
    odd = (r.degree & 1 == 1)[:, None]
    parts = jnp.where(odd, sign * sine, cosine), jnp.where(odd, cosine, -sign * sine)
    coefficients = lax.complex(*(jnp.where(exists, part, 0) for part in parts))
    return Approximant(r.degree, omega, jnp.where(exists, sign * support, 0), coefficients, scale, symmetric=True)


@partial(program, static_argnums=4)
def unfold(folded: Folded, rows: Array, trivial: Array, invalid: Array, max_degree: int) -> Solution:
    """The solutions of a flat batch. Trivial and invalid problems were solved with ω = 0 in their place."""
    n, replaced, omega = folded.r.degree, trivial | invalid, rows[:, 1]
    status = first_of((invalid, Status.INVALID), (trivial, Status.TRIVIAL), otherwise=folded.status)
    blank = undefined_slope(omega, status >= int(Status.MAX_STEPS)) + jnp.where(invalid, jnp.nan, 0).astype(omega.dtype)

    error = jnp.where(trivial, 2, jnp.where(omega == 0, 0, folded.error))
    lower_bound = jnp.where(trivial, 2, folded.lower_bound)
    delta = lax.stop_gradient(jnp.where(error == 0, 0, 1 - lower_bound / error))
    scale = jnp.where(replaced, 0, omega) / folded.r.omega
    # A GPU may round x / x to other than 1 in float32, which would shift the phase by eps·ω.
    scale += lax.stop_gradient(jnp.where(jnp.abs(omega) == folded.r.omega, jnp.sign(scale) - scale, 0))
    nodes, extrema = (
        unfold_points(half / folded.stretch[:, None] + blank[:, None], 2 * n + extra, 2 * max_degree + extra)
        for half, extra in ((folded.nodes, 1), (folded.extrema, 2))
    )
    return Solution(
        degree=rows[:, 0].astype(jnp.int32),
        omega=omega,
        approximant=_approximant(folded.r, omega, scale + blank, max_degree),
        error=error + blank,
        lower_bound=lower_bound + blank,
        delta=delta + lax.stop_gradient(blank),
        steps=jnp.where(replaced, 0, folded.steps),
        nodes=nodes,
        extrema=extrema,
        status=status,
    )
