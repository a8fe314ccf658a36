"""Ways to move the folded nodes so that the peaks of the error level out. Each returns new nodes."""

import jax.numpy as jnp
from jax import Array

from ..runtime.primitives import stored
from .arrays import across, cauchy_kernel, in_use, largest, outer_neighbour, position, square_differences, total
from .extrema import Peaks
from .interpolation import Interpolant, scaled_node_slopes
from .pairwise import product_over, sums_over

_BRASIL_SCALE = 2.2  # κ in the paper
_BRASIL_MAX_STEP = 0.1  # σ_max
_FRANKE_STEP = 0.1
_MAX_SHRINK = 0.75


def _paired_ratios(degree: Array, x: Array, zeros: tuple[Array, Array], extrema: Array) -> Array:
    """Π (x² - zero²) / Π (x² - η²), leaving out factors that vanish.

    Two zeros go with the two extrema around them, so no partial product overflows and a block
    costs one division. Padding moves to 0, where it cancels.
    """
    used = in_use(extrema, degree)
    inner = jnp.where(used[1::2], extrema[1::2], 0)
    x, *roots = stored((x, *(jnp.where(used[::2], v, 0) for v in (*zeros, extrema[::2])), inner))

    def factors(*roots: Array) -> Array:
        a, b, c, d = (jnp.where(f == 0, 1, f) for f in (square_differences(x, root) for root in roots))
        return a * b / (c * d)

    return product_over(factors, *roots)


def extremum_weights(r: Interpolant, extrema: Array, modulus_squared: Array) -> Array:
    """λ_i = |q(η_i)|² / (η_i Π' (η_i² - η_k²)), for the denominator q of r.

    A change of the nodes changes e by an odd polynomial of degree 2n - 1 over |q|², so its values
    at the extrema satisfy Σ λ_i δe(η_i) = 0.
    """
    ratios = _paired_ratios(r.degree, extrema, (r.support, r.support), extrema)
    return jnp.where(in_use(extrema, r.degree), modulus_squared * ratios / extrema, 0)


def _cauchy_solve(degree: Array, nodes: Array, extrema: Array, residues: Array, divisor: Array) -> Array:
    """-x_j / divisor_j · Σ_i residues_i / (x_j² - η_i²) at the nodes that may move, and 0 at the rest."""
    moves = in_use(nodes, degree - 1)
    x, residues = stored((jnp.where(moves, nodes, 0), jnp.where(in_use(nodes, degree), residues, 0)))
    (summed,) = sums_over(lambda residues, extrema: [residues[:, None] * cauchy_kernel(x, extrema)], residues, extrema)
    return -x * summed / jnp.where(moves, divisor, 1)


def node_response(r: Interpolant, nodes: Array, extrema: Array, weighted_change: Array) -> Array:
    """To first order, the move of the nodes that changes e(η_i) by `weighted_change` / λ_i."""
    ratios = _paired_ratios(r.degree, nodes, (r.support, r.support), extrema)
    return _cauchy_solve(r.degree, nodes, extrema, weighted_change, scaled_node_slopes(r, nodes) * ratios)


def _in_order(degree: Array, nodes: Array, move: Array) -> Array:
    """The moved nodes, with the move shortened if it would close most of a gap."""
    shrink = largest((move - outer_neighbour(move, 0)) / (outer_neighbour(nodes, 1) - nodes), degree)[None]
    return jnp.where(jnp.isfinite(shrink), nodes + move / jnp.maximum(shrink / _MAX_SHRINK, 1), nodes)


def _mean(values: Array, degree: Array) -> Array:
    return (total(values, degree) / (degree + 1).astype(values.dtype))[None]


