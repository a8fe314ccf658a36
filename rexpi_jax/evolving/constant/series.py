"""A step by Chebyshev's series: exp(-iτx) = Σ c_k T_k(x) for x = (H - centre) / radius, which needs only products.

The series is summed to rounding, which costs few more terms than `tol` would and keeps the norm. The outputs within a
step share its terms. It must cover the whole spectrum: T_k(x) v keeps its size there and explodes outside, so the last
term shows whether the bounds held.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators.blocks import in_dtype_of
from ...operators.kind import Kind
from ...propagation.phases import offset_rounding
from ...runtime.checkpointed import checkpointed_loop
from ...runtime.devices import LONGEST_SECONDS
from ...runtime.machine import Machine, by_machine
from ...runtime.tracing import AnyArray, Scalar, namespace, static
from ..growth import growth
from ..plan import MOST_STEPS
from ..result import RunStatus
from ..window import centred
from .repeating import Steps, Taken, shared_count

_TAYLOR_DEGREE, _TAYLOR_REACH = 12, 0.25


class Capacity(NamedTuple):
    """Of the program for a step."""

    terms: int
    reach: float  # the τ that these terms cover

    @classmethod
    def of(cls, width: int | None) -> "Capacity":
        return cls(1024, 890.0) if width in (None, 1) else cls(256, 175.0)


def terms_for(tau: Any) -> Any:
    """The even count from which |c_k| = 2 |J_k(τ)| is below 1e-16."""
    xp = namespace(tau)
    return 2 * xp.ceil((tau + 11.3 * xp.cbrt(tau) + 4) / 2)


class Pace(NamedTuple):
    """How many steps a run takes, and how long, by its τ: the radius times the span."""

    reach: Scalar  # of one step
    fewest: Scalar  # so that a step seldom holds more outputs than it forms at once
    multiple: Scalar  # so that steps end on evenly spaced times
    term_seconds: Scalar
    step_seconds: Scalar  # beside its terms

    def count(self, tau: Any) -> Any:
        xp = namespace(self, tau)
        return xp.ceil(xp.maximum(tau / self.reach, self.fewest) / self.multiple) * self.multiple

    def seconds(self, tau: Any) -> Any:
        count = self.count(tau)
        return count * (terms_for(tau / count) * self.term_seconds + self.step_seconds)


class Cover(NamedTuple):
    """Steps for a whole spectrum."""

    steps: Steps
    radius: AnyArray
    seconds: AnyArray
    bounds: AnyArray


def covering(H: Kind, bounds: AnyArray, span: Scalar, pace: Pace) -> Cover:
    xp, eps = namespace(bounds, span), float(np.finfo(bounds.dtype).eps)
    centre, radius = centred(bounds[0], bounds[1])
    # A derivative needs a step of some length, and a spectrum of some width.
    radius = xp.where(radius == 0, 1 / xp.where(span > 0, span, 1), radius)
    span = xp.where(span == 0, 1 / radius, span)
    tau = xp.where(xp.isnan(radius * span), 0, radius * span)
    seconds = xp.where(xp.isfinite(tau), pace.seconds(xp.where(xp.isfinite(tau), tau, 0)), np.inf)
    is_affordable = (seconds <= LONGEST_SECONDS) & (pace.count(tau) <= MOST_STEPS)
    count = shared_count(pace.count(xp.where(is_affordable, tau, 0)).astype(np.int32), span)
    rounding = eps * (tau / 2 + 2 * count.astype(tau.dtype)) + offset_rounding(H, centre, span, span.dtype)
    steps = Steps(
        centre=centre,
        length=span / count.astype(span.dtype),
        total=count,
        error=xp.where(is_affordable, rounding, np.inf)[None],
        cause=xp.where(is_affordable, int(RunStatus.ROUNDING), int(RunStatus.TOO_LONG)).astype(np.int32),
    )
    return Cover(steps, xp.where(is_affordable, radius, 1 / span), seconds, bounds)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Series:
    H: Kind  # laid out for products
    cover: Cover
    is_hermitian: AnyArray  # as far as is known
    width: int | None = static()
    checks_growth: bool = static(False)  # H could not be checked to be Hermitian or lossy
    has_real_terms: bool = static(False)  # which halves the work of one step with a real H from a real state

    @property
    def steps(self) -> Steps:
        return self.cover.steps

    def seconds_within(self, tol: float) -> AnyArray:
        """They are infinite if the series does not suit H, or its rounding misses tol."""
        suits = self.is_hermitian & ~(self.steps.error[0] > tol)
        return namespace(suits).where(suits, self.cover.seconds, np.inf)

    def step(self, sign: AnyArray) -> "_Step":
        radius, tau = self.cover.radius, sign * self.cover.radius * self.steps.length
        weights = None if self.width else coefficients(tau[None], Capacity.of(None).terms)
        return _Step(
            self.H.shifted(self.steps.centre), 2 / radius, tau, weights, self.checks_growth, self.has_real_terms
        )

    def verdict(self, error: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Within the bounds no term grows."""
        xp = namespace(error, self.steps, self.is_hermitian)
        failure = xp.where(self.is_hermitian, int(RunStatus.OUTSIDE_SPECTRUM), int(RunStatus.NOT_HERMITIAN))
        return error, xp.where(error.max() <= 3 * self.steps.error[0], int(RunStatus.ROUNDING), failure)


