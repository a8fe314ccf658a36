"""First guesses for the nodes, in the folded layout."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.primitives import stored
from .arrays import across, folded_length, in_use, padded
from .elliptic import invert_second
from .law import solve_law
from .phase import cos_sin
from .start_shift import fitted_shift

SMALLEST_ERROR_IN_EPS = 45  # 1e-14 in float64: a smaller error drowns in rounding


class Start(NamedTuple):
    """Folded nodes, a guess at their extrema, and the frequency that they suit."""

    nodes: Array
    extrema: Array
    omega: Array


def count_from_centre(degree: Array, omega: Array, max_degree: int) -> tuple[Array, Array]:
    """Each folded node's index, and how many gaps lie between it and 0."""
    index = lax.broadcasted_iota(jnp.int32, (folded_length(max_degree), *omega.shape), 0)
    return index, jnp.maximum(across(jnp.int32(degree), index) - index, 0).astype(omega.dtype)


def prolate_start(degree: Array, omega: Array, max_degree: int, *, resolvable: bool = True) -> Start:
    """Nodes sin θ_j with (ω/k) E(θ_j, k) = (j + a small fitted shift) π, for the modulus k of the elliptic law.

    Args:
        degree: The degree n, as an integer array.
        omega: The frequency, with 0 < ω < (n + 1) π.
        max_degree: A static bound on n, which fixes the length of the arrays.
        resolvable: If the best error at `omega` is below rounding, take the larger frequency at which it is just
            above. False lifts that, for higher precision.

    Returns:
        The folded `nodes`, a guess at the `extrema`, and the `omega` that they suit.

    Examples:
        >>> n, omega = jnp.int32(8), jnp.float64(13.99)
        >>> nodes, guess, _ = jax.jit(rx.kernels.prolate_start, static_argnums=2)(n, omega, 8)
        >>> print(nodes[8], guess[0])
        0.0 1.0
    """
    eps = float(jnp.finfo(omega.dtype).eps)
    max_decay = jnp.asarray(math.log(2 / (SMALLEST_ERROR_IN_EPS * eps)) if resolvable else 1e9, omega.dtype)
    k, decay, omega = stored(solve_law(degree, jnp.maximum(omega, eps), max_decay))
    index, count = count_from_centre(degree, omega, max_degree)
    # The extrema lie midway in the count. As the error nears 2 the phase error turns into a sawtooth, and they move
    # towards its steep nodes, which have an odd index.
    from_steep = across(jnp.arccos(jnp.exp(-decay)) / math.pi, count)
    midway = count + jnp.where(index == 0, 0, jnp.where(index & 1 == 1, from_steep, 1 - from_steep))
    counts = jnp.concatenate([count, midway])
    counts += fitted_shift(degree, decay, k, counts)
    k, decay = jax.tree.map(lambda value: across(value, counts), (k, decay))
    spacing = math.pi * k.difference_prime / decay  # π k / ω
    nodes, extrema = jnp.split(invert_second(stored(counts * spacing), k), 2)
    nodes, extrema = jnp.where(in_use(count, degree - 1), nodes, 0), jnp.where(index == 0, 1, extrema)
    return Start(padded(nodes, degree), padded(extrema, degree), omega)


def blend_start(degree: Array, omega: Array, max_degree: int) -> Array:
    """The paper's nodes (4.1): Chebyshev points at ω = 0, blended into equispaced ones at (n + 1) π.

    Args:
        degree: The degree n, as an integer array.
        omega: The frequency, with 0 < ω < (n + 1) π.
        max_degree: A static bound on n, which fixes the length of the arrays.

    Returns:
        The folded nodes.

    Examples:
        >>> nodes = jax.jit(rx.kernels.blend_start, static_argnums=2)(jnp.int32(1), jnp.float64(2 * np.pi), 1)
        >>> print(nodes)
        [0.5 0. ]
    """
    _, count = count_from_centre(degree, omega, max_degree)
    n = across(degree.astype(omega.dtype), count)
    weight = across(omega, count) / ((n + 1) * math.pi)
    _, chebyshev = cos_sin(math.pi / (2 * n + 1), count)
    return padded((1 - weight) * chebyshev + weight * count / (n + 1), degree)
