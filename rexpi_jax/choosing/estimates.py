"""A priori estimates that link degree, frequency and best error. None of them solves anything."""

import math
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..kernels.arrays import select
from ..kernels.law import decay_at, degree_at, frequency_at
from ..runtime.batches import broadcast_together
from ..runtime.loops import while_any
from ..runtime.programs import program
from ..runtime.tracing import is_known
from . import paper_estimates as paper

Estimate = Literal["elliptic", "experimental", "asymptotic", "combined"]

_BEYOND = 2**24 - 1  # one more than the highest degree that is searched
_BLEND = 0.4  # fitted: how fast the prefactor sets in as the error falls from 2


def _log_prefactor(n: Array) -> Array:
    """log of c_n = (n!)² (2N/e)^N / ((2n)! N!) with N = 2n + 1, by Stirling's series, which does not cancel."""

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    m = jnp.maximum(n, 1)
    return 2 * remainder(m) - remainder(2 * m) - remainder(2 * m + 1) - jnp.log1p(0.5 / m) / 2


def elliptic_log_error(n: Array, omega: Array) -> Array:
    """log of 2 c_n^tanh(0.4 a) exp(-a) for the law's decay a. At degree 0, r = 1 and the error is known."""
    # Before k² can underflow, the law has become the power ω^(2n+1).
    resolved = jnp.maximum(omega, jnp.finfo(omega.dtype).eps)
    decay = decay_at(n, resolved)
    law = jnp.tanh(_BLEND * decay) * _log_prefactor(n) - decay + (2 * n + 1) * jnp.log(omega / resolved)
    return math.log(2) + jnp.where(n == 0, jnp.log(jnp.sin(jnp.where(n == 0, omega, 1) / 2)), law)


def _elliptic_frequency(n: Array, log_error: Array) -> Array:
    eps, prefactor = jnp.finfo(n.dtype).eps, _log_prefactor(n)
    target = jnp.maximum(math.log(2) - log_error, eps)

    def newton(_: int, decay: Array) -> Array:
        tanh = jnp.tanh(_BLEND * decay)
        return decay - (decay - tanh * prefactor - target) / (1 - _BLEND * (1 - tanh**2) * prefactor)

    decay = lax.fori_loop(0, 3, newton, target)
    resolved = jnp.minimum(decay, -math.log(eps) * (2 * n + 1))
    law = frequency_at(n, resolved) * jnp.exp((resolved - decay) / (2 * n + 1))
    return jnp.where(n == 0, 2 * jnp.arcsin(jnp.exp(-target)), law)


def log_frequency(n: Array, log_error: Array) -> tuple[Array, Array]:
    """The law's log ω and its derivative in the log of the error. Neither underflows, however small the error is."""
    # Below this, the error is a power of ω.
    resolved = jnp.maximum(log_error, 2 * (2 * n + 1) * math.log(jnp.finfo(n.dtype).eps))
    value, slope = jax.jvp(lambda u: jnp.log(_elliptic_frequency(n, u)), (resolved,), (jnp.ones_like(resolved),))
    return value + slope * (log_error - resolved), slope


_METHODS = {
    "elliptic": (elliptic_log_error, _elliptic_frequency),
    "experimental": (paper.experimental_log_error, paper.experimental_frequency),
    "asymptotic": (paper.asymptotic_log_error, paper.asymptotic_frequency),
    "combined": (paper.combined_log_error, paper.combined_frequency),
}


def checked_error(error: Any) -> Any:
    """A target error, which has to lie in (0, 2)."""
    error = checks.numeric("error", error)
    if is_known(error):
        known = np.asarray(error)
        remedy = "No approximant is exact, and even r = 1 has error 2."
        checks.require((known > 0) & (known < 2), "error", known, "between 0 and 2, both excluded", remedy)
    return error


def _arguments(method: str, dtype: DTypeLike, **values: Any) -> list[Any]:
    checks.choice("method", method, tuple(_METHODS))
    dtype = checks.working_dtype(dtype)
    shape = checks.common_shape(**{name: value.shape for name, value in values.items()})
    return broadcast_together(shape, dtype, *values.values())


def _is_degree(n: Array) -> Array:
    return (n >= 0) & (n <= checks.MAX_DEGREE) & (n == jnp.floor(n))


