"""The solver's passes, one by one."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from .. import checks
from ..checks import Numbers
from ..kernels.arrays import select
from ..runtime.batches import over_batch, unflatten
from ..runtime.programs import program
from ..runtime.undefined import undefined_slope
from .driver import State, advance, begin
from .lanes import map_lanes
from .problem import Method, Problem, Start, Strategy
from .request import SMALLEST_TOL, Request, make_request, screen
from .strategies import Correction, Pass


class History(NamedTuple):
    """For each pass, on the last axis: its error, its δ, and the `Correction` that followed it."""

    error: Array
    delta: Array
    correction: Array


def _record(method: Method, steps: int, chunk: tuple[Problem, Array | None]) -> Pass:
    problem, state, _ = begin(method, *chunk)

    def one_pass(carry: tuple[State, Pass], _: None) -> tuple[tuple[State, Pass], Pass]:
        state, previous = carry
        new_state, measured = advance(method, problem, state, exact=True)
        measured = select(state.standing.is_running(problem), measured, previous)
        return (new_state, measured), measured

    return lax.scan(one_pass, (state, Pass(problem.omega, problem.omega, problem.degree)), length=steps)[1]


@partial(program, static_argnums=(0, 1))
def _history(method: Method, steps: int, request: Request) -> History:
    return over_batch(partial(_flat_history, method, steps), request, request.shape)


def _flat_history(method: Method, steps: int, request: Request) -> History:
    problem, nodes, trivial, invalid = screen(lax.stop_gradient(request), method.capacity)
    error, delta, correction = map_lanes(partial(_record, method, steps), (problem, nodes), method)
    exact, blank = (problem.omega == 0)[:, None], jnp.where(invalid, jnp.nan, 0).astype(error.dtype)[:, None]
    error = jnp.where(trivial[:, None], 2, jnp.where(exact, 0, error))
    blank += undefined_slope(request.omega, jnp.bool(True))[:, None]
    return History(
        error + blank, jnp.where(exact, 0, delta) + blank, jnp.where(exact, int(Correction.NONE), correction)
    )


def history(
    degree: Numbers,
    omega: Numbers,
    *,
    steps: int = 20,
    strategy: Strategy = "newton",
    start: Start | Numbers = "prolate",
    max_degree: int | None = None,
    dtype: DTypeLike = jnp.float64,
) -> History:
    """The first passes of `solve`, with no tolerance to end them.

    A problem that reaches rounding stops there: its last values repeat, with `Correction.NONE`.

    Args:
        degree: Whole numbers. They broadcast with `omega`.
        omega: Real frequencies.
        steps: The passes to record.
        strategy: As in `solve`.
        start: As in `solve`.
        max_degree: A static bound on the degree. A traced degree needs it.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        `error`, `delta` and `correction`, each of shape batch + (steps,). Their derivatives in ω are NaN.

    Examples:
        >>> first, second = rx.history(8, 13.99, steps=2).delta
        >>> print(first < 1e-3, second < 1e-6)
        True True
    """
    steps = checks.count("steps", steps, 1, 10**6)
    method, request, _ = make_request(degree, omega, SMALLEST_TOL, steps + 1, strategy, start, max_degree, dtype)
    if not request.may_be_split:
        return _history(method, steps, request)
    filled = _history(method, steps, *request.pieces(1))
    return unflatten(jax.tree.map(lambda leaf: leaf[: math.prod(request.shape)], filled), request.shape)
