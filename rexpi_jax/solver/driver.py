"""The paper's Algorithm 1: interpolate, find the extrema, correct the nodes, and go round again."""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arrays import largest, only_if, outer_neighbour, padded, position, select, stored
from ..kernels.corrections import brasil_correction, franke_correction, maehly_correction, newton_correction
from ..kernels.extrema import Peaks, chord, polish_extrema, sample_maxima
from ..kernels.interpolation import Interpolant, interpolate, phase_error
from ..kernels.start import blend_start, prolate_start
from .status import Status

STRATEGIES = ("newton", "combined", "maehly", "brasil", "franke")
STARTS = ("prolate", "blend")


class Correction(IntEnum):
    """The correction that followed a pass."""

    NONE = 0
    NEWTON = 1
    MAEHLY = 2
    MAEHLY_BILINEAR = 3
    BRASIL = 4
    FRANKE = 5


class Problem(NamedTuple):
    """Valid problems, with 0 ≤ omega < (degree + 1) π."""

    degree: Array
    omega: Array
    tol: Array
    max_steps: Array


class Iterate(NamedTuple):
    """An interpolant with its certificate."""

    r: Interpolant
    nodes: Array
    extrema: Array
    error: Array
    lower_bound: Array

    @property
    def gap(self) -> Array:
        return self.error - self.lower_bound


class State(NamedTuple):
    """What one pass hands to the next. `status` reads MAX_STEPS until a pass succeeds."""

    nodes: Array
    guess: Array
    lost: Array  # the guess is not to be trusted, so sample
    best: Iterate
    steps: Array
    status: Array


class Pass(NamedTuple):
    """What one pass measured and did."""

    error: Array
    delta: Array
    correction: Array


def rounding_noise(degree: Any, dtype: Any) -> Array:
    """The most that rounding may leave of `error - lower_bound`: 5e-14 in float64, up to degree 1024."""
    return 225 * jnp.finfo(dtype).eps * (degree.astype(dtype) / 1024).clip(min=1) ** 0.5


def begin(problem: Problem, start: str | Array, max_degree: int) -> tuple[Problem, State, Array]:
    """The problem to iterate on, the first state, and where the best error is below rounding.

    Iterating below rounding would fit noise. Such a problem takes one pass, at the nodes of the
    larger frequency ω₀ whose error is just above rounding, stretched by ω₀/ω. The stretch stops at
    ω = 1, and from there down the approximant's argument is scaled instead.
    """
    degree, omega = problem.degree, problem.omega
    nodes, guess, suited = prolate_start(degree, omega, max_degree)
    below_rounding = suited > omega
    omega = jnp.maximum(omega, jnp.minimum(suited, 1))
    stretch = suited / omega
    nodes, guess = nodes * stretch, guess * stretch
    lost = jnp.zeros_like(below_rounding)
    if not isinstance(start, str) or start == "blend":
        given = blend_start(degree, omega, max_degree) if isinstance(start, str) else padded(start, degree)
        nodes, lost = jnp.where(below_rounding, nodes, given), ~below_rounding

    support, unknown = nodes[::2], jnp.full_like(omega, jnp.inf)
    best = Iterate(Interpolant(degree, omega, support, support, support), nodes, guess, unknown, jnp.zeros_like(omega))
    state = State(nodes, guess, lost, best, jnp.zeros_like(degree), jnp.full_like(degree, Status.MAX_STEPS))
    max_steps = jnp.where(below_rounding, 1, problem.max_steps)
    return problem._replace(omega=omega, max_steps=max_steps), state, below_rounding


def is_running(problem: Problem, state: State) -> Array:
    return (state.status == Status.MAX_STEPS) & (state.steps < problem.max_steps)


def advance(strategy: str, problem: Problem, state: State, exact: bool = False) -> tuple[State, Pass]:
    """One pass. Problems that have ended keep their result. Unless `exact`, an early error may be rounded up."""
    degree, nodes, running = problem.degree, state.nodes, is_running(problem, state)
    noise = rounding_noise(degree, nodes.dtype)

    r = interpolate(degree, problem.omega, nodes)
    guess = only_if(state.lost & running, partial(_sampled_extrema, r, nodes), state.guess)
    last = exact | (state.steps + 1 == problem.max_steps)
    peaks = polish_extrema(r, nodes, guess, problem.tol, jnp.where(running, noise / 32, jnp.inf), exact=last)
    alternate = peaks.alternate(degree)
    iterate = Iterate(r, nodes, peaks.extrema, *_certificate(degree, peaks, alternate, state.lost, noise))

    status = _verdict(iterate, state.best, problem.tol, noise)
    improved = (status == Status.CONVERGED) | _is_better(iterate, state.best, status == Status.ROUNDOFF)
    best = select(running & improved, iterate, state.best)
    state = state._replace(best=best, steps=state.steps + running, status=jnp.where(running, status, state.status))

    delta = 1 - chord(-largest(-jnp.abs(peaks.value), degree)) / iterate.error
    correction = _choose_correction(strategy, alternate & (iterate.lower_bound > noise / 16), delta)
    correction = jnp.where(is_running(problem, state), correction, Correction.NONE)
    correct = partial(_corrected, strategy, correction, r, nodes, peaks)
    nodes, guess = only_if(correction != Correction.NONE, correct, (nodes, state.guess))
    state = state._replace(nodes=nodes, guess=guess, lost=~(alternate & peaks.settled))
    return state, Pass(iterate.error, delta, correction)