def coefficients(taus: AnyArray, room: int) -> AnyArray:
    """c_k for k < room and each τ, as the cosine transform of exp(-iτ cos θ).

    That is right to eps. For a small τ, a derivative needs each to its own size, which Taylor's series gives.
    """
    xp, real = namespace(taus), taus.dtype
    angles = np.cos(np.pi / room * np.arange(2 * room)).astype(real)[:, None] * taus[None]
    # Even coefficients are real and odd ones imaginary, so one real transform gives both.
    transformed = xp.fft.rfft(xp.cos(angles) - xp.sin(angles), axis=0)[:room].real.astype(real) / room
    is_small = (xp.abs(taus) < _TAYLOR_REACH)[None]
    small, summed = xp.where(is_small, taus[None], 0), np.zeros((1, 1), real)
    for row in _taylor_table().astype(real)[::-1]:
        summed = summed * small + row[:, None]
    values = xp.where(is_small, xp.pad(summed, ((0, room - len(summed)), (0, 0))), transformed)
    order, dtype = np.arange(room)[:, None], np.result_type(real, np.complex64)
    return values.astype(dtype) * np.where(order == 0, 0.5, np.where(order % 2, 1j, 1)).astype(dtype)


@cache
def _taylor_table() -> np.ndarray:
    """At [j, k], the weight of τʲ in that transform, which is ±2 J_k(τ)."""
    table = np.zeros((_TAYLOR_DEGREE + 1,) * 2)
    for j in range(len(table)):
        for k in range(j % 2, j + 1, 2):
            table[j, k] = 2 * (-1) ** ((j + 1) // 2) * math.comb(j, (j - k) // 2) / (2**j * math.factorial(j))
    return table


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Step:
    H: Kind
    twice_inverse_radius: AnyArray
    tau: AnyArray
    weights: AnyArray | None  # of the whole step, if no output lies within one
    checks_growth: bool = static()
    has_real_terms: bool = static()

    def __call__(self, state: Array, parts: Array, has_outputs: Array) -> Taken:
        if self.weights is None:
            weights, tau = coefficients(self.tau * parts, Capacity.of(parts.size - 1).terms), self.tau * parts.max()
        else:
            weights, tau = jnp.asarray(self.weights), jnp.asarray(self.tau)
        terms = jnp.minimum(terms_for(jnp.nan_to_num(jnp.abs(lax.stop_gradient(tau)))), len(weights))
        first = state.real if self.has_real_terms else state
        last, sums = _summed(
            self.H, in_dtype_of(self.twice_inverse_radius, first), first, weights, terms.astype(np.int32)
        )

        before, after = jnp.split(self.H.norms(lax.stop_gradient(jnp.concatenate([first, last], axis=1))), 2)
        error = 2 * float(jnp.finfo(tau.dtype).eps) * growth(before, after)
        if self.checks_growth:
            reached = sums[jnp.argmax(parts) if self.weights is None else 0]
            error += growth(before, self.H.norms(lax.stop_gradient(reached)))
        return Taken(sums[-1], sums[:-1] if self.weights is None else sums, error)


def _summed(H: Kind, scale: Array, first: Array, weights: AnyArray, terms: Array) -> tuple[Array, Array]:
    """The last term T_k(x) first, for x = scale · H / 2, and the sum for each column of the weights."""
    pairs = jnp.asarray(weights).reshape(-1, 2, weights.shape[1], 1, 1)
    blank = jnp.repeat(jnp.zeros_like(first, weights.dtype)[None], weights.shape[1], axis=0)
    # The weights past the last term are below rounding, so a block may run beyond it.
    blocks = by_machine(_turns_in_block, lambda turns: (terms // 2 + turns - 1) // turns)
    start = first, scale / 2 * H.product(first)
    (last, _), sums = checkpointed_loop(_add_block, (H, scale, pairs), start, blank, blocks, len(pairs))
    return last, sums


def _turns_in_block(machine: Machine) -> int:
    return machine.series_turns


def _add_block(
    given: tuple[Kind, Array, Array], terms: tuple[Array, Array], sums: Array, block: Array
) -> tuple[tuple[Array, Array], Array]:
    def in_turns(turns: int) -> tuple[tuple[Array, Array], Array]:
        so_far = terms, sums
        for turn in range(turns):
            # Without the barrier, XLA would keep all terms of a block in memory, to add them up at once.
            so_far = _add_two_terms(given, lax.optimization_barrier(so_far) if turn else so_far, turns * block + turn)
        return so_far

    return by_machine(_turns_in_block, in_turns)


@jax.jit  # so that it is traced once
def _add_two_terms(
    given: tuple[Kind, Array, Array], so_far: tuple[tuple[Array, Array], Array], number: Array
) -> tuple[tuple[Array, Array], Array]:
    """With two a turn, each overwrites the one before the last, and nothing is copied."""
    (H, scale, pairs), ((even, odd), sums) = given, so_far
    weights = lax.dynamic_index_in_dim(pairs, number, keepdims=False)
    sums += weights[0] * in_dtype_of(even, sums)[None] + weights[1] * in_dtype_of(odd, sums)[None]
    even = scale * H.product(odd) - even
    return (even, scale * H.product(even) - odd), sums
