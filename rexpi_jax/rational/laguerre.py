"""One zero of the polynomial q(x) = d(x) Π (x - y_j), from sums over the terms of d."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arrays import select
from ..linear.entries import size_of
from ..runtime.meshes import varying_like

_MAX_STEPS = 200


class Sums(NamedTuple):
    """What a step needs to know at a point x. The first four may share a constant factor."""

    value: Array  # d(x)
    slope: Array  # d′(x)
    curvature: Array  # d″(x)
    size: Array  # of the terms of d(x), whose rounding is eps times that
    inverses: Array  # Σ 1 / (x - y_j)
    inverse_squares: Array  # Σ 1 / (x - y_j)²
    log_distances: Array  # Σ log |x - y_j|


class _Descent(NamedTuple):
    tries: Array
    x: Array
    height: Array  # log |q(x)|
    residual: Array  # |d(x)| beside the sizes of its terms
    step: Array
    done: Array


def laguerre(sums_at: Callable[[Array], Sums], degree: Array, start: Array) -> Array:
    """Laguerre's method, with steps that are halved until |q| falls. A degree below 1 takes no step."""
    eps, is_constant, degree = jnp.finfo(start.dtype).eps, degree < 1, degree.astype(start.dtype)

    def descend(old: _Descent) -> _Descent:
        x = old.x - old.step
        at = sums_at(x)
        height, residual = jnp.log(jnp.abs(at.value)) + at.log_distances, jnp.abs(at.value) / at.size
        first = at.inverses + at.slope / at.value  # Σ 1 / (x - zero)
        second = at.inverse_squares + (at.slope / at.value) ** 2 - at.curvature / at.value  # Σ 1 / (x - zero)²
        root = jnp.sqrt((degree - 1) * (degree * second - first**2))
        step = degree / jnp.where(jnp.abs(first + root) >= jnp.abs(first - root), first + root, first - root)
        fell = _Descent(old.tries + 1, x, height, residual, step, residual == 0)
        # At rounding |q| no longer tells, but the last step still corrects the small real part.
        at_noise = (old.residual < 2 * eps) | ~(jnp.abs(old.step) > eps * jnp.abs(old.x))
        kept = jnp.where(at_noise & jnp.isfinite(x), x, old.x)
        rose = _Descent(old.tries + 1, kept, old.height, old.residual, old.step / 2, at_noise)
        return select(height < old.height, fell, rose)

    unknown = jnp.asarray(jnp.inf, start.real.dtype)
    state = _Descent(jnp.int32(0), start, unknown, unknown, jnp.zeros_like(start), is_constant)
    return lax.while_loop(lambda state: (state.tries < _MAX_STEPS) & ~state.done, descend, varying_like(state, start)).x


def starting_point(support: Array, coefficients: Array, original: Array, candidates: Array) -> Array:
    """Beside the candidate whose coefficient has grown most since the `original` ones.

    Like complete pivoting, this keeps later rounding errors from being magnified.
    """
    y = support[jnp.where(candidates, size_of(coefficients) / size_of(original), -1).argmax()]
    gap = jnp.where((coefficients != 0) & (support != y), jnp.abs(support - y), jnp.inf).min()
    return lax.complex(y - gap / 2, -gap / 2)