def iterate(strategy: str, problem: Problem, state: State) -> State:
    """Passes until every problem has ended."""
    return lax.while_loop(
        lambda state: jnp.any(is_running(problem, state)), lambda state: advance(strategy, problem, state)[0], state
    )


def _sampled_extrema(r: Interpolant, nodes: Array) -> Array:
    points = sample_maxima(lambda x: phase_error(r, x).value, nodes, outer_neighbour(nodes, 1))
    return padded(jnp.where(position(nodes) == 0, 1, points), r.degree)


def _certificate(degree: Array, peaks: Peaks, alternate: Array, sampled: Array, noise: Array) -> tuple[Array, Array]:
    """The approximant's error, and de la Vallée Poussin's lower bound on the best error.

    Without alternation a gap may hold several peaks. Unless it was sampled, or holds only noise,
    all that is known is that the error is at most 2.
    """
    error = chord(largest(peaks.height, degree))
    known = peaks.unwrapped & ((peaks.settled & (alternate | sampled)) | (error <= noise))
    lower_bound = jnp.where(alternate, chord(-largest(-jnp.abs(peaks.value), degree)), 0)
    return stored((jnp.where(known, error, 2), lower_bound))


def _is_better(new: Iterate, best: Iterate, at_floor: Array) -> Array:
    return jnp.where(at_floor, new.gap <= best.gap, new.error <= best.error)


def _verdict(new: Iterate, best: Iterate, tol: Array, noise: Array) -> Array:
    converged = (new.gap <= tol * new.error) & (new.error < 2)
    # Further steps would fit noise once the gap is what rounding usually leaves, or has stopped closing.
    usual_noise = jnp.finfo(noise.dtype).eps * (16 + 2 * jnp.sqrt(new.r.degree.astype(noise.dtype)))
    if noise.dtype == jnp.float32:  # so coarse that rounding the nodes shows at the default tol
        noise += 4 * jnp.finfo(noise.dtype).eps * new.r.omega * new.error
    stalled = (new.gap <= noise) & (new.gap >= best.gap)
    at_floor = (new.error < 2) & ((new.gap <= usual_noise) | stalled)
    return jnp.where(converged, Status.CONVERGED, jnp.where(at_floor, Status.ROUNDOFF, Status.MAX_STEPS)).astype(
        jnp.int32
    )


def _choose_correction(strategy: str, resolved: Array, delta: Array) -> Array:
    """Section 4.1.6 of the paper: BRASIL until the peaks are resolved and alternate."""
    maehly = jnp.where(delta < 0.1, Correction.MAEHLY, Correction.MAEHLY_BILINEAR)
    choices = {
        "newton": jnp.where(resolved, Correction.NEWTON, Correction.BRASIL),
        "combined": jnp.where(resolved, maehly, Correction.BRASIL),
        "maehly": maehly,
        "brasil": jnp.full_like(maehly, Correction.BRASIL),
        "franke": jnp.full_like(maehly, Correction.FRANKE),
    }
    return choices[strategy].astype(jnp.int32)


def _corrected(strategy: str, correction: Array, r: Interpolant, nodes: Array, peaks: Peaks) -> tuple[Array, Array]:
    """The corrected nodes, and the extrema carried along at the same places within their gaps."""
    degree, moved = r.degree, nodes
    if strategy == "newton":
        moved = newton_correction(r, nodes, peaks)
    elif strategy == "franke":
        moved = franke_correction(degree, nodes, peaks.extrema, chord(peaks.height))
    elif strategy != "brasil":
        bilinear = correction == Correction.MAEHLY_BILINEAR
        moved = maehly_correction(degree, nodes, peaks.extrema, chord(peaks.height), bilinear)
    moved = only_if(
        correction == Correction.BRASIL, lambda: brasil_correction(degree, nodes, chord(peaks.height)), moved
    )

    place = (peaks.extrema - nodes) / (outer_neighbour(nodes, 1) - nodes)
    carried = moved + place * (outer_neighbour(moved, 1) - moved)
    return moved, padded(jnp.where(position(nodes) == 0, 1, carried), degree)
