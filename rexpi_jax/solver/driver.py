"""The paper's Algorithm 1: interpolate, find the extrema, correct the nodes, and go round again."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arrays import largest, only_if, outer_neighbour, padded, position, select
from ..kernels.extrema import chord, polish_extrema, sample_maxima
from ..kernels.interpolation import Interpolant, interpolate, phase_error
from ..kernels.start import blend_start, prolate_start
from .certificate import Iterate, error_bounds, is_better, rounding_noise, verdict
from .status import Status
from .strategies import Correction, choose_correction, corrected

STARTS = ("prolate", "blend")


class Problem(NamedTuple):
    """Valid problems, with 0 ≤ omega < (degree + 1) π."""

    degree: Array
    omega: Array
    tol: Array
    max_steps: Array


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
    new = Iterate(r, nodes, peaks.extrema, *error_bounds(degree, peaks, alternate, state.lost, noise))

    status = verdict(new, state.best, problem.tol, noise)
    improved = (status == Status.CONVERGED) | is_better(new, state.best, noise)
    best = select(running & improved, new, state.best)
    state = state._replace(best=best, steps=state.steps + running, status=jnp.where(running, status, state.status))

    delta = 1 - chord(-largest(-jnp.abs(peaks.value), degree)) / new.error
    correction = choose_correction(strategy, alternate & (new.lower_bound > noise / 16), delta)
    correction = jnp.where(is_running(problem, state), correction, Correction.NONE)
    correct = partial(corrected, strategy, correction, r, nodes, peaks)
    nodes, guess = only_if(correction != Correction.NONE, correct, (nodes, state.guess))
    state = state._replace(nodes=nodes, guess=guess, lost=~(alternate & peaks.settled))
    return state, Pass(new.error, delta, correction)


def iterate(strategy: str, problem: Problem, state: State) -> State:
    """Passes until every problem has ended."""
    return lax.while_loop(
        lambda state: jnp.any(is_running(problem, state)), lambda state: advance(strategy, problem, state)[0], state
    )


def _sampled_extrema(r: Interpolant, nodes: Array) -> Array:
    points = sample_maxima(lambda x: phase_error(r, x).value, nodes, outer_neighbour(nodes, 1))
    return padded(jnp.where(position(nodes) == 0, 1, points), r.degree)