def newton_correction(r: Interpolant, nodes: Array, peaks: Peaks) -> Array:
    """Newton's step for log |e(η_i)| = constant, in O(n²).

    It is Maehly's direct formula with the factor h of e = h Π (x - x_j) / |q|² kept, where Maehly
    takes h as constant. That scales the rows and columns of the same Cauchy system.

    Args:
        r: The result of `interpolate`.
        nodes: Its folded nodes.
        peaks: The result of `polish_extrema`.

    Returns:
        The new nodes.

    Examples:
        >>> n, omega = jnp.int32(8), jnp.float64(13.99)
        >>> nodes, guess, _ = jax.jit(rx.kernels.prolate_start, static_argnums=2)(n, omega, 8)
        >>> r = jax.jit(rx.kernels.interpolate)(n, omega, nodes)
        >>> peaks = jax.jit(rx.kernels.polish_extrema)(r, nodes, guess, 1e-6)
        >>> moved = jax.jit(rx.kernels.newton_correction)(r, nodes, peaks)
        >>> print(0 < abs(moved - nodes).max() < 1e-4)
        True
    """
    weights = extremum_weights(r, peaks.points, peaks.modulus_squared) * peaks.value
    level = jnp.log(peaks.height / peaks.height[:1])
    mean = total(weights * level, r.degree) / total(weights, r.degree)
    return _in_order(r.degree, nodes, node_response(r, nodes, peaks.points, weights * (mean[None] - level)))


def maehly_correction(
    degree: Array, nodes: Array, extrema: Array, errors: Array, bilinear: Array | bool = False
) -> Array:
    """Maehly's second method by Dunham's direct formula, in O(n²).

    Args:
        degree: The degree n, as an integer array.
        nodes: The folded nodes.
        extrema: The folded extrema between them.
        errors: The errors ε_i there.
        bilinear: Whether to replace the right-hand side log(ε_i / ε̄), for the geometric mean ε̄, by its
            bilinear approximation.

    Returns:
        The new nodes.

    Examples:
        >>> n, nodes, errors = jnp.int32(1), jnp.array([0.5, 0.0]), jnp.array([0.2, 0.1])
        >>> print(jax.jit(rx.kernels.maehly_correction)(n, nodes, jnp.array([1.0, 0.3]), errors)[0] > 0.5)
        True
    """
    logs = jnp.log(errors)
    level = logs - _mean(logs, degree)
    level = jnp.where(across(bilinear, level), 2 * jnp.tanh(level / 2), level)  # = 2 (ε_i - ε̄) / (ε_i + ε̄)
    zeros = (nodes[::2], jnp.where(in_use(nodes, degree)[1::2], nodes[1::2], 0))
    weights = _paired_ratios(degree, extrema, zeros, extrema) / extrema**2
    divisor = 2 * _paired_ratios(degree, nodes, zeros, extrema)
    return _in_order(degree, nodes, _cauchy_solve(degree, nodes, extrema, -weights * level, divisor))


def brasil_correction(degree: Array, nodes: Array, errors: Array) -> Array:
    """Hofreither's BRASIL step: shrink the gaps of large error and stretch those of small error.

    Args:
        degree: The degree n, as an integer array.
        nodes: The folded nodes.
        errors: The largest error in each gap.

    Returns:
        The new nodes.

    Examples:
        >>> n, nodes, errors = jnp.int32(1), jnp.array([0.5, 0.0]), jnp.array([0.2, 0.1])
        >>> print(f"{jax.jit(rx.kernels.brasil_correction)(n, nodes, errors)[0]:.3f}")
        0.552
    """
    n, mean = across(degree.astype(nodes.dtype), nodes), _mean(errors, degree)
    deviation = largest(jnp.abs(errors - mean), degree)[None]
    step = jnp.minimum(_BRASIL_MAX_STEP, _BRASIL_SCALE * deviation / (jnp.maximum(n, 1) * mean))
    gaps = (outer_neighbour(nodes, 1) - nodes) * jnp.exp(jnp.log1p(-step) * (errors - mean) / deviation)
    index = position(nodes)
    gaps = stored(jnp.where(in_use(gaps, degree), gaps, 0))
    (inside,) = sums_over(lambda place, gap: [jnp.where(place[:, None] > index[None], gap[:, None], 0)], index, gaps)
    moved = inside / (inside[:1] + gaps[:1])
    return jnp.where(in_use(nodes, degree - 1) & jnp.isfinite(moved), moved, nodes)


def franke_correction(degree: Array, nodes: Array, extrema: Array, errors: Array) -> Array:
    """Franke's step: each node moves towards the larger of the two peaks beside it."""
    mean = _mean(errors, degree)
    rise, span = (v - jnp.roll(v, -1, axis=0) for v in (errors, extrema))
    return _in_order(degree, nodes, jnp.where(in_use(nodes, degree - 1), _FRANKE_STEP * rise * span / mean, 0))
