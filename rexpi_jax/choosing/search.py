"""Find the frequency or the degree that attains an error, with certified solves."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..runtime.batches import broadcast_together, over_batch
from ..runtime.primitives import opaque
from ..runtime.programs import program
from ..runtime.tracing import is_known
from ..solver.certificate import rounding_noise
from ..solver.lanes import SMALL_DEGREES, shared_degree
from ..solver.request import require_affordable_batch
from ..solver.solution import Solution, warn_of_failures
from ..solver.solve import solve_quietly
from ..solver.status import Status
from .estimates import checked_error, estimate_degree, estimate_frequency

_MAX_ROUNDS = 10
_TIGHT = 1e-10  # about the least tol that every degree reaches in float64


def _require_reachable(degree: Any, error: Any, dtype: np.dtype) -> None:
    if is_known(error):
        error, floor = np.asarray(error), rounding_noise(np.asarray(degree if is_known(degree) else 0), dtype)
        better = "rexpi_jax.precise.solve" if dtype == np.float64 else "float64"
        remedy = f"{dtype} cannot certify a smaller one: {better} goes further, and the estimates work at any size."
        checks.require(error >= floor, "error", error, f"at least {floor.max(initial=0):.2g}", remedy)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(program, static_argnums=0)
def _frequency_for(capacity: int, degree: Array, error: Array, tol: Array) -> Array:
    return over_batch(lambda flat: _by_secants(capacity, *flat), (degree, error, tol), error.shape)


def _by_secants(capacity: int, degree: Array, error: Array, tol: Array) -> Array:
    """The secant method on estimate_frequency(true error at ω), which is close to the identity."""
    noise = rounding_noise(degree, error.dtype)
    # Aim at the middle of the band of errors just under the target.
    half_band = jnp.maximum(tol / 2 * jnp.minimum(error, 2 - error), noise / 16)
    aim = jnp.where(error >= noise, error - half_band, jnp.nan)
    goal = estimate_frequency(degree, aim, dtype=error.dtype)

    def secant(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, omega, done, last_omega, last_value = state
        reached = solve_quietly(degree, omega, tol / 8, capacity, dtype=omega.dtype).error
        value = estimate_frequency(degree, reached, dtype=omega.dtype)
        slope = jnp.where(omega == last_omega, 1, (value - last_value) / (omega - last_omega))
        moved = omega - (value - goal) / jnp.clip(slope, 0.5, 2)
        done |= (jnp.abs(reached - aim) <= half_band) | ~(moved < (degree + 1) * math.pi)
        return rounds + 1, jnp.where(done, omega, moved), done, omega, value

    state: tuple[Array, ...] = (jnp.int32(0), goal, jnp.zeros_like(goal, bool), goal, goal)
    return lax.while_loop(lambda state: (state[0] < _MAX_ROUNDS) & ~jnp.all(state[2]), secant, state)[1]


@_frequency_for.defjvp
def _frequency_jvp(capacity: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    degree, _, tol = primals

    def error_at(omega: Array) -> Array:
        return solve_quietly(degree, omega, tol / 8, capacity, dtype=omega.dtype).error

    omega = opaque(partial(_frequency_for, capacity), *primals)
    slope = jax.jvp(error_at, (omega,), (jnp.ones_like(omega),))[1]
    return omega, tangents[1] / jnp.where(slope > 0, slope, 1)  # where it failed, the final solve gives NaN


@program
def _status_at(solution: Solution, target: Array, band: Array) -> Array:
    missed = jnp.abs(solution.error - target) > band * target + rounding_noise(solution.degree, target.dtype)
    return jnp.where(solution.success & missed, int(Status.MAX_STEPS), solution.status)


def find_frequency(
    degree: Numbers,
    error: Numbers,
    *,
    tol: Numbers = 1e-6,
    max_degree: int | None = None,
    dtype: DTypeLike = jnp.float64,
) -> Solution:
    """The largest frequency at which a degree attains an error, with its certificate.

    It is batched, works under `jit` and is differentiable in `error`.

    Args:
        degree: Whole numbers. They broadcast with `error` and `tol`.
        error: Targets between the rounding floor and 2.
        tol: How far below the target the error may end, relative to it.
        max_degree: A static bound on the degree. A traced degree needs it.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The solution at that ω > 0. Its error is at most `tol` of the target below it, or within rounding of it.

    Examples:
        >>> print(f"{rx.find_frequency(8, 1e-4).omega:.2f}")
        14.04
    """
    dtype = checks.working_dtype(dtype)
    degree, error, tol = checks.degrees(degree, dtype), checked_error(error), checks.tolerance(tol)
    bound = checks.degree_bound(degree, max_degree, dtype)
    shape = checks.common_shape(degree=degree.shape, error=error.shape, tol=tol.shape)
    _require_reachable(degree, error, dtype)
    require_affordable_batch(shape, bound, 4, degree, error, tol)
    n, target, band = broadcast_together(shape, dtype, degree, error, tol)
    solution = solve_quietly(degree, _frequency_for(shared_degree(bound), n, target, band), tol / 8, bound, dtype=dtype)
    solution = replace(solution, status=_status_at(solution, target, band))
    warn_of_failures(solution.degree, solution.omega, solution.status)
    return solution


@partial(program, static_argnums=0)
def _least_degree(capacity: int, guess: Array, omega: Array, error: Array) -> tuple[Array, Array]:
    """The least degree whose certificate attains the error, and whether the one below is proved not to."""
    return over_batch(lambda flat: _walk(capacity, *flat), lax.stop_gradient((guess, omega, error)), guess.shape)


def _walk(capacity: int, guess: Array, omega: Array, error: Array) -> tuple[Array, Array]:
    def walk(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, degree, *_ = state
        pair = solve_quietly(
            jnp.stack([degree - 1, degree], axis=-1), omega[..., None], _TIGHT, capacity, dtype=omega.dtype
        )
        move = jnp.where(pair.error[..., 0] <= error, -1, (pair.error[..., 1] > error).astype(jnp.int32))
        return rounds + 1, degree + move, move != 0, (degree == 0) | (pair.lower_bound[..., 0] > error)

    yes = jnp.ones_like(guess, bool)
    state: tuple[Array, ...] = (jnp.int32(0), jnp.minimum(guess, capacity), yes, ~yes)
    _, degree, moving, proved = lax.while_loop(lambda state: (state[0] < _MAX_ROUNDS) & jnp.any(state[2]), walk, state)
    return jnp.where(moving | (error < rounding_noise(degree, error.dtype)), -1, degree), proved


def find_degree(
    omega: Numbers, error: Numbers, *, max_degree: int | None = None, dtype: DTypeLike = jnp.float64
) -> Solution:
    """The least degree n that attains an error at a frequency, with its certificate.

    Args:
        omega: Real frequencies. They broadcast with `error`.
        error: Targets between the rounding floor and 2.
        max_degree: A static bound on the degree. Traced input needs it, and is INVALID where it is too small.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The solution of degree n. Its own error proves that n is enough, and the lower bound at n - 1 that less is not.

    Warns:
        RuntimeWarning: If degree n - 1 is within rounding of the target, so that no proof is possible.

    Examples:
        >>> print(rx.find_degree(10.0, 1e-3).degree)
        6
    """
    dtype = checks.working_dtype(dtype)
    omega, error = checks.finite("omega", omega), checked_error(error)
    _require_reachable(0, error, dtype)
    guess = estimate_degree(omega, error, dtype=dtype)
    limit = checks.degree_limit(dtype)
    limit = limit if max_degree is None else checks.count("max_degree", max_degree, 0, limit)
    too_high = f"low enough for degree {limit} to attain that error", "Allow a larger error, or take shorter steps."
    if not is_known(guess):
        bound = checks.degree_bound(guess, max_degree, dtype)
    else:
        checks.require(np.asarray(guess) <= limit + 1, "omega", omega, *too_high)
        _require_reachable(guess, error, dtype)
        least_bound = 0 if guess.shape else SMALL_DEGREES  # single searches share one program
        bound = min(limit, max(int(np.asarray(guess).max(initial=0)) + 2, least_bound))
        require_affordable_batch(guess.shape, bound, 4, omega, error)
    degree, proved = _least_degree(shared_degree(bound), guess, *broadcast_together(guess.shape, dtype, omega, error))
    if is_known(degree):
        checks.require((np.asarray(degree) >= 0) & (np.asarray(degree) <= limit), "omega", omega, *too_high)
        if not np.asarray(proved).all():
            checks.warn("The degree found attains the error, but one less comes within rounding of it and may too.")
    solution = solve_quietly(degree, omega, _TIGHT, max_degree, dtype=dtype)
    warn_of_failures(solution.degree, solution.omega, solution.status)
    return solution