@partial(program, static_argnums=0)
def _error(method: str, n: Array, omega: Array) -> Array:
    n, omega = lax.stop_gradient(n), jnp.abs(omega)
    ordinary = (omega > 0) & (omega < (n + 1) * math.pi)
    log_error = _METHODS[method][0](n, jnp.where(ordinary, omega, 1))
    error = jnp.where(ordinary, jnp.minimum(jnp.exp(jnp.minimum(log_error, 1)), 2), jnp.where(omega == 0, 0, 2))
    return jnp.where(_is_degree(n) & jnp.isfinite(omega), error, jnp.nan)


@partial(program, static_argnums=0)
def _frequency(method: str, n: Array, error: Array) -> Array:
    n = lax.stop_gradient(n)
    return jnp.where(_is_degree(n) & (error > 0) & (error < 2), _METHODS[method][1](n, jnp.log(error)), jnp.nan)


@partial(program, static_argnums=0)
def _degree(method: str, omega: Array, error: Array) -> Array:
    """Search outwards from the elliptic law's degree in doubling strides, and then halve. Two tries are usual."""
    omega, error = lax.stop_gradient((jnp.abs(omega), error))

    def try_degree(search: tuple[Array, ...]) -> tuple[Array, ...]:
        stride, tried, low, high = search
        n = tried.astype(omega.dtype)
        enough = (_METHODS[method][1](n, jnp.log(error)) >= omega) & (omega < (n + 1) * math.pi)
        low, high = select(high - low > 1, select(enough, (low, tried), (tried, high)), (low, high))
        step = jnp.minimum(stride, (high - low) // 2)
        return jnp.minimum(2 * stride, _BEYOND), jnp.where(enough, high - step, low + step), low, high

    is_valid = (error > 0) & (error < 2) & jnp.isfinite(omega)
    guess = jnp.nan_to_num(degree_at(omega, jnp.log(2 / error)))
    guess = jnp.clip(jnp.ceil(guess), 0, _BEYOND - 1).astype(jnp.int32)
    low = jnp.where(is_valid, jnp.int32(-1), _BEYOND - 1)
    start: tuple[Array, ...] = jnp.int32(1), guess, low, jnp.full_like(guess, _BEYOND)
    degree = while_any(lambda search: (search[3] - search[2] > 1).any(), try_degree, start)[3]
    return jnp.where(degree < _BEYOND, degree, -1)


def estimate_error(
    degree: Numbers, omega: Numbers, *, method: Estimate = "elliptic", dtype: DTypeLike = jnp.float64
) -> Array:
    """An estimate of the best error, without solving. It is differentiable in `omega`.

    Args:
        degree: Whole numbers. They broadcast with `omega`.
        omega: Real frequencies.
        method: "elliptic", which is within 1% from degree 4 on and 1.5% below, or the paper's "experimental",
            "asymptotic" or "combined".
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The errors, or NaN for bad traced input.

    Examples:
        >>> print(f"{rx.estimate_error(32, 84.16):.1e}")
        1.0e-04
    """
    return _error(
        method,
        *_arguments(method, dtype, degree=checks.degrees(degree, np.float64), omega=checks.finite("omega", omega)),
    )


def estimate_frequency(
    degree: Numbers, error: Numbers, *, method: Estimate = "elliptic", dtype: DTypeLike = jnp.float64
) -> Array:
    """The ω > 0 at which `estimate_error` gives `error`. It is differentiable in `error`.

    Args:
        degree: Whole numbers. They broadcast with `error`.
        error: Targets between 0 and 2.
        method: As in `estimate_error`.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The frequencies, or NaN for bad traced input.

    Examples:
        >>> print(f"{rx.estimate_frequency(32, 1e-4):.1f}")
        84.2
    """
    return _frequency(
        method, *_arguments(method, dtype, degree=checks.degrees(degree, np.float64), error=checked_error(error))
    )


def estimate_degree(
    omega: Numbers, error: Numbers, *, method: Estimate = "elliptic", dtype: DTypeLike = jnp.float64
) -> Array:
    """The least degree whose `estimate_frequency` reaches |ω|.

    Args:
        omega: Real frequencies, up to 1e7 in size. They broadcast with `error`.
        error: Targets between 0 and 2.
        method: As in `estimate_error`.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The degrees as integers, or -1 for bad traced input.

    Examples:
        >>> print(rx.estimate_degree(60.0, 1e-10))
        30
    """
    omega = checks.finite("omega", omega)
    if is_known(omega):
        checks.require(np.abs(omega) <= 1e7, "omega", omega, "at most 1e7 in size", "Split it into shorter steps.")
    return _degree(method, *_arguments(method, dtype, omega=omega, error=checked_error(error)))
