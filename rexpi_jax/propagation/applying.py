"""Run a rational function of H, shifted to its window and scaled to its time, and report solves that fail."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import checks
from ..operators.abstract import AbstractOperator
from ..operators.blocks import multiplied
from ..operators.matrix_free import MatrixFree
from ..runtime.arrays import eps_of
from ..runtime.meshes import Spec, is_vmapped_over_mesh, left_to_compiler, on_mesh, spec_of, varying_like
from ..runtime.primitives import stored
from ..runtime.tracing import AnyArray, T, is_traced
from ..runtime.undefined import spoiled_unless, undefined_slope
from ..shifted.forced import Forced
from ..shifted.own import OwnSolve
from ..shifted.resolvent import Resolvent
from .adopted import of_next_degree
from .design import Rational
from .phases import offset_rounding, phase_factor
from .sieve import Sieve
from .step import apply_poles, shortened, solved_time

Real = np.floating | Array
Forcing = tuple[Array, ...]

SOLVE_FAILURE = (
    "A shifted solve did not converge, or its result does not satisfy (H - shift) x = b. Check that H is "
    "Hermitian and finite, and that an Operator's solve has that sign."
    " For a very stiff H, pass Direct(matrix), or your own solver as Operator(solve=...)."
)
_OUTSIDE_WINDOW = (
    "The state has a part outside the propagator's spectrum, where the step is wrong. A strong loss counts as outside. "
    "Widen spectrum, take a shorter t, or use evolve, which finds the window. To step through a rough state all the "
    "same, use Propagator.from_approximant."
)
_OUTSIDE = 1e-3  # the part of a state that may lie outside the window, beside what the sieve leaks
_CANCELLING = 256  # below this many shortest times, a second derivative through the shifts loses more than 1e-3


class Scope(NamedTuple):
    """The times and the energies that a step serves."""

    max_time: Real
    low: Real
    high: Real

    @property
    def centre(self) -> Real:
        return (self.low + self.high) / 2

    @property
    def holds_zero(self) -> Array | np.bool:
        return (self.low <= 0) & (self.high >= 0)

    def holds_time(self, t: Any, degree: int) -> Any:
        """Whether |t| ≤ `max_time`, but for rounding.

        A difference of two times rounds by eps times their size, so millions of eps are allowed, as long as the error
        grows by no more than 2%. Beyond the window it grows no faster than a Chebyshev polynomial.
        """
        return abs(t) <= self.max_time * (1 + max(min(2**23 * eps_of(t), 0.02 / (2 * degree + 1) ** 2), 16 * eps_of(t)))


def with_solves(
    function: Callable[..., T], spec: Spec | list[Spec], H: AbstractOperator, v: AnyArray, *arguments: object
) -> T:
    """`left_to_compiler`, for a function that solves with H for the state v."""
    # JAX cannot batch an iterative solve that changes between axis types. Unsharded, it needs no change.
    if isinstance(H.without_mass, MatrixFree) and is_vmapped_over_mesh() and not any(spec_of(v)):
        return function(*arguments)
    return left_to_compiler(function, spec, *arguments)


def run_checked(
    program: Callable[..., Array], spec: Spec, sieve: Sieve | None, solves: Resolvent, *others: Any
) -> Array:
    """Run `program(solves, v, ..., sieve)`, and in a plain call raise if its result is not finite."""
    result = with_solves(program, spec, solves.H, others[0], solves, *others, sieve)
    if is_traced(result) or checks.all_finite(result):
        return result
    if sieve is None:
        raise RuntimeError(SOLVE_FAILURE)
    run_checked(program, spec, None, solves, *others)
    raise ValueError(_OUTSIDE_WINDOW)


def _in_unit(forcing: Forcing, unit: Real) -> list[Array]:
    """b_k unit^k, one factor at a time, since the power alone may overflow."""
    terms = list(forcing)
    for k in range(1, len(terms)):
        terms[k:] = stored([multiplied(unit, term) for term in terms[k:]])
    return terms


def _moved(
    solves: Resolvent,
    v: Array,
    t: Array,
    forcing: Forcing,
    scope: Scope,
    rational: Rational,
    sieve: Sieve | None,
) -> tuple[Array, Array]:
    """The state without the phase of the centre, and for each column whether the window holds it."""
    block, poles, H = v.reshape(len(v), -1), rational.poles, solves.H
    is_own, unit = isinstance(solves, OwnSolve), scope.max_time
    terms = _in_unit(forcing, unit)
    if forcing:
        solves = Forced.of(solves, terms, unit)
        block = solves.with_powers(block)
    solves = solves.shifted(scope.centre)
    if is_own:  # it cannot solve with a multiple of H that may be 0
        t = _with_one_derivative(t, abs(t) < _CANCELLING * solved_time(poles, unit, 0 * t))
        time = solved_time(poles, unit, t)
    else:
        solves, time = _in_time(solves, solved_time(poles, unit, t), t)
    moved, outside = apply_poles(solves, poles, time, block, sieve and sieve.weights, rational.grouping)
    moved = (shortened(t, time, block, moved) if is_own else moved)[: len(v)].reshape(v.shape)
    if rational.constant is not None:  # of a user's approximant, which need not be quite 1 at t = 0
        moved *= rational.constant * (poles.conj() / poles).prod()
    if sieve is None or outside is None:
        return moved, jnp.ones(v.shape[1:], bool)
    parts = [block[: len(v)], *(multiplied(t, term) for term in terms)]
    return moved, _is_inside(*lax.stop_gradient((H, sieve, outside[: len(v)], parts))).reshape(v.shape[1:])


def _in_time(solves: Resolvent, time: Array, t: Array) -> tuple[Resolvent, Array]:
    """The solves with t / time · H, and the time for the shifts. That factor is 1 unless t is tiny.

    A derivative in t is then a product with H. Through the shifts, the k-th would lose eps / t^k.
    """
    time = lax.stop_gradient(time)
    return solves.scaled(1 + (t - time) / time), time


@jax.custom_jvp
def _with_one_derivative(t: Array, has_no_second: Array) -> Array:
    return t


_with_one_derivative.defjvp(lambda primals, tangents: (primals[0], tangents[0] * (1 + undefined_slope(*primals))))


def _is_inside(H: AbstractOperator, sieve: Sieve, outside: Array, parts: list[Array]) -> Array:
    """The parts are the state and the terms of a forcing, for which the sieve leaks as its derivatives do."""
    leaks = (sieve.leak * (1 + sieve.steepness) ** k / math.factorial(k) for k in range(len(parts)))
    return H.norms(outside) <= sum(
        (_OUTSIDE + 2 * leak) * H.norms(part) for leak, part in zip(leaks, parts, strict=True)
    )


@jax.jit
def apply_step(
    solves: Resolvent,
    v: Array,
    t: Array,
    forcing: Forcing,
    scope: Scope,
    rational: Rational,
    sieve: Sieve | None = None,
) -> Array:
    solves, v, t, forcing = varying_like(on_mesh((solves, v, t, forcing)))
    is_served = scope.holds_time(t, rational.poles.shape[-1]) & (scope.holds_zero if forcing else True)
    moved, is_inside = _moved(solves, v, t, forcing, scope, rational, sieve)
    state = stored(phase_factor(scope.centre, t)) * moved
    return spoiled_unless(is_served & is_inside, state, (solves, v, t, forcing, scope, rational))


@jax.jit
def factor_step(solves: Any, t: Array, scope: Scope, rational: Rational) -> Any:
    solves, time = _in_time(solves.shifted(scope.centre), solved_time(rational.poles, scope.max_time, t), t)
    return solves.factor(multiplied(1 / time, 1j * rational.poles))


@jax.jit
def estimate_step_error(
    solves: Resolvent,
    v: Array,
    t: Array,
    forcing: Forcing,
    scope: Scope,
    rational: Rational,
    reference: Rational | None,
    rounding_rate: Array | None,
    _: None,
) -> Array:
    reference = reference or of_next_degree(rational, scope.max_time * (scope.high / 2 - scope.low / 2))
    better = phase_factor(scope.centre, t) * _moved(solves, v, t, forcing, scope, reference, None)[0]
    difference, H = apply_step(solves, v, t, forcing, scope, rational) - better, solves.H
    rounding = offset_rounding(H, scope.centre, t, v.dtype) + (0 if rounding_rate is None else rounding_rate * abs(t))
    return (H.norms(difference.reshape(len(v), -1)) + rounding * H.norms(v.reshape(len(v), -1))).reshape(v.shape[1:])
