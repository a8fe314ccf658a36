"""Choose the programs that solve a batch: one in the caller's trace, or those that answer at once."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime import costs
from ..runtime.batches import over_batch, unflatten
from ..runtime.devices import machine_for, worker_count
from ..runtime.programs import OneKernel, is_building_program, program
from ..runtime.threads import on_threads
from ..runtime.tracing import is_traced, nans_unwatched
from .derivatives import solve_differentiably
from .lanes import SMALL_DEGREES, Folded, shared_degree
from .problem import Method
from .request import Request, screen
from .solution import Solution
from .status import Status
from .unfolding import unfold

T = TypeVar("T")

# With such a tol, and ω this far below (n + 1) π, one problem in ten thousand needs its tabulated start corrected.
_USUAL_TOL, _USUAL_ROOM = 1e-6, 2.0
_TINY_DEGREES = 32
_LARGEST_IN_ONE_KERNEL = 1024  # above this degree, a CPU gains by sharing each kernel among its cores


def in_both_layouts(method: Method, request: Request) -> tuple[Solution, Folded]:
    """The solutions of a flat batch, as users and as the kernels see them."""
    problem, nodes, trivial, invalid = screen(request, method.capacity)
    folded = solve_differentiably(method, problem, nodes)
    return unfold(folded, request.rows, trivial, invalid, method.capacity), folded


def solve_batch(method: Method, request: Request) -> Solution:
    return over_batch(lambda flat: in_both_layouts(method, flat)[0], request, request.shape)


def kernel_for(capacity: int, shape: tuple[int, ...]) -> OneKernel | None:
    """For a batch of this shape. Optimising the code for one small problem would take ten thousand calls to repay."""
    if capacity > _LARGEST_IN_ONE_KERNEL:
        return None
    return OneKernel.QUICK_TO_COMPILE if not shape and capacity <= _TINY_DEGREES else OneKernel.QUICK_TO_RUN


def solver_program(function: Callable[[Method, Request], T]) -> Callable[[Method, Request], T]:
    return program(function, 0, in_one_kernel=lambda method, request: kernel_for(method.capacity, request.shape))


_compiled = solver_program(solve_batch)


def solve_request(method: Method, request: Request, max_degree: int) -> Solution:
    if is_building_program():
        solve = _compiled
    elif request.may_be_split:
        return at_once(_compiled, method, request, max_degree)
    elif is_traced(request):
        # Part by part, so that under a bare `grad` the loop gets concrete input, and compiles with our options.
        solve = solve_batch
    else:
        solve, method = _compiled, method._replace(machine=machine_for(request))
    with nans_unwatched():
        return narrowed(solve(method, request), max_degree)


def at_once(solve: Callable[[Method, Request], T], method: Method, request: Request, max_degree: int) -> T:
    """For a batch that `may_be_split`, and a program that gives a `Solution`, alone or first in a tuple.

    Only a tiny last program depends on the exact degree and shape.
    """
    machine, shape = machine_for(), request.shape
    method = method._replace(machine=machine)
    if not shape:
        return narrowed(_one_problem(solve, method, request), max_degree)
    count = math.prod(shape)
    workers = min(worker_count(machine, count * costs.solver_work(method.capacity)), max(count, 1))
    pieces = request.pieces(workers)
    solved = on_threads(partial(solve, method), pieces)
    is_whole = workers == 1 and pieces[0].shape == shape and max_degree == method.capacity
    return solved[0] if is_whole else _joined(solved, shape, max_degree)


def _one_problem(solve: Callable[[Method, Request], T], method: Method, request: Request) -> T:
    """A third of the wait for the compiler is for the correction. So where one pass should do, that is tried first."""
    degree, omega, tol, max_steps, _ = request.rows.tolist()
    is_usual = tol >= _USUAL_TOL and abs(omega) <= (degree + 1) * math.pi - _USUAL_ROOM and max_steps > 1
    if is_usual and method.capacity <= SMALL_DEGREES and not method.may_stray:
        found = solve(method._replace(corrects=False), request)
        solution: Any = found[0] if isinstance(found, tuple) else found
        if np.asarray(solution.status).item() != Status.MAX_STEPS.value:
            return found
    return solve(method, request)


@partial(program, static_argnums=(1, 2))
def _joined(pieces: list[T], shape: tuple[int, ...], max_degree: int) -> T:
    """The solutions of `Request.pieces`, as the batch that was asked for."""
    count = math.prod(shape)
    share, pieces = -(-count // len(pieces)), [_narrowed(piece, max_degree) for piece in pieces]
    return unflatten(
        jax.tree.map(lambda *parts: jnp.concatenate([part[:share] for part in parts])[:count], *pieces), shape
    )


def narrowed(solutions: T, max_degree: int) -> T:
    """Without the padding beyond the largest degree."""
    return solutions if max_degree == shared_degree(max_degree) else _narrowed(solutions, max_degree)


@partial(program, static_argnums=1)
def _narrowed(solutions: T, max_degree: int) -> T:
    def cut(solution: Any) -> Any:
        if not isinstance(solution, Solution):
            return solution
        r, terms = solution.approximant, max_degree + 1
        return replace(
            solution,
            approximant=replace(r, support=r.support[..., :terms], coefficients=r.coefficients[..., :terms]),
            nodes=solution.nodes[..., : 2 * terms - 1],
            extrema=solution.extrema[..., : 2 * terms],
        )

    return jax.tree.map(cut, solutions, is_leaf=lambda part: isinstance(part, Solution))
