"""The unitary interpolant at mirrored nodes, and its phase error, in real arithmetic.

Every other node is a support point y_j; the rest are test nodes. With θ(x) = (ωx + nπ)/2,

    r(ix) = (-1)^n conj(d) / d,    d = A - iB = Σ_j w_j (x cos θ(y_j) - i y_j sin θ(y_j)) / (x² - y_j²),

which is unitary and matches exp(iωx) at ±y_j for any real weights w. The phase error is
e = -2 atan(S / C), where C + iS = exp(iθ(x)) d, and the weights make S vanish at the test nodes.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.primitives import stored
from .arrays import across, alternating_sign, cauchy_kernel, in_use, position
from .elimination import null_vector
from .pairwise import sums_over
from .phase import arctan, cos_sin


class Interpolant(NamedTuple):
    """Support points y_j ≥ 0 with w_j cos θ(y_j) and w_j sin θ(y_j), which are 0 in the padding."""

    degree: Array
    omega: Array
    support: Array
    cosine: Array
    sine: Array


class PhaseError(NamedTuple):
    """e, e', e'' and |d|² at some points. `cosine` has the sign of C."""

    value: Array
    slope: Array
    curvature: Array
    modulus_squared: Array
    cosine: Array


@jax.jit  # so that a pass traces it once
def half_phase(degree: Array, omega: Array, x: Array) -> tuple[Array, Array]:
    """cos θ(x) and sin θ(x), up to a sign that is common to all x."""
    return cos_sin(across(omega / 2, x), x, across(jnp.int32(degree) & 1, x))


def interpolate(degree: Array, omega: Array, nodes: Array, *, pivoting: bool = True) -> Interpolant:
    """The unitary rational function that matches exp(iωx) at the folded nodes.

    The weights are the null vector of the Loewner matrix (t sin θ(t) cos θ(y) - cos θ(t) y sin θ(y)) / (t² - y²).
    The outermost support point has weight 1.

    Args:
        degree: The degree n, as an integer array.
        omega: The frequency, with 0 < ω < (n + 1) π.
        nodes: Folded, with distinct padding.
        pivoting: A static choice. False is faster, and as accurate near the best approximant's nodes. It fails
            where the gap from a test node t to the support point y inside it is a period 2π/ω.

    Returns:
        The folded interpolant, for the other kernels.

    Examples:
        >>> n, omega = jnp.int32(8), jnp.float64(13.99)
        >>> nodes, guess, _ = jax.jit(rx.kernels.prolate_start, static_argnums=2)(n, omega, 8)
        >>> r = jax.jit(rx.kernels.interpolate)(n, omega, nodes)
        >>> r.support.shape
        (5,)
    """
    cosine, sine = stored(half_phase(degree, omega, nodes))

    def paired(at_tests: Array, at_support: Array) -> Array:
        return jnp.stack([at_tests[1::2], jnp.roll(at_support[::2], -1, axis=0)])

    used, moment = in_use(nodes, degree - (degree & 1)), nodes * sine
    first, second = jnp.where(used, cosine, 0), jnp.where(used, moment, 0)
    null = null_vector(paired(nodes, nodes), (paired(second, first), paired(first, -second)), pivoting)
    weights = stored(jnp.roll(null, 1, axis=0))
    return Interpolant(degree, omega, *stored((nodes[::2], weights * cosine[::2], weights * sine[::2])))


def cauchy_sums(r: Interpolant, x: Array, powers: int) -> tuple[Array, ...]:
    """Σ w cos θ / (x² - y²)^p and Σ w y sin θ / (x² - y²)^p for p = 1 … powers, leaving out y = x."""
    return sums_over(partial(_cauchy_terms, x, powers), r.support, r.cosine, r.sine)


def _cauchy_terms(x: Array, powers: int, support: Array, cosine: Array, sine: Array) -> list[Array]:
    kernel = cauchy_kernel(x, support)
    terms = [cosine[:, None] * kernel, (support * sine)[:, None] * kernel]
    for _ in range(powers - 1):
        terms += [terms[-2] * kernel, terms[-1] * kernel]
    return terms


