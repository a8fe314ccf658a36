"""A fitted shift of the prolate nodes, which lets the first pass converge at large degrees.

Counted in gaps, the best nodes differ from the prolate ones by up to 0.06 at the ends, and smoothly.
The shift is bilinear in a few functions of the problem and a few of the node's place. Its table comes
from `tools/fit_start.py`. The table only affects speed: every answer is still certified.
"""

from collections.abc import Iterable
from functools import cache
from importlib.resources import files

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.primitives import stored
from .arrays import across, sums
from .elliptic import Modulus
from .phase import horner

TABLE_FILE = "start_shift.csv"
PLACE_TERMS = 13
DECAY_TERMS = 20
SMALLEST_DECAY = 1e-4
_LARGEST_DECAY = 33


@cache
def _table() -> np.ndarray:
    return np.loadtxt((files(__package__) / TABLE_FILE).read_text().splitlines(), delimiter=",")


def _level(decay: Array | float) -> Array | float:
    return (decay / (decay + 2.5)) ** 0.5


def problem_terms(degree: Array, decay: Array, k: Modulus) -> Array:
    """Functions of the problem, along axis 0. They vanish at both ends, where the prolate nodes are exact."""
    fitted = jnp.minimum(decay, _LARGEST_DECAY)
    level = _level(fitted) / _level(_LARGEST_DECAY)
    order = jnp.arange(DECAY_TERMS, dtype=decay.dtype).reshape(-1, *[1] * decay.ndim)
    chebyshev = jnp.cos(order * jnp.arccos(jnp.minimum(2 * level - 1, 1))[None])
    # Outside the decays of the fit, the shift fades like the decay below them and like 1 / decay above.
    envelope = level * k.m * fitted / jnp.maximum(decay, SMALLEST_DECAY)
    # All three tend to 0 as the degree grows.
    u, m, q = 1 / (degree.astype(decay.dtype) + 1), k.m_prime, 1 / k.first
    monomials = [jnp.ones_like(u), q, q**2, q**3, u, u * q, m, m * q, m**2, u**2, m * u, m**2 * q]
    others = envelope[None] * jnp.stack(monomials)
    chebyshev, others = stored((chebyshev, others))
    return (chebyshev[:, None] * others[None]).reshape(-1, *decay.shape)


def shift_at(weights: Iterable[Array], degree: Array, count: Array) -> Array:
    """The shift of the point that is `count` gaps from the centre, for `PLACE_TERMS` weights."""
    size, weights = across(degree.astype(count.dtype) + 1, count), [across(weight, count) for weight in weights]
    near, far = size - count, size + count  # gaps to either end
    polynomial = [0.0, *weights[2:]]
    from_ends = horner(polynomial, 6 / (near + 2) - 1) - horner(polynomial, 6 / (far + 2) - 1)
    return weights[0] * count / size + weights[1] * jnp.log(near / far) + from_ends


def fitted_shift(degree: Array, decay: Array, k: Modulus, count: Array) -> Array:
    # A matrix product would be handed to other threads, which takes longer than this sum.
    table = _table().astype(decay.dtype).reshape(-1, PLACE_TERMS, *[1] * decay.ndim)
    (weights,) = stored(sums(table * problem_terms(degree, decay, k)[:, None]))
    return shift_at(weights, degree, count)
