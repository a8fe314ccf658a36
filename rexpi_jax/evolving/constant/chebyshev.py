"""exp(-iτx) = Σ c_k T_k(x) for x = (H - centre) / radius, which needs only products with H.

The series is summed to rounding, which costs few more terms than `tol` would and keeps the norm. It runs
in segments, and the outputs within one share its terms. It must cover the whole spectrum: T_k(x) v keeps
its size there and explodes outside, so the last term shows whether the bounds held.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...linear import lanczos
from ...operators.kind import Kind, fold, like
from ...runtime import costs
from ...runtime.tracing import is_traced, is_tracing, namespace, static
from .events import NOWHERE, Events, checkpointed_fold, march
from .problem import HEADROOM, Dearer, Plan, Problem, Times, Unsuited, Window, centred, state_bytes, widened

# With one output to a segment and with several: the terms that a program has room for, and the τ that they reach.
_ALONE, _SHARED = (1024, 890.0), (256, 175.0)


def _terms(tau: Any) -> Any:
    """The even count from which |c_k| = 2 |J_k(τ)| is below 1e-16."""
    return 2 * np.ceil((tau + 11.3 * np.cbrt(tau) + 4) / 2)


def plan(problem: Problem, budget: float) -> Plan:
    """On the bounds that cost nothing, if there are any."""
    product = _product_cost(problem, budget)
    if is_traced(problem.H) and problem.spectrum is not None:
        return _checked(problem, _scheduled(problem, problem.spectrum, product), budget)
    problem.require_bounds()
    return _checked(problem, _scheduled(problem, problem.discs or problem.tight_bounds, product), budget)


def tightened_plan(problem: Problem, budget: float) -> Plan:
    """On the bounds from Lanczos, if they may repay their products."""
    product = _product_cost(problem, budget)
    if is_traced(problem.H) or problem.discs is None:
        raise Dearer
    # Discs are too wide by about the root of the entries in a row at most, and as a rule by half of that.
    gain = (problem.H.product_cost(1) / (costs.MATVEC_OPERATION_PER_ROW * problem.H.size)) ** 0.5
    bounding = costs.COMPILATION_PER_CALL + lanczos.STEPS * problem.H.product_cost(1) / (10 if problem.reusable else 1)
    loose = _scheduled(problem, problem.discs, product).seconds
    would_do = loose <= budget and problem.rounding(problem.discs) <= problem.tol
    if loose / max(gain, 1) + bounding > budget or (would_do and loose / max(gain / 2, 1.1) + 2 * bounding > loose):
        raise Dearer
    return _checked(problem, _scheduled(problem, problem.tight_bounds, product), budget)


def _product_cost(problem: Problem, budget: float) -> float:
    if not problem.H.has_product:
        raise Unsuited("It needs products with H, so an Operator needs a matvec.")
    if budget < 2 * costs.COMPILATION_PER_CALL:
        raise Dearer
    return problem.H.product_cost(problem.columns)


def _checked(problem: Problem, chosen: "_Plan", budget: float) -> Plan:
    problem.require_reachable(problem.rounding(chosen.bounds))
    problem.require_affordable(chosen.seconds, (chosen.shared + 4) * state_bytes(problem.v), budget)
    return chosen


def _scheduled(problem: Problem, bounds: Window, product: float) -> "_Plan":
    """The cheaper of one output to a segment and several."""
    times, entries = problem.times, problem.v.size
    bounds = widened(bounds, HEADROOM if problem.reusable else 1, 1 / times.span)
    centre, radius = centred(bounds, problem.dtype)
    per_output = costs.TERM_PER_OUTPUT_ENTRY * entries
    # It depends on H and the number of times alone, so that another end time seldom compiles again.
    several = int(min(times.distinct.size, 2 ** np.clip(np.round(np.log2(product / per_output)), 2, 6)))

    def seconds(shared: int) -> float:
        (room, reach), total = _ALONE if shared == 1 else _SHARED, 0.0
        for _, slots in times.sides:
            gaps = np.diff(radius * np.abs(times.elapsed[slots]), prepend=0)
            gaps = np.add.reduceat(gaps, np.arange(0, gaps.size, shared))
            pieces = np.maximum(np.ceil(gaps / reach), 1)
            total += pieces @ (
                _terms(gaps / pieces) * (product + shared * per_output) + costs.CHEBYSHEV_COEFFICIENT * room * shared
            )
        return costs.COMPILATION_PER_CALL + total

    cost, shared = min((seconds(shared), shared) for shared in {1, several})
    return _Plan(cost, times, bounds, centre, radius, shared)


@dataclass(frozen=True, eq=False)
class _Plan(Plan):
    method = "chebyshev"
    seconds: float
    times: Times
    bounds: Window
    centre: float
    radius: float
    shared: int

    def _events(self, sign: int, slots: np.ndarray) -> Events:
        """Each row is the number of terms, then each output's τ from the last of the row before."""
        reach = (_ALONE if self.shared == 1 else _SHARED)[1] / self.radius
        ends = np.r_[0, sign * self.times.elapsed[slots]]
        # Waypoints split the gaps that are too long for a segment.
        marks = np.r_[0, np.cumsum(np.maximum(np.ceil(np.diff(ends) / reach), 1))].astype(int)
        points, targets = np.interp(np.arange(marks[-1] + 1), marks, ends), np.full(marks[-1] + 1, NOWHERE, np.int32)
        targets[marks[1:]] = slots
        index = np.arange(points.size)
        furthest = np.clip(np.searchsorted(points, points + reach, "right") - 1, index + 1, index + self.shared)
        starts = [0]
        while starts[-1] < marks[-1]:
            starts.append(furthest[starts[-1]])
        first, last = np.array(starts[:-1])[:, None], np.array(starts[1:])[:, None]
        members = first + 1 + np.arange(self.shared)
        inside, members = members <= last, np.minimum(members, last)
        taus = self.radius * (points[members] - points[first])
        return Events(np.c_[_terms(taus[:, -1]), sign * taus], np.where(inside, targets[members], NOWHERE))

    def details(self) -> dict[str, Any]:
        terms = sum(int(self._events(*side).rows[:, 0].sum()) for side in self.times.sides)
        return {"spectrum": self.bounds, "products": terms}

    def run(self, H: Kind, v: Any, progress: bool | None, enough: float | None) -> tuple[Any, Any]:
        real, chains = v.real.dtype, []
        real_terms = not is_tracing() and H.metric is None and H.is_real and namespace(v) is np and not v.imag.any()
        H = H.for_products().minus(real.type(self.centre))
        for side in self.times.sides:
            rows, slots = self._events(*side)
            terms = int(rows[:, 0].max()) if is_tracing() else None
            # The terms from a real state are real, which halves the work of a run in one segment.
            is_real = real_terms and len(rows) == 1
            chains.append((_Series(H, real.type(2 / self.radius), terms, is_real), Events(rows.astype(real), slots)))
        return march(chains, v, self.times, self.times.phases(self.centre), self.seconds, progress)[:2]


