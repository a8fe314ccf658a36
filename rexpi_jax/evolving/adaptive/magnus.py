"""A time-dependent or dissipative H, by commutator-free Magnus steps that a plan has frozen.

The plan is one flat list of Cayley factors, each with its times, weights and shift. So steps of any scheme
and degree run, and differentiate, in one loop.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...inputs.hermitian import NO_LOSS_BACKWARDS, hermitian_or_lossy, not_hermitian
from ...operators.dense import Dense
from ...operators.kind import Kind, Matrix, column_norms, fold, in_dtype_of
from ...operators.spectrum import NotHermitian, spectrum_bounds
from ...operators.sums import Layout, SumOfProducts, cheapest_layout, laid_out, require_products, weighted_sum
from ...operators.time_dependent import Function, Generator, Terms
from ...runtime import costs
from ...runtime.closures import Closure
from ...runtime.meshes import on_device
from ...runtime.progress import progress_bar
from ...runtime.tracing import is_traced
from ..constant.events import NOWHERE, Events, follow_events
from ..limits import Unsuited, require_affordable
from ..plan import Outcome, Plan
from ..request import Request
from ..times import Times
from .control import Controller, Taken, padded
from .schemes import turn
from .survey import Survey, survey

_LEAST_SPOT_CHECKS, _STEPS_PER_SPOT_CHECK = 6, 14


def plan(
    H: Generator,
    v: Any,
    times: Times,
    breaks: np.ndarray,
    tol: float,
    eps: float,
    progress: bool | None,
    reusable: bool,
) -> "MagnusPlan":
    """For a concrete H and v. `eps` is the relative rounding in H's entries."""
    if is_traced(H) or isinstance(v, jax.ShapeDtypeStruct):
        raise TypeError(
            "The steps through a time-dependent or dissipative H are chosen from its values and v's, so these cannot "
            "be traced. Plan on concrete ones that are typical with evolution, and trace the plan's call."
        )
    ends = min(times.distinct[0], times.start), max(times.distinct[-1], times.start)
    real = np.finfo(v.dtype).dtype
    matrices = H.matrices if isinstance(H, Terms) else _parts_at(H, real.type(times.start))[0]
    matrices = matrices if H.mass is None else [*matrices, H.mass]
    require_products(matrices)
    pieces = survey(H, v, times.start, ends, breaks, tol)
    refusal = NO_LOSS_BACKWARDS if ends[0] < times.start else None
    lossy = any([_is_lossy(H, real.type(t), eps, refusal) for t in pieces.suspects])  # noqa: C419, since each may raise

    # Without knowing the steps, take a thousand solves for the run.
    products = 60 + 12 * np.median(pieces.norms) * times.span / 1000 if H.mass is None else 2000
    layout = cheapest_layout(matrices, products, True, keep_dense=isinstance(H, Function))
    seconds = _solve_seconds(matrices, layout, products, v.shape[1])
    try:
        require_affordable(8 * times.distinct.size * seconds, 0, v, times)
    except Unsuited as reason:
        raise ValueError(str(reason)) from None

    H, chains = on_device(H.in_layout(layout)), []
    with progress_bar(
        progress, ends[1] - ends[0], "", bar_format="planning {l_bar}{bar}| [{elapsed}<{remaining}]"
    ) as bar:
        for sign, slots in times.sides:
            span = abs(times.elapsed[slots[-1]])
            controller = Controller(H, v, times.start, span, tol, lossy, seconds)
            chains.append(_chain(controller, pieces, times, sign, slots, bar))
    solves = sum(taken.step.rule.solves for chain in chains for taken in chain.steps)
    return MagnusPlan(
        solves * seconds, times, layout, chains, bool(pieces.constant.all()) and pieces.edges.size <= 3, reusable
    )


@jax.jit
def _sampled(function: Closure, t: Array) -> Any:
    return function(t)


def _parts_at(H: Generator, t: Any) -> tuple[list[Kind], np.ndarray]:
    """Matrices on the host and their weights, whose sum is H(t)."""
    if isinstance(H, Function):
        return [jax.device_get(_sampled(H.function, t))], np.ones(1, t.dtype)
    assert isinstance(H, Terms)
    return H.matrices, np.r_[t.dtype.type(1), () if H.amplitudes is None else _sampled(H.amplitudes, t)]


