"""The a priori estimates of Jawecki's paper (arXiv:2504.10062, section 3), in terms of t = log(error)."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from ..kernels.arrays import select
from ..kernels.phase import horner

# Table 1 of the paper, constant terms first.
_A = (
    7.7325733748629055e-1, -5.777408873924058e-1, -6.860343132683391e-2, -1.4498935965331126e-2,
    -2.0017032381431967e-3, -1.792107115710027e-4, -1.0467338695044732e-5, -3.9545380249348945e-7,
    -9.304919862544986e-9, -1.2386694533170104e-10, -7.121569685837123e-13,
)  # fmt: skip
_B = (
    -9.296235152950844e-1, -2.4713673601660884e-2, -8.54706119111975e-3, -2.0382018252632794e-3,
    -3.2440829161667404e-4, -3.459972041530702e-5, -2.4972665972026706e-6, -1.2203258361585594e-7,
    -3.971747584379515e-9, -8.237224551239086e-11, -9.84139635152686e-13, -5.152327054589812e-15,
)  # fmt: skip
_A_EXTRAPOLATED = (1.2653161350741573, -3.4960298585304206e-1)
_B_EXTRAPOLATED = (-8.76285182160704e-1, 2.8332004893961966e-4)
_FITTED_FROM = math.log(1e-14) - 1e-12


def fitted_coefficients(log_error: Array) -> tuple[Array, Array]:
    """p_a and p_b in ω = (n + 1) π exp(-p_a n^p_b)."""
    fitted, t = log_error >= _FITTED_FROM, jnp.maximum(log_error, _FITTED_FROM)
    return (
        jnp.where(fitted, horner(_A, t), horner(_A_EXTRAPOLATED, log_error)),
        jnp.where(fitted, horner(_B, t), horner(_B_EXTRAPOLATED, log_error)),
    )


def experimental_frequency(n: Array, log_error: Array) -> Array:
    """The fit has no value at degree 0, so the asymptotic formula stands in there."""
    a, b = fitted_coefficients(log_error)
    fit = (n + 1) * math.pi * jnp.exp(-a * jnp.maximum(n, 1) ** b)
    return jnp.where(n == 0, jnp.exp(log_error), fit)


def experimental_log_error(n: Array, omega: Array) -> Array:
    # The extrapolation turns back where (p_a n^p_b)' = 0, far below any error that matters.
    turn = -1 / (_B_EXTRAPOLATED[1] * jnp.log(jnp.maximum(n, 2))) - _A_EXTRAPOLATED[0] / _A_EXTRAPOLATED[1]
    low = jnp.maximum(turn + 1, math.log(jnp.finfo(omega.dtype).tiny))
    high = jnp.full_like(low, math.log(2))
    least, most = experimental_frequency(n, low), experimental_frequency(n, high)

    def bisect(residual: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            return select(residual(middle) < 0, (middle, ends[1]), (ends[0], middle))

        return lax.fori_loop(0, 64, halve, (low, high))[0]

    reachable = jnp.where((least <= omega) & (omega <= most), omega, most)
    root = lax.custom_root(
        lambda t: jnp.log(experimental_frequency(n, t) / reachable), high, bisect, lambda g, y: y / g(jnp.ones_like(y))
    )
    return jnp.where(omega < least, -jnp.inf, jnp.where(omega > most, high, root))


def _log_asymptotic_constant(n: Array) -> Array:
    """log of 2 (n!)² / ((2n)! (2n + 1)!)."""
    return math.log(2) + 2 * gammaln(n + 1) - gammaln(2 * n + 1) - gammaln(2 * n + 2)


def asymptotic_frequency(n: Array, log_error: Array) -> Array:
    return 2 * jnp.exp((log_error - _log_asymptotic_constant(n)) / (2 * n + 1))


def asymptotic_log_error(n: Array, omega: Array) -> Array:
    return _log_asymptotic_constant(n) + (2 * n + 1) * jnp.log(omega / 2)


def _prefers_asymptotic(n: Array, log_error: Array) -> Array:
    return log_error < -2 * (n - 4) / 3 * math.log(10)


def combined_frequency(n: Array, log_error: Array) -> Array:
    choices = asymptotic_frequency(n, log_error), experimental_frequency(n, log_error)
    return jnp.where(_prefers_asymptotic(n, log_error), *choices)


def combined_log_error(n: Array, omega: Array) -> Array:
    asymptotic = jnp.minimum(asymptotic_log_error(n, omega), math.log(2))
    return jnp.where(_prefers_asymptotic(n, asymptotic), asymptotic, experimental_log_error(n, omega))