def coefficients(taus: Array, room: int) -> Array:
    """c_k for k < room and each τ, as the cosine transform of exp(-iτ cos θ)."""
    cosines = np.cos(np.pi / room * np.arange(2 * room)).astype(taus.dtype)
    angles = cosines[:, None] * taus[None]
    # Even coefficients are real and odd ones imaginary, so one real transform gives both.
    real = jnp.fft.rfft(jnp.cos(angles) - jnp.sin(angles), axis=0)[:room].real
    order = np.arange(room)[:, None]
    weights = np.where(order == 0, 0.5, np.where(order % 2, 1j, 1)) / room
    return real.astype(dtype := np.result_type(taus.dtype, np.complex64)) * weights.astype(dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Series:
    H: Kind
    twice_inverse_radius: Any
    terms: int | None = static()  # for every segment, or None for what each one's row says
    is_real: bool = static(False)

    def __call__(self, state: Array, row: Array) -> tuple[Array, Array, Array]:
        taus = row[1:]
        weights = coefficients(taus, (_ALONE if taus.size == 1 else _SHARED)[0])[..., None, None]
        first = state.real if self.is_real else state
        scale = like(self.twice_inverse_radius, first)

        # Two terms a turn, so that each overwrites the one before the last and nothing is copied.
        def add_two(carry: tuple[Array, Array, Array], pair: Array) -> tuple[Array, Array, Array]:
            even, odd, totals = carry
            totals += pair[0] * like(even, totals)[None] + pair[1] * like(odd, totals)[None]
            even = scale * self.H.product(odd) - even
            return even, scale * self.H.product(even) - odd, totals

        start = (first, scale / 2 * self.H.product(first), jnp.repeat(jnp.zeros_like(state)[None], taus.size, axis=0))
        pairs = weights.reshape(-1, 2, *weights.shape[1:])
        if self.terms is None:
            last, _, totals = fold(add_two, start, pairs, row[0].astype(jnp.int32) // 2)
        else:
            last, _, totals = checkpointed_fold(add_two, start, pairs[: self.terms // 2], _with_zeros)

        before, after = (self.H.norms(lax.stop_gradient(block)) for block in (state, last))
        growth = after / jnp.where(before > 0, before, 1)
        return totals[-1], totals, float(jnp.finfo(taus.dtype).eps) * (jnp.abs(taus[-1]) / 2 + 2 * growth)


def _with_zeros(pairs: Array, extra: int) -> Array:
    return jnp.pad(pairs, [(0, extra)] + [(0, 0)] * (pairs.ndim - 1))