def _is_lossy(H: Generator, t: Any, eps: float, refusal: str | None) -> bool:
    """Whether H(t) has a loss. It raises if H is not Hermitian in any other way."""
    matrices, weights = _parts_at(H, t)
    name = "H" if isinstance(H, Terms) and H.amplitudes is None else f"At t = {t:.6g}, H"
    if all(isinstance(matrix, Matrix) for matrix in matrices):
        layout: Layout = "dense" if any(isinstance(matrix, Dense) for matrix in matrices) else "direct"
        return hermitian_or_lossy(weighted_sum(laid_out(matrices, layout), weights), eps, refusal, name)[1]
    try:
        spectrum_bounds(SumOfProducts(tuple(matrices), weights, 0 * t), t.dtype)
    except NotHermitian as found:
        if refusal or not found.is_loss:
            raise not_hermitian(name, 2 * abs(found.rates).max(), refusal) from None
        return True
    return False


def _solve_seconds(matrices: list[Kind], layout: Layout, products: float, columns: int) -> float:
    cost = weighted_sum(laid_out(matrices, layout), np.ones(len(matrices))).solve_cost(columns)
    if cost is None:
        return products * sum(matrix.product_cost(columns) for matrix in matrices)
    return cost.once + costs.HOST_CALL * (layout == "direct")


class _Chain(NamedTuple):
    steps: list[Taken]
    slots: np.ndarray  # for the state after each step


def _chain(controller: Controller, pieces: Survey, times: Times, sign: int, slots: np.ndarray, bar: Any) -> _Chain:
    outputs = dict(zip(times.distinct[slots].tolist(), slots.tolist(), strict=True))
    stops = np.union1d(pieces.edges[sign * (pieces.edges - times.start) > 0], times.distinct[slots])[::sign]
    inside = np.searchsorted(pieces.edges, stops, "left" if sign > 0 else "right") - 1
    for stop, piece in zip(stops.tolist(), inside, strict=True):
        # Over a rounding of t, such as between a break and an output that are meant to be one, nothing happens.
        if stop not in outputs and abs(stop - controller.t) <= 4 * controller.eps * abs(stop):
            continue
        while (before := controller.t) != stop:
            controller.advance(stop, bool(pieces.constant[piece]), float(pieces.norms[piece]))
            bar.update(abs(controller.t - before))
    ends = [outputs.get(taken.step.end, NOWHERE) for taken in controller.steps]
    return _Chain(controller.steps, np.array(ends, np.int32))


def _centred(rows: np.ndarray, centre: float) -> np.ndarray:
    rows[:, 6] += centre
    return rows


class _Program(NamedTuple):
    """The events of each chain, and the phases that they leave out."""

    events: list[Events]
    phases: np.ndarray


class _SpotChecks(NamedTuple):
    """Some steps, to be repeated as two halves from the states in `before` and compared with those in `after`."""

    before: Any  # -1 for v
    after: Any
    rows: Any
    counts: Any
    signs: Any
    planned: Any  # their errors on the H and v that were planned for
    share: Any  # of all steps


