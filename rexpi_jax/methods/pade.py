"""The diagonal Padé approximant exp(2z) ≈ θ_n(z) / θ_n(-z), for the reverse Bessel polynomial θ_n."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..rational.approximant import Approximant
from ..runtime.meshes import copied

# Beyond this, rounding blurs the poles too much to tell a pair from two real ones.
_LAST_PAIRED_DEGREE = 24


@lru_cache(maxsize=32)
def _barycentric_form(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Support and coefficients in the variable ωx/2. They depend on the degree alone."""
    # The form is well-conditioned when θ_n(iy) turns by π from one support point to the next.
    # Debye's expansion gives that phase: y up to ν, and from there a curve that levels off at νπ/2.
    order = degree + 0.5
    angle = np.linspace(0, np.pi / 2, 64 * (degree + 1), endpoint=False)
    phases, points = np.r_[0, order * (angle + np.tan(np.pi / 4 - angle / 2))], np.r_[0, order / np.cos(angle)]
    turns = np.pi * (np.arange(degree + 1) - degree / 2)
    support = np.sign(turns) * np.interp(np.abs(turns), phases, points)

    # θ_n(-iy_j) / Π' (y_j - y_k), by the recurrence for θ_k / θ_(k-1), with the exponents kept apart.
    z, index = -1j * support, np.arange(degree + 1)
    coefficients, exponents, ratio = np.ones_like(z), np.zeros_like(index), 1 + z
    for k in range(1, degree + 1):
        coefficients *= ratio / (support - support[np.where(index >= k, k - 1, k)])
        ratio = 2 * k + 1 + z * z / ratio
        exponent = np.frexp(np.abs(coefficients))[1]
        coefficients, exponents = coefficients * np.exp2(-exponent.astype(float)), exponents + exponent
    coefficients *= np.exp2(exponents - exponents.max())
    return support, (coefficients + (-1) ** degree * coefficients[::-1].conj()) / 2


def pade(degree: int, omega: Numbers, *, dtype: DTypeLike = jnp.float64) -> Approximant:
    """The Padé approximant of type (degree, degree) to exp(ωz) at z = 0, batched over `omega`.

    Args:
        degree: One whole number, up to 8192.
        omega: Real frequencies.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The approximants.

    Examples:
        >>> print(f"{rx.pade(1, 1.0)(1.0).real:.6f}")  # (1 + z/2) / (1 - z/2)
        3.000000
    """
    dtype = checks.working_dtype(dtype)
    degree = checks.one_degree(degree)
    omega = jnp.asarray(copied(checks.finite("omega", omega)), dtype)
    support, coefficients = _barycentric_form(degree)

    def for_each(part: np.ndarray, kind: Any) -> jax.Array:
        return jnp.zeros_like(omega, kind)[..., None] + part.astype(kind).reshape(*[1] * omega.ndim, -1)

    parts = for_each(support, dtype), for_each(coefficients, np.result_type(dtype, np.complex64))
    return Approximant(
        jnp.full_like(omega, degree, jnp.int32), omega, *parts, omega / 2, symmetric=degree <= _LAST_PAIRED_DEGREE
    )