def phase_terms(x: Any, six_sums: Sequence[Any], cosine: Any, sine: Any) -> tuple[Any, Any, Any, Any, Any]:
    """C, S, |d|², g' and g'' from `cauchy_sums` and `half_phase`. Plain arithmetic, for any kind of number."""
    p0, b, p1, q1, p2, q2 = six_sums
    u = x * x
    a, a1, a2 = x * p0, p0 - 2 * u * p1, x * (8 * u * p2 - 6 * p1)
    b1, b2 = -2 * x * q1, 8 * u * q2 - 2 * q1
    modulus_squared = a * a + b * b
    slope = 2 * (a * b1 - a1 * b) / modulus_squared
    curvature = 2 * (a * b2 - a2 * b - slope * (a * a1 + b * b1)) / modulus_squared
    return cosine * a + sine * b, sine * a - cosine * b, modulus_squared, slope, curvature


def phase_error(r: Interpolant, x: Array) -> PhaseError:
    """The phase error e in (-π, π), with two derivatives.

    Args:
        r: The result of `interpolate`.
        x: A vector of points other than the support.

    Returns:
        Its `value`, `slope` and `curvature` there.

    Examples:
        >>> n, omega = jnp.int32(8), jnp.float64(13.99)
        >>> nodes, guess, _ = jax.jit(rx.kernels.prolate_start, static_argnums=2)(n, omega, 8)
        >>> r = jax.jit(rx.kernels.interpolate)(n, omega, nodes)
        >>> print(f"{jax.jit(rx.kernels.phase_error)(r, guess).value[0]:.1e}")
        -9.4e-05
    """
    c, s, modulus_squared, slope, curvature = phase_terms(x, cauchy_sums(r, x, 3), *half_phase(r.degree, r.omega, x))
    return PhaseError(-2 * arctan(s / c), slope - across(r.omega, x), curvature, modulus_squared, c)


def slope_change(r: Interpolant, change: Interpolant, x: Array) -> Array:
    """To first order, the change of e'(x) with r. Unlike `jax.jvp` of `phase_error`, it stores no n² terms."""

    def slope(six_sums: Sequence[Array]) -> Array:
        return phase_terms(x, six_sums, 1, 0)[3]

    def terms_and_changes(*block: Array) -> list[Array]:
        terms, changes = jax.jvp(partial(_cauchy_terms, points, 3), block[:3], block[3:])
        return [*terms, *changes]

    # Terms that two sums shared would be written out. So these make one sweep, over points of their own.
    points = stored(x)
    totals = sums_over(terms_and_changes, r.support, r.cosine, r.sine, change.support, change.cosine, change.sine)
    return jax.jvp(slope, (totals[:6],), (totals[6:],))[1] - change.omega[None]


def is_unwrapped(at_extrema: PhaseError) -> Array:
    """Whether the phase error reaches each extremum from the outermost node without passing ±π.

    Until it does, C changes sign only at the support points. A pole close to the axis therefore
    shows here, however narrow its spike.
    """
    cosine = at_extrema.cosine
    return alternating_sign((position(cosine) + 1) // 2, cosine.dtype) * cosine > 0


def scaled_node_slopes(r: Interpolant, nodes: Array) -> Array:
    """e'·|d|² at the nodes. At a support point y, d is first multiplied by x² - y²."""
    p0, q0, p1, q1 = cauchy_sums(r, nodes, 2)
    u = nodes * nodes
    is_support = position(nodes) & 1 == 0
    cosine, sine = jnp.repeat(r.cosine, 2, axis=0), jnp.repeat(r.sine, 2, axis=0)
    a = nodes * jnp.where(is_support, cosine, p0)
    b = jnp.where(is_support, nodes * sine, q0)
    a1 = jnp.where(is_support, cosine + 2 * u * p0, p0 - 2 * u * p1)
    b1 = 2 * nodes * jnp.where(is_support, q0, -q1)
    return 2 * (a * b1 - a1 * b) - across(r.omega, nodes) * (a * a + b * b)
