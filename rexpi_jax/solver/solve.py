"""`solve`: the public call, and the compiled program behind it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ..checks import Numbers
from ..runtime import hardware
from ..runtime.batches import over_batch, unflatten
from ..runtime.programs import is_staged, program
from ..runtime.threads import on_threads
from ..runtime.tracing import is_traced, nans_unwatched
from .derivatives import solve_differentiably
from .problem import Method, Start, Strategy
from .request import Request, make_request, screen
from .solution import Solution, warn_of_failures
from .unfolding import unfold


def solve(
    degree: Numbers,
    omega: Numbers,
    *,
    tol: Numbers = 1e-6,
    max_steps: int = 50,
    strategy: Strategy = "newton",
    start: Start | Numbers = "prolate",
    max_degree: int | None = None,
    dtype: DTypeLike = jnp.float64,
) -> Solution:
    """The unitary rational r of this degree that best approximates r(ix) ≈ exp(iωx) on [-1, 1].

    It works under `jit`, `vmap` and `scan`, and is differentiable in `omega` to any order.

    Args:
        degree: Whole numbers from 0 to 65,536, or to 8192 in float32. They broadcast with `omega` and `tol`.
        omega: Real frequencies. From |ω| = (degree + 1) π on, the status is TRIVIAL.
        tol: The δ to reach, that is, how far the error may be above the best, relative to itself.
        max_steps: The most passes to take.
        strategy: "newton", or the paper's "combined", "maehly", "brasil" or "franke".
        start: "prolate", the paper's "blend", or the `nodes` of an earlier solution.
        max_degree: A static bound on the degree. A traced degree needs it.
        dtype: `jnp.float64`, which needs JAX's x64 mode, or `jnp.float32`.

    Returns:
        The approximants with their certificates, in the shape of the batch.

    Raises:
        ValueError: For bad concrete input, or a batch that would take days or most of the device's memory. Input of
            the wrong type raises a TypeError. Bad traced input gets the status INVALID.

    Warns:
        RuntimeWarning: Outside a trace, if a problem ends as TRIVIAL or MAX_STEPS.

    Examples:
        >>> solution = rx.solve(8, 13.99)
        >>> print(f"{solution.error:.3e}", solution.success)
        9.422e-05 True
    """
    solution = solve_request(*make_request(degree, omega, tol, max_steps, strategy, start, max_degree, dtype))
    warn_of_failures(solution.degree, solution.omega, solution.status)
    return solution


def solve_quietly(
    degree: Any, omega: Any, tol: Any, max_degree: int | None = None, dtype: DTypeLike = jnp.float64
) -> Solution:
    """`solve` for callers that look at the status themselves."""
    return solve_request(*make_request(degree, omega, tol, 50, "newton", "prolate", max_degree, dtype))


def _solve_flat(method: Method, request: Request) -> Solution:
    problem, nodes, trivial, invalid = screen(request, method.capacity)
    return unfold(solve_differentiably(method, problem, nodes), request.rows, trivial, invalid, method.capacity)


def _solve_in_parts(method: Method, request: Request) -> Solution:
    return over_batch(partial(_solve_flat, method), request, request.shape)


_solve = program(_solve_in_parts, 0)


@partial(program, static_argnums=(1, 2))
def _joined(pieces: list[Solution], shape: tuple[int, ...], max_degree: int) -> Solution:
    """The solutions of `Request.pieces`, as the batch that was asked for."""
    count = math.prod(shape)
    share, pieces = -(-count // len(pieces)), [_narrowed(piece, max_degree) for piece in pieces]
    return unflatten(
        jax.tree.map(lambda *parts: jnp.concatenate([part[:share] for part in parts])[:count], *pieces), shape
    )


@partial(program, static_argnums=1)
def _narrowed(solution: Solution, max_degree: int) -> Solution:
    r, terms = solution.approximant, max_degree + 1
    return replace(
        solution,
        approximant=replace(r, support=r.support[..., :terms], coefficients=r.coefficients[..., :terms]),
        nodes=solution.nodes[..., : 2 * terms - 1],
        extrema=solution.extrema[..., : 2 * terms],
    )


def solve_request(method: Method, request: Request, max_degree: int) -> Solution:
    # Only a tiny last program depends on the exact degree and shape.
    if not is_staged(request):
        device, shape = hardware.device_of(request), request.shape
        method = method._replace(platform=device.platform)
        if shape and isinstance(request.rows, np.ndarray) and jax.sharding.get_abstract_mesh().empty:
            seconds = math.prod(shape) * hardware.solve_seconds(method.capacity)
            workers = min(hardware.worker_count(device, seconds), max(math.prod(shape), 1))
            pieces = on_threads(partial(_solve, method), request.pieces(workers))
            is_whole = workers == 1 and pieces[0].nodes.shape == (*shape, 2 * max_degree + 1)
            return pieces[0] if is_whole else _joined(pieces, shape, max_degree)
    # Under `grad` without `jit`, the loop still gets concrete input, and so compiles as a program of its own.
    with nans_unwatched():
        solution = (_solve_in_parts if is_traced(request) and not is_staged() else _solve)(method, request)
    return solution if max_degree == method.capacity else _narrowed(solution, max_degree)
