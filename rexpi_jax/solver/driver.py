"""The paper's Algorithm 1: interpolate, find the extrema, certify, correct the nodes, and go round again.

Every array holds many problems side by side. `standing.py` keeps their results and says which have ended.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arrays import only_if, outer_neighbour, padded, position
from ..kernels.extrema import Peaks, polish_extrema, sample_maxima
from ..kernels.interpolation import Interpolant, interpolate, phase_error
from ..kernels.start import Start, blend_start, prolate_start
from ..kernels.start_table import LARGEST_DEGREE, tabulated_start
from .certificate import certify, rounding_noise
from .problem import Method, Problem
from .standing import Standing
from .strategies import Pass, correct


class State(NamedTuple):
    """What one pass hands to the next."""

    nodes: Array
    guess: Array  # at the extrema
    lost: Array  # the guess is not to be trusted, so sample
    standing: Standing


def advance(method: Method, problem: Problem, state: State, exact: bool = False) -> tuple[State, Pass]:
    """One pass of Algorithm 1. Unless `exact`, the error of an early pass may be rounded up."""
    r = interpolate(problem.degree, problem.omega, state.nodes, pivoting=False)  # a breakdown would fail to certify
    peaks = _find_extrema(method, problem, r, state, exact)
    new = certify(r, state.nodes, peaks, sampled=state.lost)
    standing = state.standing.after(problem, new)
    nodes, guess, report = correct(method, new, peaks, wanted=standing.is_running(problem))
    return State(nodes, guess, _is_lost(method, r, peaks), standing), report


def iterate(method: Method, problem: Problem, state: State) -> Standing:
    """Passes until every problem has ended."""
    return lax.while_loop(
        lambda state: jnp.any(state.standing.is_running(problem)),
        lambda state: advance(method, problem, state)[0],
        state,
    ).standing


def begin(method: Method, problem: Problem, given: Array | None) -> tuple[Problem, State, Array]:
    """The problem to iterate on, the first state, and where the best error is below rounding.

    Iterating below rounding would fit noise. Such a problem takes one pass, at the nodes of the
    larger frequency ω₀ whose error is just above rounding, stretched by ω₀/ω. The stretch stops at
    ω = 1, and from there down the approximant's argument is scaled instead.
    """
    degree, omega = problem.degree, problem.omega
    nodes, guess, suited = _best_start(degree, omega, method.capacity)
    below_rounding = suited > omega
    omega = jnp.maximum(omega, jnp.minimum(suited, 1))
    stretch = (suited / omega)[None]
    nodes, guess = nodes * stretch, guess * stretch
    lost = jnp.zeros_like(below_rounding)
    if method.start != "prolate":
        given = blend_start(degree, omega, method.capacity) if given is None else padded(given, degree)
        nodes, lost = jnp.where(below_rounding[None], nodes, given), ~below_rounding

    problem = problem._replace(
        omega=omega, max_steps=jnp.where(below_rounding | (not method.corrects), 1, problem.max_steps)
    )
    return problem, State(nodes, guess, lost, Standing.before_any_pass(problem, nodes, guess)), below_rounding


def _best_start(degree: Array, omega: Array, capacity: int) -> Start:
    """The table's start for the degrees that it holds, and the prolate start for the others."""
    if capacity <= LARGEST_DEGREE:
        return tabulated_start(degree, omega, capacity)
    small = partial(tabulated_start, jnp.minimum(degree, LARGEST_DEGREE), omega, capacity)
    return only_if(degree <= LARGEST_DEGREE, small, prolate_start(degree, omega, capacity))


def _find_extrema(method: Method, problem: Problem, r: Interpolant, state: State, exact: bool) -> Peaks:
    running, guess = state.standing.is_running(problem), state.guess
    if method.may_stray:
        guess = only_if(state.lost & running, partial(_sampled_extrema, r, state.nodes), guess)
    noise = jnp.where(running, rounding_noise(r.degree, guess.dtype) / 32, jnp.inf)  # the others need no polish
    last = state.standing.steps + 1 == problem.max_steps
    return polish_extrema(r, state.nodes, guess, problem.tol, noise, exact=exact | last)


def _sampled_extrema(r: Interpolant, nodes: Array) -> Array:
    points = sample_maxima(lambda x: phase_error(r, x).value, nodes, outer_neighbour(nodes, 1))
    return padded(jnp.where(position(nodes) == 0, 1, points), r.degree)


def _is_lost(method: Method, r: Interpolant, peaks: Peaks) -> Array:
    return method.may_stray & ~(peaks.alternate(r.degree) & peaks.settled)
