"""Find the fewest equal steps in which a whole run attains an error."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..runtime.batches import over_batch
from ..runtime.loops import while_any
from ..runtime.primitives import opaque
from ..runtime.programs import program
from ..solver.certificate import rounding_noise
from ..solver.dispatch import kernel_for, narrowed
from ..solver.lanes import shared_degree
from ..solver.solution import Solution, warn_of_failures
from .estimates import checked_error, log_frequency
from .rules import Walk, half_band
from .search import batch_to_search, blank_solution, solution_at

_MAX_ROUNDS = 30  # four are usual
_Found = tuple[Array, Solution]


def _estimated_steps(degree: Array, phase: Array, error: Array, most: Array) -> tuple[Array, Array]:
    """Return the real m with m ω(error / m) = |phase| by the law, and p for which the run's error falls as m^(-1/p)."""

    def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The law flattens as the error nears 2, which only a single step can have. From two steps on, the error
        # grows at least as ω², so the slope is at most 1/2 and the equation is nearly linear in log m.
        log_steps = jnp.log(jnp.maximum(jnp.minimum(state[0], most), 2))
        log_omega, slope = log_frequency(degree, jnp.log(error) - log_steps)
        slope = jnp.minimum(slope, 0.5)
        excess = log_steps + log_omega - jnp.log(jnp.abs(phase))
        return jnp.exp(log_steps - excess / (1 - slope)), slope / (1 - slope)

    return lax.fori_loop(0, 4, newton, (jnp.ones_like(error), jnp.ones_like(error)))


class _Search(NamedTuple):
    rounds: Array
    walk: Walk
    solution: Solution  # of the last round
    is_done: Array  # whether that was at the final count


def _by_walking(capacity: int, degree: Array, phase: Array, error: Array, tol: Array) -> _Found:
    noise = rounding_noise(degree, error.dtype)
    # At degree 0, r = 1, and more steps only add to the error.
    most = jnp.minimum(jnp.floor(error / noise), jnp.where(degree == 0, 1, jnp.inf))
    is_valid = (degree >= 0) & (degree == jnp.floor(degree)) & jnp.isfinite(phase)
    is_valid &= (error > 0) & (error < 2) & (tol > 0) & (tol < 1)
    most = jnp.where(is_valid, most, jnp.nan)
    estimate, power = _estimated_steps(degree, phase, error, most)

    def found(walk: Walk) -> Array:
        return jnp.where(walk.enough > most, jnp.inf, walk.enough)

    # The last round solves at the counts that were found, so that the solver compiles once.
    def next_round(last: _Search) -> _Search:
        walk, gives_up = last.walk, last.rounds == _MAX_ROUNDS
        steps = jnp.where(walk.goes_on, jnp.where(gives_up, jnp.nan, walk.tried), found(walk))
        solution = solution_at(capacity, degree, tol, jnp.where(steps < jnp.inf, phase / steps, jnp.nan))
        total, margin = steps * solution.error, steps * half_band(error / steps, tol, noise)
        moved = walk.after(total <= error, total > error, jnp.ceil(steps * (total / (error - margin)) ** power))
        # Within the band, no certificate could tell whether one step less would do.
        moved = moved.ended_where(walk.goes_on & (total <= error) & (total >= error - 2 * margin))
        was_at_the_answer = ~moved.goes_on & (found(moved) == steps)
        return _Search(last.rounds + 1, moved, solution, gives_up | ~walk.goes_on | was_at_the_answer)

    walk = Walk.between(1, most, jnp.maximum(jnp.ceil(estimate), 1))
    start = _Search(jnp.int32(0), walk, blank_solution(capacity, degree, phase), jnp.zeros_like(error, bool))
    end = while_any(lambda last: ~last.is_done.all(), next_round, start)
    return jnp.where(end.walk.goes_on, jnp.nan, found(end.walk)), end.solution


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(program, static_argnums=0, in_one_kernel=lambda capacity, degree, *_: kernel_for(capacity, degree.shape))
def _steps_for(capacity: int, degree: Array, phase: Array, error: Array, tol: Array) -> _Found:
    return over_batch(lambda flat: _by_walking(capacity, *flat), (degree, phase, error, tol), error.shape)


@_steps_for.defjvp
def _steps_jvp(capacity: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[_Found, _Found]:
    degree, _, _, tol = primals
    steps, solution = opaque(partial(_steps_for, capacity), *primals)
    change = jax.jvp(partial(solution_at, capacity, degree, tol), (solution.omega,), (tangents[1] / steps,))[1]
    return (steps, solution), (jnp.zeros_like(steps), change)


def find_steps(
    degree: Numbers,
    phase: Numbers,
    error: Numbers,
    *,
    tol: Numbers = 1e-6,
    max_degree: int | None = None,
    dtype: DTypeLike = jnp.float64,
) -> tuple[Array, Solution]:
    """The fewest equal steps of this degree whose errors add up to at most `error`, with the step's certificate.

    It is batched and works under `jit`. The count has the derivative 0, and the solution is differentiable in `phase`.

    Args:
        degree: Whole numbers. They broadcast with `phase`, `error` and `tol`.
        phase: The run's time times half the range of its energies.
        error: What the whole run may lose, between 0 and 2.
        tol: One step less misses `error`, or comes within this share of it, or within rounding.
        max_degree: A static bound on the degree. A traced degree needs it.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The counts m as floats, and the solutions at ω = `phase` / m. Where a step would have to keep its error below
            the rounding floor, m is infinite and the solution is INVALID. The same holds at degree 0, unless one step
            does. For bad traced input, m is NaN.

    Examples:
        >>> steps, solution = rx.find_steps(8, 1000.0, 1e-2)
        >>> print(steps, steps * solution.error <= 1e-2)
        70.0 True
    """
    dtype = checks.working_dtype(dtype)
    degree, phase = checks.degrees(degree, dtype), checks.finite("phase", phase)
    error, tol = checked_error(error), checks.tolerance(tol)
    bound, batch = batch_to_search(degree, max_degree, dtype, phase=phase, error=error, tol=tol)
    steps, solution = narrowed(_steps_for(shared_degree(bound), *batch), bound)
    warn_of_failures(solution.degree, solution.omega, solution.status)
    return steps, solution
