"""`solve`: the public call, and the compiled program behind it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from ..batches import flatten, unflatten
from .derivatives import solve_differentiably
from .lanes import Method
from .request import Request, make_request, screen
from .solution import Solution, warn_of_failures
from .unfolding import unfold


def solve(
    degree: Any,
    omega: Any,
    *,
    tol: Any = 1e-6,
    max_steps: int = 50,
    strategy: str = "newton",
    start: Any = "prolate",
    max_degree: int | None = None,
    dtype: DTypeLike = jnp.float64,
) -> Solution:
    """The unitary rational r of this degree that best approximates r(ix) ≈ exp(iωx) on [-1, 1].

    It works under `jit`, `vmap` and `scan`, and is differentiable in `omega` to any order.

    Args:
        degree: Whole numbers from 0 to 8192. They broadcast with `omega` and `tol`.
        omega: Real frequencies. From |ω| = (degree + 1) π on, the status is TRIVIAL.
        tol: The δ to reach, that is, how far the error may be above the best, relative to itself.
        max_steps: The most passes to take.
        strategy: "newton", or the paper's "combined", "maehly", "brasil" or "franke".
        start: "prolate", the paper's "blend", or the `nodes` of an earlier solution.
        max_degree: A static bound on the degree. A traced degree needs it.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Raises:
        TypeError, ValueError: For bad concrete input. Bad traced input gets the status INVALID.

    Warns:
        RuntimeWarning: Outside a trace, if a problem ends as TRIVIAL or MAX_STEPS.
    """
    solution = solve_request(*make_request(degree, omega, tol, max_steps, strategy, start, max_degree, dtype))
    warn_of_failures(solution.degree, solution.omega, solution.status)
    return solution


def solve_quietly(
    degree: Any,
    omega: Any,
    tol: Any,
    max_degree: int | None = None,
    start: Any = "prolate",
    dtype: DTypeLike = jnp.float64,
) -> Solution:
    """`solve` for callers that look at the status themselves."""
    return solve_request(*make_request(degree, omega, tol, 50, "newton", start, max_degree, dtype))


@partial(jax.jit, static_argnums=(0, 1))
def _solve(method: Method, single: bool, request: Request) -> Solution:
    problem, nodes, trivial, invalid = screen(request, method.capacity)
    folded = solve_differentiably(method, problem, nodes)
    solution = unfold(folded, request.rows[0].astype(jnp.int32), request.rows[1], trivial, invalid, method.capacity)
    return unflatten(solution, ()) if single else solution


@partial(jax.jit, static_argnums=(1, 2))
def _trim(solution: Solution, shape: tuple[int, ...], max_degree: int) -> Solution:
    solution = unflatten(jax.tree.map(lambda leaf: leaf[: math.prod(shape)], flatten(solution, solution.shape)), shape)
    r, terms = solution.approximant, max_degree + 1
    return replace(
        solution,
        approximant=replace(r, support=r.support[..., :terms], coefficients=r.coefficients[..., :terms]),
        nodes=solution.nodes[..., : 2 * terms - 1],
        extrema=solution.extrema[..., : 2 * terms],
    )


def solve_request(method: Method, request: Request, shape: tuple[int, ...], max_degree: int) -> Solution:
    # Only the tiny second program depends on the exact degree and shape.
    solution = _solve(method, not shape, request)
    return solution if solution.nodes.shape == (*shape, 2 * max_degree + 1) else _trim(solution, shape, max_degree)
