"""Derivatives outside `jit`. There JAX would run each of the solver's parts, and each of their transposes, by itself.

Each result depends on its own ω alone, so all that is left for JAX to differentiate is a product with the slopes. That
of the error comes with the solution. The others take longer to compile, and are found only if they are used.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.batches import over_batch
from ..runtime.primitives import scaled_on_demand
from ..runtime.tracing import is_placed, is_tracer, outside_trace
from .derivatives import error_slope
from .dispatch import at_once, in_both_layouts, solve_batch, solve_request, solver_program
from .lanes import map_lanes
from .problem import Method
from .request import SAFE_OMEGA, Request
from .solution import Solution
from .status import Status

RequestAt = Callable[[Any], tuple[Method, Request, int]]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_outside_jit(request_at: RequestAt, omega: Array) -> Solution:
    """For a traced ω, where all that `request_at` closes over is concrete."""
    return solve_request(*request_at(omega))


@solve_outside_jit.defjvp
def _product_with_slopes(request_at: RequestAt, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """What is unusual takes the general route, where bad input becomes NaN and does not raise."""
    (omega,), (change,) = primals, tangents
    if not is_tracer(omega) and not is_placed(omega) and (abs(given := np.asarray(omega)) < SAFE_OMEGA).all():
        method, request, max_degree = request_at(given if given.ndim else given.item())
        if request.may_be_split:
            with outside_trace():
                solution, slope = at_once(_with_error_slope, method, request, max_degree)
            # A failed problem needs `undefined_slope`, whose NaN does not spread to the derivatives of the others.
            if (np.asarray(solution.status) <= Status.TRIVIAL.value).all():
                others = cache(lambda: at_once(_with_slopes, method, request, max_degree)[1])
                return solution, _tangent(solution, slope, others, change)
    return jax.jvp(lambda omega: solve_request(*request_at(omega)), primals, tangents)


def _tangent(solution: Solution, of_error: Array, of_all: Callable[[], Solution], change: Array) -> Solution:
    leaves, structure = jax.tree.flatten(solution)
    places = [place for place, leaf in enumerate(leaves) if leaf.dtype.kind in "fc"]

    def slope(index: int) -> Array:
        if leaves[places[index]] is solution.error:
            return of_error
        with outside_trace():
            return jax.tree.leaves(of_all())[places[index]]

    if (kind := jax.typeof(change)).shape != of_error.shape or kind.dtype != of_error.dtype:
        change = jnp.broadcast_to(jnp.asarray(change, of_error.dtype), of_error.shape)
    moved = dict(zip(places, scaled_on_demand(slope, [leaves[place] for place in places], change), strict=True))
    still = (np.zeros(leaf.shape, jax.dtypes.float0) for leaf in leaves)
    return jax.tree.unflatten(structure, [moved.get(place, zeros) for place, zeros in enumerate(still)])


@solver_program
def _with_error_slope(method: Method, request: Request) -> tuple[Solution, Array]:
    def of_flat(request: Request) -> tuple[Solution, Array]:
        solution, folded = in_both_layouts(method, request)
        return solution, jnp.sign(request.omega) * map_lanes(error_slope, folded, method)

    return over_batch(of_flat, request, request.shape)


@solver_program
def _with_slopes(method: Method, request: Request) -> tuple[Solution, Solution]:
    def at(omega: Array) -> Solution:
        return solve_batch(method, request.with_omega(omega))

    solution, slopes = jax.jvp(at, (request.omega,), (jnp.ones_like(request.omega),))
    return solution, jax.tree.map(lambda value, slope: slope if value.dtype.kind in "fc" else value, solution, slopes)
