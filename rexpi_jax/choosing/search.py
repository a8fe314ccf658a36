"""Find the frequency or the degree that attains an error, with certified solves."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..runtime.arrays import xp
from ..runtime.batches import broadcast_together, over_batch
from ..runtime.loops import while_any
from ..runtime.meshes import on_host, running_now, varying_like
from ..runtime.primitives import opaque
from ..runtime.programs import program
from ..runtime.tracing import is_known, is_traced
from ..solver.certificate import rounding_noise
from ..solver.dispatch import kernel_for, narrowed
from ..solver.lanes import shared_degree
from ..solver.request import require_affordable_batch
from ..solver.solution import Solution, warn_of_failures
from ..solver.solve import solve_quietly
from ..solver.status import Status
from .estimates import checked_error, estimate_degree, estimate_frequency
from .rules import LOWER_THE_DEGREE, SOLVE_TOL, Walk, half_band

SOLVES_PER_SEARCH = 4
_MAX_ROUNDS = 10
_LOOSE = 1e-6  # the default tol, which one pass nearly always reaches
_TIGHT = 1e-10  # about the least tol that every degree reaches in float64


def require_reachable(degree: Any, error: Any, dtype: np.dtype) -> None:
    if is_known(error):
        error, floor = np.asarray(error), rounding_noise(np.asarray(degree if is_known(degree) else 0), dtype)
        better = "rexpi_jax.precise, or `rexpi-jax solve --digits`" if dtype == np.float64 else "float64"
        remedy = f"{dtype} cannot certify a smaller one. Use {better}, or an estimate, which works at any size."
        checks.require(error >= floor, "error", error, f"at least {floor.max(initial=0):.2g}", remedy)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(
    program,
    static_argnums=0,
    in_one_kernel=lambda capacity, degree, *_: kernel_for(capacity, degree.shape),
)
def _solution_for(capacity: int, degree: Array, error: Array, tol: Array) -> Solution:
    return over_batch(lambda flat: _by_secants(capacity, *flat), (degree, error, tol), error.shape)


class _Secant(NamedTuple):
    rounds: Array
    solution: Solution  # of the last round
    goal: Array  # the estimated frequency for the error that is aimed at
    earlier_omega: Array  # of the round before the last, and the estimated frequency for its error
    earlier_estimate: Array
    is_done: Array


def solution_at(capacity: int, degree: Array, tol: Array, omega: Array) -> Solution:
    return solve_quietly(degree, omega, SOLVE_TOL * tol, capacity, dtype=omega.dtype)


def blank_solution(capacity: int, degree: Array, omega: Array) -> Solution:
    """Zeros in the place of a solution, for a loop to start from."""
    kinds = jax.eval_shape(partial(solution_at, capacity), degree, omega, omega)
    return varying_like(jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), kinds), omega, degree)


def _by_secants(capacity: int, degree: Array, error: Array, tol: Array) -> Solution:
    """The secant method on estimate_frequency(true error at ω), which is close to the identity."""
    noise = rounding_noise(degree, error.dtype)
    margin = half_band(error, tol, noise)
    aim = jnp.where(error >= noise, error - margin, jnp.nan)
    solved_at = partial(solution_at, capacity, degree, tol)

    # The first round finds the goal and starts from it, so that the estimate and the solver each compile once.
    def secant(last: _Secant) -> _Secant:
        is_first, omega = last.rounds == 0, last.solution.omega
        estimate = estimate_frequency(degree, jnp.where(is_first, aim, last.solution.error), dtype=omega.dtype)
        goal = jnp.where(is_first, estimate, last.goal)
        slope = (estimate - last.earlier_estimate) / (omega - last.earlier_omega)
        slope = jnp.where((last.rounds > 1) & (omega != last.earlier_omega), jnp.clip(slope, 0.5, 2), 1)
        moved = jnp.where(is_first, goal, omega - (estimate - goal) / slope)
        is_stuck = ~(moved < (degree + 1) * math.pi)
        solution = solved_at(jnp.where(last.is_done | (is_stuck & ~is_first), omega, moved))
        is_done = last.is_done | is_stuck | (jnp.abs(solution.error - aim) <= margin)
        return _Secant(last.rounds + 1, solution, goal, omega, estimate, is_done)

    unset = jnp.zeros_like(aim)
    start = _Secant(jnp.int32(0), blank_solution(capacity, degree, aim), unset, unset, unset, jnp.zeros_like(aim, bool))
    solution = lax.while_loop(lambda last: (last.rounds < _MAX_ROUNDS) & ~last.is_done.all(), secant, start).solution
    has_missed = solution.success & (jnp.abs(solution.error - error) > tol * error + noise)
    return replace(solution, status=jnp.where(has_missed, int(Status.MAX_STEPS), solution.status))


@_solution_for.defjvp
def _solution_jvp(capacity: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Solution, Solution]:
    degree, _, tol = primals
    solved_at = partial(solution_at, capacity, degree, tol)
    solution = opaque(partial(_solution_for, capacity), *primals)
    slope = jax.jvp(solved_at, (solution.omega,), (jnp.ones_like(solution.omega),))[1].error
    change = tangents[1] / jnp.where(slope > 0, slope, 1)  # where the solve failed, its own derivative is NaN
    return solution, jax.jvp(solved_at, (solution.omega,), (change,))[1]


def batch_to_search(degree: Any, max_degree: int | None, dtype: np.dtype, **others: Any) -> tuple[int, list[Any]]:
    """Return the bound on the degree, and the arguments in one shape. A search that would take days is refused."""
    bound = checks.degree_bound(degree, max_degree, dtype)
    shape = checks.common_shape(degree=degree.shape, **{name: value.shape for name, value in others.items()})
    require_affordable_batch(shape, bound, SOLVES_PER_SEARCH, degree, *others.values())
    n, first, *rest = broadcast_together(shape, dtype, degree, *others.values())
    if is_traced(degree):  # one above the bound is invalid, though the program has room for it
        first = jnp.where(n <= bound, first, jnp.nan)
    return bound, [n, first, *rest]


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
    bound, batch = batch_to_search(degree, max_degree, dtype, error=error, tol=tol)
    require_reachable(degree, error, dtype)
    solution = narrowed(_solution_for(shared_degree(bound), *batch), bound)
    warn_of_failures(solution.degree, solution.omega, solution.status)
    return solution


class _DegreeSearch(NamedTuple):
    walk: Walk
    tol: Array  # of the next solve
    is_proved: Array  # that `walk.too_low` misses the error, by its lower bound


def _walked(max_degree: int, omega: Array, error: Array, last: _DegreeSearch) -> _DegreeSearch:
    """Solve at one degree, and move on by one. Only a near tie is solved again, for a tighter certificate."""
    walk = last.walk
    solution = solve_quietly(walk.tried, omega, last.tol, max_degree, dtype=omega.dtype)
    attained, lower_bound = on_host((solution.error, solution.lower_bound))
    is_tie = abs(attained - error) <= 2 * _LOOSE * error + 2 * rounding_noise(walk.tried, omega.dtype)
    tol = xp.where(is_tie, _TIGHT, last.tol)
    is_decided = walk.goes_on & (tol == last.tol)
    attains, misses = is_decided & (attained <= error), is_decided & ~(attained <= error)
    return _DegreeSearch(walk.after(attains, misses), tol, xp.where(misses, lower_bound > error, last.is_proved))


def _least_degree(
    limit: int, guess: Array, omega: Array, error: Array, max_degree: int | None = None
) -> tuple[Array, Array, Array]:
    """Walk to the least degree whose certificate attains the error, or -1 if there is none up to the limit.

    Return it with the `tol` that shows that it does, and with whether one less is proved to miss.
    """
    search = _DegreeSearch(Walk.between(0, limit, guess), xp.full_like(omega, _LOOSE), xp.ones_like(guess, bool))
    if is_traced(search, error):
        _, search = while_any(
            lambda state: (state[0] < _MAX_ROUNDS) & state[1].walk.goes_on.any(),
            lambda state: (state[0] + 1, _walked(limit, omega, error, state[1])),
            varying_like((jnp.int32(0), search), error),
        )
    else:  # plain solves use all cores, and share their program with the last one
        for _ in range(_MAX_ROUNDS):
            if search.walk.goes_on.any():
                room = max_degree or int(np.maximum(search.walk.tried, guess.clip(max=limit)).max())
                search = _walked(room, omega, error, search)
    degree = search.walk.enough
    is_lost = (guess < 0) | search.walk.goes_on | (degree > limit) | ~(error >= rounding_noise(degree, error.dtype))
    return xp.where(is_lost, -1, degree), search.tol, search.is_proved


@partial(jax.jit, static_argnums=0)
def _traced_least_degree(max_degree: int, *batch: Array) -> tuple[Array, Array, Array]:
    return over_batch(lambda flat: _least_degree(max_degree, *flat), lax.stop_gradient(batch), batch[0].shape)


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
            It is solved to the default `tol`, or more tightly in a near tie.

    Warns:
        RuntimeWarning: If degree n - 1 is within rounding of the target, so that no proof is possible.

    Examples:
        >>> print(rx.find_degree(10.0, 1e-3).degree)
        6
    """
    dtype = checks.working_dtype(dtype)
    omega, error = checks.finite("omega", omega), checked_error(error)
    require_reachable(0, error, dtype)
    guess = estimate_degree(omega, error, dtype=dtype)
    limit = checks.degree_limit(dtype)
    limit = limit if max_degree is None else checks.count("max_degree", max_degree, 0, limit)
    too_high = f"low enough for degree {limit} to attain that error", LOWER_THE_DEGREE
    if not is_known(guess):
        bound = checks.degree_bound(guess, max_degree, dtype)
        degree, tol, _ = _traced_least_degree(bound, guess, *broadcast_together(guess.shape, dtype, omega, error))
    else:
        guess = on_host(guess)
        checks.require(guess <= limit + 1, "omega", omega, *too_high)
        require_reachable(guess, error, dtype)
        require_affordable_batch(guess.shape, int(guess.max(initial=0)), SOLVES_PER_SEARCH, omega, error)
        with running_now():
            frequencies, targets = broadcast_together(guess.shape, dtype, *on_host((omega, error)))
            degree, tol, is_proved = _least_degree(limit, guess, frequencies, targets, max_degree)
        checks.require(degree >= 0, "omega", omega, *too_high)
        if not is_proved.all():
            checks.warn("The degree found attains the error, but one less comes within rounding of it and may too.")
    solution = solve_quietly(degree, omega, tol, max_degree, dtype=dtype)
    warn_of_failures(solution.degree, solution.omega, solution.status)
    return solution