@dataclass(frozen=True, eq=False)
class MagnusPlan(Plan):
    method = "magnus"
    seconds: float
    times: Times
    layout: Layout
    chains: list[_Chain]
    saw_no_change: bool
    reusable: bool

    def details(self) -> dict[str, object]:
        rules = [taken.step.rule for chain in self.chains for taken in chain.steps]
        return {
            "order": max(rule.scheme.order for rule in rules),
            "degree": max(rule.degree for rule in rules),
            "steps": len(rules),
            "solves": sum(rule.solves for rule in rules),
            "solver": "iterative" if self.layout == "products" else self.layout,
        }

    def _program(self, slots: list[np.ndarray], finer: bool) -> _Program:
        events, phases = [], np.ones(self.times.distinct.size, complex)
        for chain, ends in zip(self.chains, slots, strict=True):
            steps = [taken.step for taken in chain.steps]
            rows = [step.finer_factors(odd=step is steps[0]) if finer else step.factors() for step in steps]
            last = np.cumsum([len(part) for part in rows]) - 1
            targets = np.full((last[-1] + 1, 1), NOWHERE, np.int32)
            targets[last, 0] = ends
            centres = [taken.centre for taken in chain.steps]
            events.append(Events(np.concatenate([*map(_centred, rows, centres)]), targets))
            starts, stops = np.array([step[:2] for step in steps], float).T
            turned = np.exp(-1j * np.cumsum(centres * (stops - starts))) * (-1) ** (last + 1)
            is_output = chain.slots != NOWHERE
            phases[chain.slots[is_output]] = turned[is_output]
        return _Program(events, phases)

    @cached_property
    def _checked_program(self) -> tuple[_Program, _SpotChecks, int]:
        """The program that also writes the states around the spot checks, and how many slots those add."""
        slots, spots, free = [], [], self.times.distinct.size
        for chain in self.chains:
            ends, count = np.r_[-1, chain.slots], len(chain.steps)
            samples = min(count, max(_LEAST_SPOT_CHECKS, count // _STEPS_PER_SPOT_CHECK))
            for j in ((np.arange(samples) + 0.5) * count / samples).astype(int):
                for place in (j, j + 1):
                    if ends[place] == NOWHERE:
                        ends[place], free = free, free + 1
                step, centre, error = chain.steps[j]
                rows = _centred(step.finer_factors(odd=True), centre)
                sign = (-1) ** (len(rows) + step.rule.solves)
                spots.append(_SpotChecks(ends[j], ends[j + 1], rows, len(rows), sign, error, samples / count))
            slots.append(ends[1:])
        room = max(spot.counts for spot in spots)
        stacked = _SpotChecks(
            *map(np.array, zip(*(spot._replace(rows=padded(spot.rows, room)) for spot in spots), strict=True))
        )
        return self._program(slots, finer=False), stacked, free - self.times.distinct.size

    def _march(self, H: Generator, v: Any, program: _Program, progress: bool | None, extras: int = 0) -> Any:
        real = np.finfo(v.dtype).dtype
        chains = [(_Stepper(H), events._replace(steps=events.steps.astype(real))) for events in program.events]
        return follow_events(chains, v, self.times, program.phases, self.seconds, progress, extras)

    def run(self, request: Request, enough: float) -> Outcome:
        H, v, progress = request.generator.in_layout(self.layout), request.block, request.settings.progress
        if not self.reusable:
            return self._march(H, v, self._program([chain.slots for chain in self.chains], False), progress).outcome
        program, spots, extras = self._checked_program
        states, error, written = self._march(H, v, program, progress, extras)
        real = np.finfo(v.dtype).dtype
        spots = jax.tree.map(lambda part: part.astype(real if part.dtype.kind == "f" else np.int32), spots)
        return Outcome(states, _spot_error(H, v, written, spots, error))

    def error(self, request: Request) -> Array:
        v = request.block
        H, slots = request.generator.in_layout(self.layout), [chain.slots for chain in self.chains]
        coarse, fine = (self._march(H, v, self._program(slots, finer), False).states for finer in (False, True))
        return _distance(H, v, coarse - fine)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Stepper:
    H: Generator

    def __call__(self, state: Array, row: Array) -> tuple[Array, Array, float]:
        state = turn(self.H, state, row)
        return state, state[None], 0.0


def _relative(H: Generator, v: Array, blocks: Array) -> Array:
    """The norms of the columns of each block, over those of v."""
    norms = column_norms(v, H.mass)
    return jax.vmap(column_norms, (0, None))(blocks, H.mass) / jnp.where(norms > 0, norms, 1)[None]


@jax.jit
def _spot_error(H: Generator, v: Array, written: Array, spots: _SpotChecks, error: Array) -> Array:
    H, v, written = lax.stop_gradient((H, v, written))

    def difference(spot: _SpotChecks) -> Array:
        start = jnp.where(spot.before < 0, v, written[spot.before])
        return written[spot.after] - in_dtype_of(spot.signs, v) * fold(partial(turn, H), start, spot.rows, spot.counts)

    excess = jnp.maximum(_relative(H, v, lax.map(difference, spots)) - 2 * spots.planned[:, None], 0)
    return error + (excess / spots.share[:, None]).sum(axis=0)


@jax.jit
def _distance(H: Generator, v: Array, differences: Array) -> Array:
    # Half steps keep up to a quarter of the error where a stiff H lowers the order.
    return 4 / 3 * _relative(*lax.stop_gradient((H, v, differences))).max(axis=0)
