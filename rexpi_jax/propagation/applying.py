"""Run a rational function of H, shifted to its window and scaled to its time, and report solves that fail."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..operators.blocks import multiplied
from ..operators.kind import Kind
from ..operators.matrix_free import MatrixFree
from ..runtime.meshes import Spec, is_vmapped_over_mesh, left_to_compiler, on_mesh, spec_of
from ..runtime.primitives import stored
from ..runtime.tracing import AnyArray, Scalar, is_traced
from ..shifted.forced import Forced
from ..shifted.resolvent import Factors, Resolvent
from .adopted import of_next_degree
from .design import Rational
from .phases import offset_rounding, phase_factor
from .stages import in_stages
from .step import Product

T = TypeVar("T")
Real = np.floating | Array
Forcing = tuple[Array, ...]

SOLVE_FAILURE = (
    "A shifted solve did not converge, or its result does not satisfy (H - shift) x = b. Check that H is "
    "Hermitian and finite, and that an Operator's solve has that sign."
    " For a very stiff H, pass Direct(matrix), or your own solver as Operator(solve=...)."
)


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

    def holds_time(self, t: Scalar, degree: int) -> Any:
        """Whether |t| ≤ `max_time`, but for rounding.

        A difference of two times rounds by eps times their size, so millions of eps are allowed, as long as the error
        grows by no more than 2%. Beyond the window it grows no faster than a Chebyshev polynomial.
        """
        xp = jnp if is_traced(self.max_time, t) else np
        eps = float(jnp.finfo(t.dtype).eps)
        slack = max(min(2**23 * eps, 0.02 / (2 * degree + 1) ** 2), 16 * eps)
        return xp.abs(xp.asarray(t)) <= xp.asarray(self.max_time) * (1 + slack)


def with_solves(function: Callable[..., T], spec: Spec | list[Spec], H: Kind, v: AnyArray, *arguments: object) -> T:
    """`left_to_compiler`, for a function that solves with H for the state v."""
    # JAX cannot batch an iterative solve that changes between axis types. Unsharded, it needs no change.
    if isinstance(H.without_mass, MatrixFree) and is_vmapped_over_mesh() and not any(spec_of(v)):
        return function(*on_mesh(arguments))
    return left_to_compiler(function, spec, *arguments)


def run_checked(program: Callable[..., Array], spec: Spec, solves: Resolvent, v: AnyArray, *others: object) -> Array:
    """`program(solves, v, *others)`, which raises in a plain call if its result is not finite."""
    result = with_solves(program, spec, solves.H, v, solves, v, *others)
    if not is_traced(result) and not checks.all_finite(result):
        raise RuntimeError(SOLVE_FAILURE)
    return result


def _in_unit(forcing: Forcing, unit: Array) -> list[Array]:
    """b_k unit^k, one factor at a time, since the power alone may overflow."""
    terms = list(forcing)
    for k in range(1, len(terms)):
        terms[k:] = stored([multiplied(unit, term) for term in terms[k:]])
    return terms


def _moved(
    solves: Resolvent, v: Array, t: Array, forcing: Forcing, scope: Scope, rational: Rational, factors: Factors
) -> Array:
    block, product = v.reshape(len(v), -1), Product(rational.poles, None, scope.max_time)
    if forcing:
        unit = jnp.asarray(scope.max_time)
        solves = Forced.of(solves, _in_unit(forcing, unit), unit)
        block = solves.with_powers(block)
    solves = solves.shifted(scope.centre)
    if rational.residues is None:
        moved = product.at_solved_time(solves, t, block, factors)
    else:
        moved = in_stages(product, rational, solves, t, block, factors)
    if rational.constant is not None:  # of a user's approximant, which need not be quite 1 at t = 0
        at_zero = (rational.poles.conj() / rational.poles).prod()
        block, moved = block * (rational.constant * at_zero), moved * rational.constant
    return product.shortened(t, block, moved)[: len(v)].reshape(v.shape)


@jax.jit
def apply_step(
    solves: Resolvent, v: Array, t: Array, forcing: Forcing, scope: Scope, rational: Rational, factors: Factors = None
) -> Array:
    is_served = scope.holds_time(t, rational.poles.shape[-1]) & (scope.holds_zero if forcing else True)
    phase = stored(phase_factor(scope.centre, t) * checks.nan_unless(is_served, v.dtype))
    return phase * _moved(solves, v, t, forcing, scope, rational, factors)


@jax.jit
def factor_step(solves: Resolvent, t: Array, scope: Scope, rational: Rational) -> Factors:
    return Product(rational.poles, None, scope.max_time).factor(solves.shifted(scope.centre), t)


@jax.jit
def estimate_step_error(
    solves: Resolvent,
    v: Array,
    t: Array,
    forcing: Forcing,
    scope: Scope,
    rational: Rational,
    reference: Rational | None,
) -> Array:
    reference = reference or of_next_degree(rational, jnp.asarray(scope.max_time * (scope.high / 2 - scope.low / 2)))
    better = phase_factor(scope.centre, t) * _moved(solves, v, t, forcing, scope, reference, None)
    difference, H = apply_step(solves, v, t, forcing, scope, rational) - better, solves.H
    rounding = offset_rounding(H, scope.centre, t, v.dtype) * H.norms(v.reshape(len(v), -1))
    return (H.norms(difference.reshape(len(v), -1)) + rounding).reshape(v.shape[1:])
